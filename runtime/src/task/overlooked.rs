//! Keeping a stretch of the runtime's own work out of a simulation's schedule.

use super::local::local;

/// While it lives, a simulated thread takes no steps. It is for the runtime's own work that cannot be masked, and whose
/// path depends on more than the schedule.
pub struct Overlooked(());

impl Overlooked {
    pub fn new() -> Self {
        local().simulation.get().inspect(|simulation| simulation.overlook(true));
        Self(())
    }
}

impl Drop for Overlooked {
    fn drop(&mut self) {
        local().simulation.get().inspect(|simulation| simulation.overlook(false));
    }
}
