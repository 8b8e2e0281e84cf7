//! All that is particular to x86-64: pages, the thread pointer, system calls, the root frame and signal frames.

use super::layout::{SignalFrame, Span, TlsLayout};
use crate::sys::registers::Registers;
use std::arch::{asm, naked_asm};
use std::ffi::c_long;

/// The bytes in a page. Signal-safe.
#[inline(always)]
pub fn page_size() -> usize {
    4096
}

/// A value that shares its page with nothing.
#[repr(C, align(4096))]
pub struct WholePage<T>(pub T);

/// The fewest bytes of guard under a stack: compilers' stack probes step this far.
pub const LEAST_GUARD: usize = 4096;
/// Bytes that hold a signal frame, where the kernel does not say: before Linux 5.14, and so without AMX.
pub const LEAST_SIGNAL_FRAME: usize = 4096;
/// The signature with which glibc registers a thread's rseq area.
pub const RSEQ_SIGNATURE: u32 = 0x5305_3053;

/// ```text
/// static TLS | struct pthread, which starts with a header that compilers rely on
///            ^ thread pointer
/// ```
impl TlsLayout {
    pub const DTV: usize = 8;
    /// The offset within `struct pthread` of the flag that makes libc take its locks.
    pub const MULTIPLE_THREADS: usize = 24;
    /// The two words that point at the block itself.
    pub const SELF_POINTERS: &[usize] = &[0, 16];
    /// The stack canary, the pointer guard and the control-flow features, which all threads share.
    pub const INHERITED: &[usize] = &[0x28, 0x30, 0x48];

    /// From the sizes that glibc reports, unless they cannot be right. That of the static TLS counts `struct pthread`.
    pub fn new(static_size: usize, pthread_size: usize) -> Option<Self> {
        let below = static_size.checked_sub(pthread_size)?;
        let (pthread, tls) = (Span::between(0, pthread_size), Span::between(below.wrapping_neg(), 0));
        Some(Self { pthread, tls, below, above: pthread_size })
    }

    /// Cuts the static TLS in two: as far out as `module` reaches, and the rest.
    pub fn split_after(&self, module: Span) -> [Span; 2] {
        [Span::between(module.offset, self.tls.end()), Span::between(self.tls.offset, module.offset)]
    }
}

#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI keeps the thread pointer in the first word of the block that it points at.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, preserves_flags, readonly)) };
    pointer
}

/// Whether the kernel lets a program write the thread pointer without a system call.
pub fn can_switch_directly() -> bool {
    // SAFETY: `getauxval` accepts any key.
    unsafe { libc::getauxval(libc::AT_HWCAP2) & 2 != 0 }
}

/// # Safety
/// `pointer` names a complete block that no other kernel thread uses, and `directly` is true only if supported.
/// The calling function must not use thread-locals: the compiler may keep their addresses across this call.
#[inline(always)]
pub unsafe fn set_thread_pointer(pointer: usize, directly: bool) {
    const ARCH_SET_FS: usize = 0x1002;
    // SAFETY: as the caller promised.
    unsafe {
        if directly {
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

impl Registers {
    /// What unwind tables call each register. The one for `pc` is their column for the return address.
    pub const IN_DWARF: Self = Self { pc: 16, sp: 7, fp: 6 };

    /// Where a signal frame keeps each, as offsets from the stack pointer once its handler returns.
    pub const IN_SIGNAL_FRAME: Self = {
        const fn offset(register: i32) -> usize {
            std::mem::offset_of!(libc::ucontext_t, uc_mcontext.gregs) + 8 * register as usize
        }
        Self { pc: offset(libc::REG_RIP), sp: offset(libc::REG_RSP), fp: offset(libc::REG_RBP) }
    };
    /// There is no link register: a call puts its return address on the stack.
    pub const LINK_IN_SIGNAL_FRAME: Option<usize> = None;

    /// The caller's.
    #[inline(always)]
    pub fn here() -> Self {
        let (pc, sp, fp);
        // SAFETY: this only reads registers. The frame pointer is read first, as an output may be given that register.
        unsafe {
            asm!("mov {}, rbp", "mov {}, rsp", "lea {}, [rip]", out(reg) fp, out(reg) sp, out(reg) pc,
                options(nomem, preserves_flags));
        }
        Self { pc, sp, fp }
    }
}

/// The first word of the code that a signal handler returns to: `mov rax, 15` and the system call `rt_sigreturn`.
pub const SIGNAL_RETURN_CODE: usize = 0x0f00_0000_0fc0_c748;

/// The address in a saved return address, which here holds nothing else.
#[inline]
pub fn code_address(saved: usize) -> usize {
    saved
}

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

    pub fn registers(&self) -> Registers {
        let [pc, sp, fp] = [libc::REG_RIP, libc::REG_RSP, libc::REG_RBP].map(|name| self.register(name));
        Registers { pc, sp, fp }
    }

    /// There is no link register.
    pub fn link(&self) -> Option<usize> {
        None
    }

    /// Whether the signal woke the thread from a blocking system call.
    pub fn broke_a_wait(&self) -> bool {
        // `syscall` leaves its return address in rcx. To restart a call, the kernel steps back over its two bytes.
        let (after_call, here) = (self.register(libc::REG_RCX), self.register(libc::REG_RIP));
        after_call == here + 2 || (after_call == here && self.register(libc::REG_RAX) as isize == -libc::EINTR as isize)
    }
}
