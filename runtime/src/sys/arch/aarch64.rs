//! All that is particular to aarch64: pages, the thread pointer, system calls, the root frame and signal frames.

use super::layout::{SignalFrame, Span, TlsLayout};
use crate::sys::registers::Registers;
use std::arch::{asm, naked_asm};
use std::ffi::c_long;
use std::mem::offset_of;

/// The bytes in a page: 4, 16 or 64 KiB, as the kernel was built. Signal-safe.
pub fn page_size() -> usize {
    // SAFETY: `getauxval` accepts any key.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

/// A value that shares its page with nothing, at any page size.
#[repr(C, align(65536))]
pub struct WholePage<T>(pub T);

/// The fewest bytes of guard under a stack. gcc's stack probes step this far here, whatever the page size.
pub const LEAST_GUARD: usize = 64 << 10;
/// Bytes that hold a signal frame, where the kernel does not say. The frame is over 4 KiB even without SVE.
pub const LEAST_SIGNAL_FRAME: usize = 8 << 10;
/// The signature with which glibc registers a thread's rseq area.
pub const RSEQ_SIGNATURE: u32 = 0xd428_bc00;

/// ```text
/// struct pthread | DTV pointer, a spare word | static TLS
///                ^ thread pointer
/// ```
impl TlsLayout {
    pub const DTV: usize = 0;
    /// The offset within `struct pthread` of the flag that makes libc take its locks.
    pub const MULTIPLE_THREADS: usize = 0;
    /// The thread pointer is a register that programs can read, so no word repeats it.
    pub const SELF_POINTERS: &[usize] = &[];
    /// The stack canary and the pointer guard are globals.
    pub const INHERITED: &[usize] = &[];
    const HEADER: usize = 16;

    /// From the sizes that glibc reports, unless they cannot be right. That of the static TLS counts the header.
    pub fn new(static_size: usize, pthread_size: usize) -> Option<Self> {
        let pthread = Span::between(pthread_size.wrapping_neg(), 0);
        let tls = Span { offset: Self::HEADER, len: static_size.checked_sub(Self::HEADER)? };
        Some(Self { pthread, tls, below: pthread_size, above: static_size })
    }

    /// Cuts the static TLS in two: as far out as `module` reaches, and the rest.
    pub fn split_after(&self, module: Span) -> [Span; 2] {
        [Span::between(self.tls.offset, module.end()), Span::between(module.end(), self.tls.end())]
    }
}

#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: this only reads a register.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nostack, preserves_flags, readonly)) };
    pointer
}

/// Whether a program can write the thread pointer without a system call.
pub fn can_switch_directly() -> bool {
    true
}

/// # Safety
/// `pointer` names a complete block that no other kernel thread uses.
/// The calling function must not use thread-locals: the compiler may keep their addresses across this call.
#[inline(always)]
pub unsafe fn set_thread_pointer(pointer: usize, _directly: bool) {
    // SAFETY: as the caller promised.
    unsafe { asm!("msr tpidr_el0, {}", in(reg) pointer, options(nostack, preserves_flags)) };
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
        asm!("svc #0", in("x8") number, inlateout("x0") all[0] => result, in("x1") all[1], in("x2") all[2],
            in("x3") all[3], in("x4") all[4], in("x5") all[5], options(nostack));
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
        ".cfi_undefined x30",
        "stp x29, x30, [sp, #-16]!",
        ".cfi_adjust_cfa_offset 16",
        "mov x29, xzr",
        "blr x1",
        "ldp x29, x30, [sp], #16",
        ".cfi_adjust_cfa_offset -16",
        "ret",
        ".cfi_endproc",
    )
}

impl Registers {
    /// What unwind tables call each register. The one for `pc` is their column for the return address.
    pub const IN_DWARF: Self = Self { pc: 30, sp: 31, fp: 29 };

    /// Where a signal frame keeps each, as offsets from the stack pointer once its handler returns.
    pub const IN_SIGNAL_FRAME: Self = {
        let context = size_of::<libc::siginfo_t>();
        Self {
            pc: context + offset_of!(libc::ucontext_t, uc_mcontext.pc),
            sp: context + offset_of!(libc::ucontext_t, uc_mcontext.sp),
            fp: context + offset_of!(libc::ucontext_t, uc_mcontext.regs) + 8 * Self::IN_DWARF.fp,
        }
    };
    /// Likewise for the link register, which holds the return address until a function saves that on its stack.
    pub const LINK_IN_SIGNAL_FRAME: Option<usize> = Some(Self::IN_SIGNAL_FRAME.fp + 8);

    /// The caller's.
    #[inline(always)]
    pub fn here() -> Self {
        let (pc, sp, fp);
        // SAFETY: this only reads registers. Claiming the link register makes the caller save it on its stack first.
        unsafe {
            asm!("mov {}, x29", "mov {}, sp", "adr {}, .", out(reg) fp, out(reg) sp, out(reg) pc, out("x30") _,
                options(nomem, preserves_flags));
        }
        Self { pc, sp, fp }
    }
}

/// How far above its stack pointer a function keeps its frame pointer, at least. Here they are often equal.
pub fn least_frame_size(_prologue: &[u8]) -> usize {
    0
}

/// The instruction `svc #0`.
const SYSTEM_CALL: u32 = 0xd400_0001;
/// The first word of the code that a signal handler returns to: `mov x8, #139` and the system call `rt_sigreturn`.
pub const SIGNAL_RETURN_CODE: usize = (SYSTEM_CALL as usize) << 32 | 0xd280_1168;

/// The address in a saved return address, without the signature that pointer authentication puts in its high bits.
#[inline]
pub fn code_address(mut saved: usize) -> usize {
    // SAFETY: this is `xpaclri`, in the spelling that does nothing on a CPU without the feature.
    unsafe { asm!("hint #7", inout("x30") saved, options(pure, nomem, nostack, preserves_flags)) };
    saved
}

impl SignalFrame {
    pub fn registers(&self) -> Registers {
        let saved = &self.0.uc_mcontext;
        Registers { pc: saved.pc as usize, sp: saved.sp as usize, fp: saved.regs[29] as usize }
    }

    /// The return address, if the interrupted function has made no call and has not reused the register.
    pub fn link(&self) -> Option<usize> {
        Some(code_address(self.0.uc_mcontext.regs[30] as usize))
    }

    /// Whether the signal woke the thread from a blocking system call.
    pub fn broke_a_wait(&self) -> bool {
        // To restart a call, the kernel steps back onto it. No register shows that, so we read the instruction.
        let failed = self.0.uc_mcontext.regs[0] as isize == -libc::EINTR as isize;
        let pc = self.registers().pc;
        // The page before may not be mapped, so at the start of one the result alone must do.
        let starts_a_page = pc.is_multiple_of(4096);
        // SAFETY: the thread is running the code at `pc`, and the word before it is read only on the same page.
        let is_call = |address| unsafe { (address as *const u32).read() == SYSTEM_CALL };
        is_call(pc) || (failed && (starts_a_page || is_call(pc - 4)))
    }
}
