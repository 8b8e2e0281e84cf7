//! Virtual time. It jumps when every thread waits, and creeps while some spin or compute, so that they see it pass.

use crate::sys::Instant;
use crate::task::simulation::VIRTUAL_START;
use std::time::Duration;

/// What a slice is worth, at least: one of spinning, and one of work.
const SPIN_TIME: Duration = Duration::from_micros(100);
const WORK_TIME: Duration = Duration::from_millis(1);
/// A slice is also worth this fraction of the time that has crept by, so that the wait for a far deadline ends. An hour
/// takes 45 slices of spinning. Work is slower, so that it does not run into a timeout: 5 s take 108 slices.
const SPIN_SHARE: u32 = 2;
const WORK_SHARE: u32 = 16;

pub struct Clock {
    now: Instant,
    /// When the last deadline came.
    since: Instant,
}

impl Clock {
    pub fn new() -> Self {
        Self { now: VIRTUAL_START, since: VIRTUAL_START }
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    pub fn jump_to(&mut self, deadline: Instant) {
        self.now = self.now.max(deadline);
        self.since = self.now;
    }

    /// Charges a slice, but goes no further than the next deadline.
    pub fn creep(&mut self, all_spin: bool, deadline: Instant) {
        let (least, share) = if all_spin { (SPIN_TIME, SPIN_SHARE) } else { (WORK_TIME, WORK_SHARE) };
        match self.now.plus(least.max(self.now.since(self.since) / share)) {
            // Time that had run out would end the waits that have no deadline.
            Instant::NEVER if deadline == Instant::NEVER => {}
            later if later < deadline => self.now = later,
            _ => self.jump_to(deadline),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slices_until(deadline: Duration, all_spin: bool) -> usize {
        let (mut clock, deadline) = (Clock::new(), VIRTUAL_START.plus(deadline));
        let has_come = |_: &usize| {
            clock.creep(all_spin, deadline);
            clock.now() == deadline
        };
        (1..).find(has_come).unwrap()
    }

    #[test]
    fn spinning_passes_time_faster_than_work_and_neither_skips_a_deadline() {
        assert!((40..50).contains(&slices_until(Duration::from_secs(3600), true)));
        assert!((100..120).contains(&slices_until(Duration::from_secs(5), false)));
    }
}
