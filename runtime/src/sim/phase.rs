//! Stretches in which a thread takes no steps, because it may hold a lock of the whole process.
//!
//! The simulator cannot tell which locks a thread holds. But a call such as `println!` has let go of its own by the time
//! that it returns, and the stack pointer shows that.

/// A thread has found the outermost frame of its loop once it has made this many jumps there, and none further out.
const JUMPS_AT_THE_TOP: u32 = 1024;
/// Failing that, it has three rounds of this many jumps. The first is forgotten, as it may have begun before the loop.
/// In the third, the next jump in the outermost frame will do. After that, any will.
const ROUND: u32 = 1 << 16;

/// Except in the first, the tracer reports each of the thread's jumps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Stepping,
    /// It is in the call, with this stack pointer, that takes std's lock for threads that end. Every thread of the
    /// process meets the others there, so steps would depend on them, and a preemption would hold them all up.
    Ending(usize),
    /// The run is a livelock. The thread goes on to the outermost frame of its loop, where it can be left for ever.
    Settling {
        top: usize,
        jumps_there: u32,
        jumps: u32,
    },
    Settled,
}

impl Phase {
    pub const SETTLING: Self = Self::Settling { top: 0, jumps_there: 0, jumps: 0 };

    /// The phase after a jump that has left the stack pointer at `sp`.
    pub fn after_jump(self, sp: usize) -> Self {
        match self {
            Self::Ending(frame) if sp > frame => Self::Stepping,
            Self::Settling { top, jumps_there, jumps } => {
                let top = if jumps == ROUND { 0 } else { top };
                let jumps_there = if sp > top { 0 } else { jumps_there + u32::from(sp == top) };
                let is_tired = jumps >= if sp >= top { 2 * ROUND } else { 3 * ROUND };
                if jumps_there == JUMPS_AT_THE_TOP || is_tired {
                    return Self::Settled;
                }
                Self::Settling { top: top.max(sp), jumps_there, jumps: jumps + 1 }
            }
            _ => self,
        }
    }
}
