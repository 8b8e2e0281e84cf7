//! A build without ThreadSanitizer. `present` says what each item is for.

use std::{ops::Range, time::Duration};

pub const SHORTEST_SLICE: Duration = Duration::ZERO;

#[inline(always)]
pub fn hides_scheduler() -> bool {
    false
}

#[inline(always)]
pub fn masked() {}

#[inline(always)]
pub fn inherit_mask() {}

#[inline(always)]
pub fn unmasking() {}

#[must_use]
pub struct Hidden;

impl Hidden {
    #[inline(always)]
    pub fn new() -> Self {
        Self
    }
}

#[must_use]
pub struct Revealed;

impl Revealed {
    #[inline(always)]
    pub fn new() -> Self {
        Self
    }
}

#[must_use]
pub struct InHandler;

impl InHandler {
    #[inline(always)]
    pub fn new() -> Self {
        Self
    }
}

#[inline(always)]
pub fn in_kernel_thread(f: impl FnOnce()) {
    f();
}

#[derive(Clone, Copy)]
pub struct Fiber;

impl Fiber {
    pub const NONE: Self = Self;

    #[inline(always)]
    pub fn spawn<'a>(_name: impl FnOnce() -> Option<&'a str>) -> Self {
        Self
    }

    #[inline(always)]
    pub unsafe fn enter(self) -> Self {
        Self
    }

    #[inline(always)]
    pub unsafe fn destroy(self) {}
}

#[inline(always)]
pub unsafe fn forget(_pages: Range<usize>) {}
