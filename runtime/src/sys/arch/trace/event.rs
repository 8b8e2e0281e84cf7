//! What a tracer tells its observer.

// Where there is no tracer, nothing makes an event.
#![cfg_attr(not(all(target_arch = "x86_64", not(setpark_tsan))), allow(dead_code))]

use crate::sys::arch::Registers;

/// A traced thread is about to run an instruction.
pub struct Event {
    /// As they would be if the thread were not traced.
    pub registers: Registers,
    pub action: Action,
}

#[derive(Clone, Copy)]
pub enum Action {
    Access(Access),
    /// The thread has made very many jumps since it last touched memory that is not private, or has made one while
    /// every jump is reported.
    Compute,
    /// A system call with this number. The caller may be libc.
    SystemCall(usize),
    /// The instruction cannot run from the copy, so the thread leaves it. One that starts a kernel thread is such.
    Escape,
}

#[derive(Clone, Copy)]
pub struct Access {
    pub address: usize,
    pub writes: bool,
    /// The byte at the address, or zero if the instruction might not touch it.
    pub byte: u8,
}

/// Its methods run in the middle of the traced code, which may be an allocator. So they must not allocate or unwind.
pub trait Observer {
    /// Returns false to have the thread go on in the program's own code. It may switch threads.
    fn observe(&self, event: &Event) -> bool;

    /// Whether the code at `site` must not be preempted. Only its system calls are reported.
    fn is_foreign(&self, site: usize) -> bool;

    /// Whether the code at `site` is never changed or unloaded. Any other is compared with its copy before each use.
    fn is_permanent(&self, site: usize) -> bool;

    /// Whether `address` is private to the running thread, though it is outside the range given to `set_private`.
    fn is_private(&self, address: usize) -> bool;
}
