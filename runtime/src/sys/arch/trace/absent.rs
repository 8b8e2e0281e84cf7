//! The tracer of a build that has none.

use super::event::Observer;
use std::ops::Range;

pub enum Tracer {}

impl Tracer {
    pub fn new(_: &'static dyn Observer, _: Range<usize>) -> Result<&'static Self, String> {
        Err("instructions can be traced only on x86-64, and not under ThreadSanitizer".into())
    }

    pub fn set_private(&self, _: Range<usize>) {
        match *self {}
    }

    pub fn report_every_jump(&self, _: bool) {
        match *self {}
    }

    /// # Safety
    /// As for the real one.
    pub unsafe fn enter(&self) {
        match *self {}
    }
}
