//! What a simulated thread asks of its simulation, where another thread would ask the machine.

use crate::sys::Instant;

/// Where virtual time starts, 146 years after the machine did. So the monitor, on the real clock, finds no timer due.
pub const VIRTUAL_START: Instant = Instant(1 << 62);

/// Each method is called by the simulated thread itself, perhaps in a signal handler.
pub trait Simulation {
    /// The thread has lifted its last mask. A tick is always pending for it, and this takes the tick's place.
    fn unmasked(&self);

    /// Whether the thread is to act on the real tick that has just come.
    fn takes_tick(&self) -> bool;

    /// Whether the thread is to run untraced from here on. See `Overlooked`.
    fn overlook(&self, overlooked: bool);

    fn now(&self) -> Instant;

    /// The next number of the schedule's random sequence.
    fn random(&self) -> u64;

    /// The thread has begun to panic, with this message.
    fn panicked(&self, message: String);

    /// The seed of the schedule, if it has one.
    fn seed(&self) -> Option<u64>;
}
