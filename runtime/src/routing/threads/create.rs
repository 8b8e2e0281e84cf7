//! `pthread_create`. Only a thread that starts in std's routine can become green: C libraries count on the state that
//! the kernel keeps for each thread.

use super::adopted::{Adopted, Routine, STAND_INS, Start};
use super::{join, name};
use crate::routing::family::Family;
use crate::sched;
use crate::sys::{self, Platform, glibc::stand_in::StandIns};
use crate::task::Job;
use libc::{c_int, pthread_attr_t, pthread_t};
use std::cell::Cell;
use std::ffi::c_void;
use std::os::unix::thread::JoinHandleExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{sync::Arc, thread};

/// The address of std's start routine, or zero if this family is off.
/// ORDERING: Relaxed, as it is set before the first runtime starts.
static STD_ROUTINE: AtomicUsize = AtomicUsize::new(0);

/// The stack size by which `enable` knows its own spawn from any that the allocator makes meanwhile.
const TRIAL_STACK: usize = 0x5e7_0000;

/// What the calling thread wants of its next `pthread_create` with std's routine.
#[derive(Clone, Copy)]
enum Intent {
    /// A green thread if its runtime adopts, or else an OS thread.
    Usual,
    OsThread,
    /// To learn the routine's address, and make no thread.
    Learn,
    /// To be given the routine and its argument, and make no thread.
    Take,
    Taken(Start),
}

thread_local!(static INTENT: Cell<Intent> = const { Cell::new(Intent::Usual) });

fn with_intent<R>(intent: Intent, f: impl FnOnce() -> R) -> (R, Intent) {
    struct Restore(Intent);
    impl Drop for Restore {
        fn drop(&mut self) {
            INTENT.set(self.0);
        }
    }
    let _restore = Restore(INTENT.replace(intent));
    (f(), INTENT.get())
}

/// Turns the family on, unless the program defines one of its functions itself.
pub fn enable() {
    if Family::Threads.is_on()
        && pthread_create::is_ours()
        && join::are_ours()
        && name::are_ours()
        && let Some(stand_ins) = StandIns::learn()
    {
        STAND_INS.get_or_init(|| stand_ins);
        with_intent(Intent::Learn, || drop(thread::Builder::new().stack_size(TRIAL_STACK).spawn(|| ())));
    }
}

/// Whether std's threads can be adopted.
pub fn is_enabled() -> bool {
    STD_ROUTINE.load(Relaxed) != 0
}

/// Calls `f`, in which `std::thread` makes OS threads even in a runtime that adopts.
pub fn without_adoption<R>(f: impl FnOnce() -> R) -> R {
    with_intent(Intent::OsThread, f).0
}

/// Wraps a new green thread's job in std's start routine, which gives the thread this name and the caller's captured
/// output. It makes a spawn several times slower.
pub fn through_std(job: Arc<dyn Job>, name: Option<&str>) -> Arc<dyn Job> {
    struct Sendable(Arc<dyn Job>);
    // SAFETY: the job runs on the thread that it was made for.
    unsafe impl Send for Sendable {}
    // std's routine takes the loader's lock, so a library's constructor could never join the thread.
    if !is_enabled() || Platform::get().glibc.caller_holds_loader_lock() {
        return job;
    }
    // The thread has its stack already. Any size will do, but without one std would use `RUST_MIN_STACK`.
    let builder =
        name.into_iter().fold(thread::Builder::new().stack_size(0), |builder, name| builder.name(name.into()));
    let job = Sendable(job);
    // SAFETY: the closure runs once, when the job that we return is run.
    match with_intent(Intent::Take, || builder.spawn(move || unsafe { { job }.0.run() })) {
        (Ok(handle), Intent::Taken(start)) => {
            // The handle names no thread, so it must not be detached as it is dropped.
            handle.into_pthread_t();
            Arc::new(start)
        }
        _ => sys::fatal("std::thread::spawn did not call pthread_create as it did at start-up"),
    }
}

/// # Safety
/// The attributes are null or initialised.
unsafe fn stack_size(attributes: *const pthread_attr_t) -> usize {
    let mut size = 0;
    if !attributes.is_null() {
        // SAFETY: as the caller promised.
        unsafe { libc::pthread_attr_getstacksize(attributes, &mut size) };
    }
    size
}

sys::route! {
    fn pthread_create(
        thread: *mut pthread_t,
        attributes: *const pthread_attr_t,
        routine: Routine,
        argument: *mut c_void,
    ) -> c_int {
        let (start, is_stds) = (Start { routine, argument }, routine as usize == STD_ROUTINE.load(Relaxed));
        // SAFETY: the caller vouches for the arguments.
        unsafe {
            match INTENT.get() {
                Intent::Learn if stack_size(attributes) == TRIAL_STACK => {
                    STD_ROUTINE.store(routine as usize, Relaxed);
                    return libc::EAGAIN;
                }
                Intent::Take if is_stds => {
                    INTENT.set(Intent::Taken(start));
                    return 0;
                }
                Intent::Usual if is_stds => {
                    let scheduler = sched::current_scheduler();
                    if let Some(scheduler) = scheduler.filter(|scheduler| scheduler.adopts_std_threads.load(Relaxed)) {
                        let spawned = Adopted::spawn(scheduler, stack_size(attributes), start, |id| thread.write(id));
                        return spawned.map_or(libc::EAGAIN, |()| 0);
                    }
                }
                _ => {}
            }
            let result = pthread_create::real(thread, attributes, routine, argument);
            // A simulated thread has left its tracer for the system call, and an unmask takes it back.
            #[cfg(feature = "sim")]
            drop(crate::task::Masked::new());
            result
        }
    }
}
