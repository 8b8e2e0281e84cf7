//! The code that a tick must not interrupt: libc, the loader, the vDSO, the unwinder and a shared `malloc`.
//!
//! Inside it a thread may be using the malloc cache that its worker lends it, or hold a lock that the runtime needs
//! to make a spare worker.

use super::elf;
use super::glibc::{symbol, unsupported};
use crate::sys::arch::{Registers, SignalFrame, code_address};
use std::ffi::{c_int, c_void};
use std::{io, mem::MaybeUninit, ops::Range, ptr};

/// The vDSO's clock functions nest no deeper than this, in no more bytes of stack than this.
const VDSO_FRAMES: usize = 3;
const VDSO_STACK: usize = 256;

pub struct ForeignCode {
    objects: Vec<Range<usize>>,
    vdso: Range<usize>,
    /// libc's `clock_gettime`. It holds no lock and no lent state, and many loops spend nearly all their time there.
    clock: Range<usize>,
}

impl ForeignCode {
    /// Fails if `malloc` cannot be told from the program's own code.
    pub fn find() -> io::Result<Self> {
        let names = [c"gnu_get_libc_version", c"_dl_allocate_tls", c"_Unwind_RaiseException", c"malloc"];
        let ours = object_at(Self::find as fn() -> _ as usize);
        // `pthread_create` calls it, so no spare could be made to run a thread that was preempted under its lock.
        // ThreadSanitizer has a `malloc` there too, but holds back ticks.
        let is_linked_in = |malloc| ours.contains(&malloc) && !function_at(malloc).is_empty();
        if !cfg!(setpark_tsan) && symbol(c"malloc").is_some_and(is_linked_in) {
            return Err(unsupported("the executable replaces libc's malloc (a #[global_allocator] need not)".into()));
        }
        let objects = names.into_iter().filter_map(symbol).map(object_at).filter(|object| *object != ours).collect();
        // SAFETY: `getauxval` accepts any key.
        let vdso = object_at(unsafe { libc::getauxval(libc::AT_SYSINFO_EHDR) } as usize);
        Ok(Self { objects, vdso, clock: symbol(c"__clock_gettime").map_or(0..0, function_at) })
    }

    /// Whether the instruction at `address` is foreign code, wherever it was called from.
    #[cfg(feature = "sim")]
    pub fn contains(&self, address: usize) -> bool {
        self.vdso.contains(&address) || self.objects.iter().any(|object| object.contains(&address))
    }

    /// Whether the caller, a signal handler, has interrupted foreign code. Signal-safe.
    pub fn holds_caller(&self, frame: &SignalFrame) -> bool {
        cfg_select! {
            // ThreadSanitizer delays a signal, so its frame is out of date, and only the stack can tell.
            setpark_tsan => {
                let _ = frame;
                crate::sys::sanitizer::any_caller(&mut |address| self.was_interrupted(&SignalFrame::at(address)))
            }
            _ => self.was_interrupted(frame),
        }
    }

    fn was_interrupted(&self, frame: &SignalFrame) -> bool {
        let counter = frame.registers().pc;
        if self.vdso.contains(&counter) {
            return !self.called_for_the_clock(frame);
        }
        self.objects.iter().any(|object| object.contains(&counter)) && !self.clock.contains(&counter)
    }

    /// Follows the vDSO's frame pointers out to its caller. libc also calls it in the middle of `getrandom`.
    fn called_for_the_clock(&self, frame: &SignalFrame) -> bool {
        if frame.link().is_some_and(|return_address| self.clock.contains(&return_address)) {
            return true;
        }
        let Registers { sp, fp: mut link, .. } = frame.registers();
        let near = sp..sp + VDSO_STACK;
        for _ in 0..VDSO_FRAMES {
            if !near.contains(&link) || !link.is_multiple_of(8) {
                break;
            }
            // SAFETY: the words are just above a green thread's stack pointer, where its callers and block lie.
            let [outer, return_address] = unsafe { (link as *const [usize; 2]).read_volatile() };
            let return_address = code_address(return_address);
            if !self.vdso.contains(&return_address) {
                return self.clock.contains(&return_address);
            }
            link = outer;
        }
        false
    }
}

/// The addresses of the loaded object that holds `address`, or none.
fn object_at(address: usize) -> Range<usize> {
    elf::with_object_at(address, |object| object.span()).unwrap_or(0..0)
}

/// The addresses of the exported function that starts at `start`, or none.
fn function_at(start: usize) -> Range<usize> {
    const RTLD_DL_SYMENT: c_int = 1;
    let (mut info, mut entry) = (MaybeUninit::uninit(), ptr::null_mut::<c_void>());
    // SAFETY: both out-pointers are writable, and the entry is null or in the object's symbol table.
    unsafe {
        libc::dladdr1(start as *const c_void, info.as_mut_ptr(), &mut entry, RTLD_DL_SYMENT);
        start..start + entry.cast::<libc::Elf64_Sym>().as_ref().map_or(0, |entry| entry.st_size as usize)
    }
}
