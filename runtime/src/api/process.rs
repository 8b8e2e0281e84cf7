//! What the runtime takes over in the process as a whole, and what it undoes in the child of a `fork`.

use crate::sys::fork::{self, Process};
use crate::sys::{Platform, glibc::Block};
use crate::task::{Masked, local, overflow, preempt, registry};
use crate::wait::deadlock;
use std::{io, ptr, sync::Once};

/// Readies the process for green threads, the first time that it is called. `None` if it must use OS threads.
///
/// Call it with no lock held. It needs the loader's lock, whose holder may be a constructor that wants to spawn.
pub fn enter() -> io::Result<Option<&'static Platform>> {
    static HOOKS: Once = Once::new();
    let Some(platform) = Platform::detect()? else { return Ok(None) };
    // For each runtime, as the program may have raised its limit since the last.
    crate::sys::grow_descriptor_table();
    HOOKS.call_once(|| {
        crate::sys::procfs::hasten_count_of_cores();
        preempt::install();
        overflow::install();
        platform.glibc.wrap_setxid(|| local().host().map(|host| Block(host.home)));
        fork::note_workers();
    });
    Ok(Some(platform))
}

/// A child calls its fork handlers in the order of their registration. Ours must come before any of the program's,
/// which may use threads and locks. So a constructor registers it, with a priority that puts it before the program's own.
#[used]
#[unsafe(link_section = ".init_array.00099")]
static AT_LOAD: extern "C" fn() = register_fork_handler;

extern "C" fn register_fork_handler() {
    Process::current();
    // SAFETY: the handler only stores to the caller's own words and to the runtime's.
    unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
}

/// The child has one kernel thread and no timers. If that was running a green thread, this makes it an OS thread.
extern "C" fn in_child() {
    let masked = Masked::new();
    // SAFETY: this is the child, and the runtime never forks under a spin lock.
    unsafe {
        registry::reset_after_fork();
        deadlock::reset_after_fork();
    }
    masked.local().host.set(ptr::null());
    overflow::keep_watching(masked.local().stack.replace(ptr::null()));
    crate::debug::after_fork();
}
