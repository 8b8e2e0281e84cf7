//! A handle to a thread, and the token that `park` and `unpark` pass.

use crate::sched;
use crate::sys::Instant;
use crate::task::{Masked, Priority, Reason, Task, ThreadId, Wait, assert_may_park, local};
use std::cell::Cell;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{fmt, time::Duration};

/// A handle to a thread, green or not.
///
/// ```
/// use setpark::thread;
///
/// let sleeper = thread::Builder::new().name("sleeper".into()).spawn(thread::park).unwrap();
/// assert_eq!(sleeper.thread().name(), Some("sleeper"));
/// sleeper.thread().unpark();
/// sleeper.join().unwrap();
/// ```
pub struct Thread {
    /// We hold one of its references.
    pub(super) task: &'static Task,
}

impl UnwindSafe for Thread {}
impl RefUnwindSafe for Thread {}

impl Thread {
    /// The thread's id.
    #[inline]
    #[must_use]
    pub fn id(&self) -> ThreadId {
        ThreadId::new(self.task.id())
    }

    /// The thread's name.
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        // SAFETY: the name borrows our reference.
        unsafe { self.task.name() }
    }

    /// The priority that the thread was given, without any that it has inherited.
    #[must_use]
    pub fn priority(&self) -> Priority {
        Priority::of_level(self.task.base_level(&Masked::new()))
    }

    /// Changes the thread's priority, and with it the thread's place in any queue.
    pub fn set_priority(&self, priority: Priority) {
        self.task.set_base_level(&Masked::new(), priority.level());
    }

    /// Wakes the thread from [`park`], or makes its next `park` return at once. A signal handler may call this.
    #[inline]
    pub fn unpark(&self) {
        let masked = Masked::new();
        // SAFETY: a task is never freed.
        sched::deliver_from_anywhere(&masked, unsafe { Wait::wake(&self.task.token) });
    }
}

impl Clone for Thread {
    #[inline]
    fn clone(&self) -> Self {
        self.task.retain();
        Self { task: self.task }
    }
}

impl Drop for Thread {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is our reference.
        unsafe { sched::release(self.task) };
    }
}

impl fmt::Debug for Thread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Thread").field("id", &self.id()).field("name", &self.name()).finish_non_exhaustive()
    }
}

/// A handle to the calling thread.
#[must_use]
pub fn current() -> Thread {
    let task = sched::current();
    if !local().is_green() {
        copy_std_name(task);
    }
    task.retain();
    Thread { task }
}

/// Gives an OS thread the name that std knows it by, the first time that a handle is made.
fn copy_std_name(task: &Task) {
    /// Its destructor makes `try_with` fail late in the thread's exit, when `std::thread::current` could panic.
    struct Copied(Cell<bool>);
    impl Drop for Copied {
        fn drop(&mut self) {}
    }
    thread_local!(static COPIED: Copied = const { Copied(Cell::new(false)) });
    // SAFETY: a thread holds a reference to its own task, and a name that is not there cannot have been borrowed.
    unsafe {
        if COPIED.try_with(|copied| copied.0.replace(true)) == Ok(false) && task.name().is_none() {
            task.set_name(std::thread::current().name().map(String::from));
        }
    }
}

/// Parks the calling thread until [`Thread::unpark`] is called on it, unless it has been since the last `park`.
///
/// # Panics
/// If the thread holds a `SpinLock` or the interrupt mask.
#[track_caller]
pub fn park() {
    park_until(Instant::NEVER);
}

/// As [`park`], for at most `timeout`.
#[track_caller]
pub fn park_timeout(timeout: Duration) {
    park_until(Instant::after(timeout));
}

#[track_caller]
fn park_until(deadline: Instant) {
    assert_may_park();
    let _waiting = sched::waiting_for(Reason::Unpark, 0);
    let token = &sched::current().token;
    sched::block(&mut Masked::new(), token, deadline);
    token.rearm();
}
