//! All that is particular to x86-64: the thread pointer, system calls, the root frame and signal frames.

use std::arch::{asm, naked_asm};
use std::ffi::c_long;

pub const PAGE: usize = 4096;

/// The start of glibc's thread control block, as offsets from the thread pointer. Compilers rely on most of these.
pub mod tcb {
    /// The two words that point at the block itself.
    pub const SELF_POINTERS: [usize; 2] = [0, 16];
    pub const DTV: usize = 8;
    pub const MULTIPLE_THREADS: usize = 24;
    /// The stack canary, the pointer guard and the control-flow features, which all threads share.
    pub const INHERITED: [usize; 3] = [0x28, 0x30, 0x48];
}

#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI keeps the thread pointer in the first word of the block that it points at.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, preserves_flags, readonly)) };
    pointer
}

/// Whether the kernel lets a program write the thread pointer without a system call.
pub fn has_fsgsbase() -> bool {
    // SAFETY: `getauxval` accepts any key.
    unsafe { libc::getauxval(libc::AT_HWCAP2) & 2 != 0 }
}

/// # Safety
/// `pointer` names a complete block that no other kernel thread uses, and `fsgsbase` is true only if supported.
/// The calling function must not use thread-locals: the compiler may keep their addresses across this call.
#[inline(always)]
pub unsafe fn set_thread_pointer(pointer: usize, fsgsbase: bool) {
    const ARCH_SET_FS: usize = 0x1002;
    // SAFETY: as the caller promised.
    unsafe {
        if fsgsbase {
            asm!("wrfsbase {}", in(reg) pointer, options(nostack, preserves_flags));
        } else {
            syscall(libc::SYS_arch_prctl, [ARCH_SET_FS, pointer]);
        }
    }
}

/// Enters the kernel without libc, so without routing and without touching `errno`. An error comes back negated.
///
/// # Safety
/// The arguments are valid for the call.
#[inline(always)]
pub unsafe fn syscall<const N: usize>(number: c_long, arguments: [usize; N]) -> c_long {
    let mut all = [0; 6];
    all[..N].copy_from_slice(&arguments);
    let result;
    // SAFETY: this is the kernel's calling convention; the caller vouches for the call.
    unsafe {
        asm!("syscall", inlateout("rax") number => result, in("rdi") all[0], in("rsi") all[1], in("rdx") all[2],
            in("r10") all[3], in("r8") all[4], in("r9") all[5], lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

/// Calls `main` with `argument`, in a frame that unwinders take for the last.
///
/// corosensei links a backtrace into the worker's stack, which is another's once the thread has moved.
#[unsafe(naked)]
pub extern "C" fn call_as_root<T>(argument: &'static T, main: extern "C" fn(&'static T)) {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_undefined rip",
        "push rbp",
        ".cfi_adjust_cfa_offset 8",
        "xor ebp, ebp",
        "call rsi",
        "pop rbp",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
    )
}

/// The program counter, stack pointer and frame pointer of the caller: enough to unwind its stack from here.
#[inline(always)]
pub fn registers() -> [usize; 3] {
    let (counter, stack, frame);
    // SAFETY: this only reads registers. The frame pointer is read first, as an output may be given that register.
    unsafe {
        asm!("mov {}, rbp", "mov {}, rsp", "lea {}, [rip]", out(reg) frame, out(reg) stack, out(reg) counter,
            options(nomem, preserves_flags));
    }
    [counter, stack, frame]
}

/// What unwind tables call the stack pointer, the frame pointer and the return address.
pub const DWARF_REGISTERS: [u16; 3] = [7, 6, 16];

/// Where a signal frame keeps the three of `registers`, as offsets from the stack pointer once its handler returns.
pub const SIGNAL_FRAME_REGISTERS: [usize; 3] = {
    let first = std::mem::offset_of!(libc::ucontext_t, uc_mcontext.gregs);
    [first + 8 * libc::REG_RIP as usize, first + 8 * libc::REG_RSP as usize, first + 8 * libc::REG_RBP as usize]
};

/// The registers that a signal interrupted.
#[repr(transparent)]
pub struct SignalFrame(libc::ucontext_t);

impl SignalFrame {
    /// A frame that has only a program counter.
    #[cfg(setpark_tsan)]
    pub fn at(program_counter: usize) -> Self {
        // SAFETY: all zeroes is a valid context.
        let mut frame = Self(unsafe { std::mem::zeroed() });
        frame.0.uc_mcontext.gregs[libc::REG_RIP as usize] = program_counter as i64;
        frame
    }

    fn register(&self, name: i32) -> usize {
        self.0.uc_mcontext.gregs[name as usize] as usize
    }

    pub fn program_counter(&self) -> usize {
        self.register(libc::REG_RIP)
    }

    pub fn stack_pointer(&self) -> usize {
        self.register(libc::REG_RSP)
    }

    /// Points at the caller's frame pointer, with the return address above it, in code that keeps one.
    pub fn frame_pointer(&self) -> usize {
        self.register(libc::REG_RBP)
    }

    /// Whether the signal woke the thread from a blocking system call.
    pub fn broke_a_wait(&self) -> bool {
        // `syscall` leaves its return address in rcx. To restart a call, the kernel steps back over its two bytes.
        let (after_call, here) = (self.register(libc::REG_RCX), self.program_counter());
        after_call == here + 2 || (after_call == here && self.register(libc::REG_RAX) as isize == -libc::EINTR as isize)
    }

    /// The signals that were blocked.
    pub fn blocked(&self) -> u64 {
        // SAFETY: the kernel's set is the first word of libc's.
        unsafe { (&raw const self.0.uc_sigmask).cast::<u64>().read() }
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
