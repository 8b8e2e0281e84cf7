//! Random choices from SplitMix64, written out so that a seed means the same on every machine and version.

use std::ops::RangeInclusive;
use std::time::Duration;

pub struct Dice(pub u64);

impl Dice {
    pub fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.word() as usize % limit
    }

    pub fn one_in(&mut self, chances: usize) -> bool {
        self.below(chances) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// A number in `range`, more often near its start: a crowd repairs a lost wake-up by accident, and a pair does not.
    pub fn few(&mut self, range: RangeInclusive<usize>) -> usize {
        let span = range.end() - range.start() + 1;
        let limit = 2 << self.below(span.ilog2() as usize + 1);
        range.start() + self.below(span.min(limit))
    }

    /// Up to 300 µs, so that timeouts and wake-ups often meet.
    pub fn moment(&mut self) -> Duration {
        Duration::from_micros(self.few(0..=300) as u64)
    }
}
