//! The registers that say where a thread has stopped. Each CPU's file in `arch` knows how to read them.

/// Enough of a thread's registers to unwind its stack: the program counter, stack pointer and frame pointer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Registers {
    pub pc: usize,
    pub sp: usize,
    pub fp: usize,
}
