//! What this process can do, decided once: green threads if glibc passes its checks, or else OS threads.

use super::foreign_code::ForeignCode;
use super::glibc::{Glibc, unsupported};
use super::sandbox;
use crate::sys::arch::{self, SignalFrame};
use crate::sys::choice;
use crate::sys::fatal::{fatal, warn};
use std::{io, sync::OnceLock};

/// All that green threads need from the machine.
pub struct Platform {
    pub glibc: Glibc,
    pub foreign_code: ForeignCode,
    /// Whether to make guard pages with `mprotect` even where the kernel has a cheaper way.
    pub mprotect_guards: bool,
    /// The most stack that the kernel needs for one signal frame, in whole pages.
    pub signal_frame: usize,
    /// Whether to give back the pages below the frames of a parked thread.
    pub trims_stacks: bool,
    /// The return address at the root of every stack that `makecontext` has prepared.
    pub context_root: usize,
}

static DECISION: OnceLock<Option<Platform>> = OnceLock::new();

impl Platform {
    /// The platform, or `None` if each thread is to get an OS thread. An error is not remembered.
    ///
    /// First callers race rather than wait for each other, since one may hold the loader's lock, which all need.
    pub fn detect() -> io::Result<Option<&'static Self>> {
        if DECISION.get().is_none() {
            let threads = choice("SETPARK_THREADS", ["green", "os"])?;
            match Self::examine(threads) {
                Ok(platform) => _ = DECISION.set(Some(platform)),
                Err(error) if error.kind() != io::ErrorKind::Unsupported => return Err(error),
                Err(why) if threads == Some("green") => {
                    return Err(unsupported(format!(
                        "SETPARK_THREADS=green, but {why}; unset it to run on OS threads"
                    )));
                }
                Err(why) if DECISION.set(None).is_ok() => {
                    warn(format_args!("setpark: each thread gets an OS thread, because {why}"));
                }
                Err(_) => {}
            }
        }
        Ok(DECISION.get().and_then(Option::as_ref))
    }

    /// The platform, for code that runs only once there are green threads. Signal-safe.
    #[inline]
    pub fn get() -> &'static Self {
        match DECISION.get() {
            Some(Some(platform)) => platform,
            _ => fatal("a green thread ran before the start-up checks"),
        }
    }

    /// Bytes of stack beyond those that a thread is promised: for a tick's frame and handler, and a nested second.
    pub fn tick_room(&self) -> usize {
        2 * self.signal_frame + arch::page_size()
    }

    /// An error of the kind `Unsupported` says why there can be no green threads.
    fn examine(threads: Option<&str>) -> io::Result<Self> {
        let mprotect_guards = choice("SETPARK_GUARDS", ["auto", "mprotect"])? == Some("mprotect");
        let arch_prctl = choice("SETPARK_SWITCH", ["auto", "arch_prctl"])? == Some("arch_prctl");
        // ThreadSanitizer would take the keeper's look at a parked thread's frames for a race.
        let trims_stacks = choice("SETPARK_TRIM", ["on", "off"])? != Some("off") && !cfg!(setpark_tsan);
        if threads == Some("os") {
            return Err(unsupported("SETPARK_THREADS=os asks for it".into()));
        }
        sandbox::look_at_start();
        let glibc = Glibc::learn(arch::can_switch_directly() && !arch_prctl).map_err(explain_shortage)?;
        // SAFETY: `getauxval` accepts any key. Older kernels and emulators answer 0.
        let signal_frame = unsafe { libc::getauxval(libc::AT_MINSIGSTKSZ) } as usize;
        let signal_frame = signal_frame.max(arch::LEAST_SIGNAL_FRAME).next_multiple_of(arch::page_size());
        let (foreign_code, context_root) = (ForeignCode::find()?, context_root());
        Ok(Self { glibc, foreign_code, mprotect_guards, signal_frame, trims_stacks, context_root })
    }
}

fn explain_shortage(error: io::Error) -> io::Error {
    // An error with a message of its own names its cause already.
    if error.get_ref().is_some() {
        return error;
    }
    let limits = "check the limits on processes (ulimit -u) and address space (ulimit -v)";
    io::Error::new(error.kind(), format!("the kernel refused a thread or memory at start-up: {error}; {limits}"))
}

/// Prepares a context that will never run, to see where its function would return to.
fn context_root() -> usize {
    extern "C" fn never_called() {}
    let mut stack = [0u128; 16];
    // SAFETY: all zeroes is a valid context, which is what a signal's frame wraps. Its stack pointer ends up in `stack`.
    unsafe {
        let mut context: libc::ucontext_t = std::mem::zeroed();
        (context.uc_stack.ss_sp, context.uc_stack.ss_size) = (stack.as_mut_ptr().cast(), size_of_val(&stack));
        libc::makecontext(&mut context, never_called, 0);
        let entry = &*(&raw const context).cast::<SignalFrame>();
        entry.link().unwrap_or_else(|| (entry.registers().sp as *const usize).read_volatile())
    }
}
