//! An *adopted* thread: one that `std::thread::spawn` asked for, and that runs as a green thread.
//!
//! Its `pthread_t` is the address of an `Adopted`, which starts with a stand-in for glibc's structure. The thread holds
//! one reference to that until it ends, and the handle holds another until it is joined or detached.
//!
//! Rejected: the address of the thread's real block. A thread gets its block only when it first runs, and the block
//! goes to another thread as soon as it has ended.

use crate::sched::scheduler::Scheduler;
use crate::sched::{self, events};
use crate::stack;
use crate::sys::glibc::stand_in::{StandIn, StandIns};
use crate::task::{Job, Task};
use libc::pthread_t;
use std::cell::OnceCell;
use std::ffi::c_void;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::{io, panic::Location};

pub type Routine = unsafe extern "C" fn(*mut c_void) -> *mut c_void;

/// Set before any thread is adopted.
pub static STAND_INS: OnceLock<StandIns> = OnceLock::new();

thread_local! {
    /// The thread's own reference. It is the first thread-local to be set, so it is the last to be dropped.
    static OWN: OnceCell<Arc<Adopted>> = const { OnceCell::new() };
}

/// What std passed to `pthread_create`.
#[derive(Clone, Copy)]
pub struct Start {
    pub routine: Routine,
    pub argument: *mut c_void,
}

// SAFETY: std made the argument to be sent to the new thread, and only that thread uses it.
unsafe impl Send for Start {}
// SAFETY: as above.
unsafe impl Sync for Start {}

impl Job for Start {
    unsafe fn run(self: Arc<Self>) {
        // SAFETY: this is the one call, on a new thread, that `pthread_create` promised to std.
        unsafe { (self.routine)(self.argument) };
    }
}

#[repr(C)]
pub struct Adopted {
    stand_in: StandIn,
    /// We hold one of its references.
    pub task: &'static Task,
    /// Set while a thread is joining this one, and once it has been detached.
    pub claimed: AtomicBool,
    start: Start,
}

impl Adopted {
    /// Spawns a green thread on the caller's scheduler. `publish` gets its handle before it can run.
    ///
    /// # Safety
    /// `start` may be run once, on any thread.
    pub unsafe fn spawn(
        scheduler: &'static Scheduler,
        stack_size: usize,
        start: Start,
        publish: impl FnOnce(pthread_t),
    ) -> io::Result<()> {
        let stand_in = STAND_INS.get().ok_or(io::ErrorKind::Unsupported)?.make();
        let promise = scheduler.reserve(Some(stack::class_of(stack_size)?))?;
        // One reference is the thread's own, and one is ours.
        let unlisted = sched::new_task(2)?;
        let task = unlisted.get();
        let adopted = Arc::new(Self { stand_in, task, claimed: AtomicBool::new(false), start });
        publish(Arc::into_raw(adopted.clone()) as pthread_t);
        // SAFETY: the task is new, so nobody has borrowed its name. The caller keeps its own scheduler alive.
        unsafe {
            task.set_name(None);
            task.activity.begin();
            events::note_spawn(task, None, Location::caller());
            promise.start(unlisted, adopted);
        }
        Ok(())
    }

    /// The adopted thread that `thread` names, if it names one.
    ///
    /// # Safety
    /// `thread` is a valid `pthread_t`.
    pub unsafe fn of(thread: pthread_t) -> Option<Arc<Self>> {
        // SAFETY: every stand-in starts an `Adopted`, and a valid handle has a reference that keeps it.
        unsafe {
            STAND_INS.get()?.contains(thread).then(|| {
                Arc::increment_strong_count(thread as *const Self);
                Arc::from_raw(thread as *const Self)
            })
        }
    }

    /// Whether the caller is an adopted thread whose thread-locals have not been dropped.
    pub fn is_caller() -> bool {
        OWN.try_with(|own| own.get().is_some()) == Ok(true)
    }
}

impl Job for Adopted {
    unsafe fn run(self: Arc<Self>) {
        let Start { routine, argument } = self.start;
        OWN.with(|own| _ = own.set(self));
        // SAFETY: as for `Start`.
        unsafe { routine(argument) };
    }
}

impl Drop for Adopted {
    fn drop(&mut self) {
        // SAFETY: this is our reference.
        unsafe { sched::release(self.task) };
    }
}
