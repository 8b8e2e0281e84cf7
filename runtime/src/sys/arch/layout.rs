//! The shapes that every CPU's file fills in: a thread's block, and a signal's frame.

/// A run of bytes in a thread's block. The offset counts from the thread pointer, and wraps if it lies below.
#[derive(Clone, Copy, Default)]
pub struct Span {
    pub offset: usize,
    pub len: usize,
}

impl Span {
    /// The bytes from offset `start` up to offset `end`.
    pub fn between(start: usize, end: usize) -> Self {
        Self { offset: start, len: end.wrapping_sub(start) }
    }

    pub fn end(self) -> usize {
        self.offset.wrapping_add(self.len)
    }

    /// Whether `size` bytes at `offset` lie inside.
    pub fn holds(self, offset: usize, size: usize) -> bool {
        size <= self.len && offset.wrapping_sub(self.offset) <= self.len - size
    }
}

/// Where glibc puts the two parts of a thread's block. The CPU's ABI says on which side of the thread pointer each is.
#[derive(Clone, Copy)]
pub struct TlsLayout {
    /// glibc's `struct pthread`. Its address is the thread's `pthread_t`.
    pub pthread: Span,
    /// The static TLS: the executable's is nearest the thread pointer, and room for `dlopen` is farthest.
    pub tls: Span,
    /// The bytes of the whole block below the thread pointer, and from it up.
    pub below: usize,
    pub above: usize,
}

/// The registers that a signal interrupted.
#[repr(transparent)]
pub struct SignalFrame(pub(super) libc::ucontext_t);

impl SignalFrame {
    /// The signals that were blocked.
    pub fn blocked(&self) -> u64 {
        // SAFETY: the kernel's set is the first word of libc's.
        unsafe { (&raw const self.0.uc_sigmask).cast::<u64>().read() }
    }

    /// The alternate stack that the return from the handler installs.
    pub fn alternate_stack(&self) -> libc::stack_t {
        self.0.uc_stack
    }

    /// Sets the alternate stack that the return from the handler installs.
    pub fn set_alternate_stack(&mut self, stack: libc::stack_t) {
        self.0.uc_stack = stack;
    }
}

/// The argument of the `rt_sigaction` system call.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct KernelAction {
    pub handler: usize,
    pub flags: usize,
    pub restorer: usize,
    pub blocked: u64,
}
