//! What stands in for `explore` on a platform that has no green threads.

use super::outcome::{Failure, Report};
use super::settings::Settings;
use std::sync::Arc;

pub fn explore(_: Settings, _: Arc<dyn Fn() + Send + Sync>) -> Result<Report, Failure> {
    Err(Failure::setup("it needs green threads, and on this platform each thread gets an OS thread"))
}

pub fn replay(settings: Settings, _: u64, test: Arc<dyn Fn() + Send + Sync>) -> Result<Report, Failure> {
    explore(settings, test)
}
