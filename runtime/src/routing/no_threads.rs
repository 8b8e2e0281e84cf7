//! What stands in for `threads` in a build that does not define `pthread_create`.

use crate::task::Job;
use std::sync::Arc;

pub fn is_enabled() -> bool {
    false
}

pub fn without_adoption<R>(f: impl FnOnce() -> R) -> R {
    f()
}

pub fn through_std(job: Arc<dyn Job>, _name: Option<&str>) -> Arc<dyn Job> {
    job
}
