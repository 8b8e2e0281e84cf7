//! What a thread tells its worker as it switches away.

/// Why a thread gave up its CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Yielded,
    Preempted,
    Parked,
    Exited,
}
