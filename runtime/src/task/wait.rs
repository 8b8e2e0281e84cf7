//! One wait: a thread sleeps, another wakes it.
//!
//! Invariant: a wake after the wait is armed is never lost, and a thread reaches a run queue only once nothing is
//! executing on its stack.
//!
//! | From             | Event   | To        | Made by                                                |
//! |------------------|---------|-----------|--------------------------------------------------------|
//! | Armed            | wake    | Woken     | the waker, which enqueues nothing                      |
//! | Armed            | park    | Parked    | the scheduler, once it is off the green thread's stack |
//! | Armed            | park    | Blocked   | an OS thread, which then sleeps in the kernel          |
//! | Parked           | wake    | Woken     | the waker, which enqueues the thread                   |
//! | Blocked          | wake    | Woken     | the waker, which wakes the kernel's futex              |
//! | any of the three | timeout | TimedOut  | the timer, or the OS thread itself                     |
//! | any of the three | nudge   | Nudged    | whoever changed the thread's priority                  |
//! | any of the three | cancel  | Cancelled | whoever cancelled its token, or the thread itself      |
//!
//! The state belongs to the wait and not to the thread, because waits nest: a `println!` between `setpark` and `park`
//! may itself park. Preemption leaves a wait armed.
//!
//! Rejected: storing `Parked` before the switch, which lets two CPUs share one stack.

use super::list::Unlisted;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::sanitizer::{Hidden, Revealed};
use crate::sys::{Cell, Instant, futex_wait};

const ARMED: u32 = 0;
const PARKED: u32 = 1;
const BLOCKED: u32 = 2;
const WOKEN: u32 = 3;
const TIMED_OUT: u32 = 4;
const NUDGED: u32 = 5;
const CANCELLED: u32 = 6;
/// The low bits are the state. The rest count the generations of a wait that is reused.
const STATE: u32 = 7;

/// How a wait ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Another thread woke it.
    Woken,
    /// Its deadline passed.
    TimedOut,
    /// The thread's priority changed, so it is to take a new place in its wait queue.
    Nudged,
    /// The thread's cancel scope was cancelled. Only `cancel::block` returns this.
    Cancelled,
}

/// `T` is always `Task`. It is a parameter only because a task holds waits, and so is defined after them.
pub struct Wait<T: 'static> {
    word: AtomicU32,
    /// Written by the waiter before it parks; read by whoever takes the wait out of `Parked`.
    thread: Cell<Option<&'static T>>,
}

// SAFETY: the change to `Parked` hands `thread` over, and the thread does not run again until it has been read.
unsafe impl<T: Sync> Sync for Wait<T> {}

/// What whoever ended a wait must still do. Until then the thread stays asleep.
#[must_use]
pub enum Wakeup<T: 'static> {
    /// The thread had not gone to sleep, and now will not.
    None,
    Enqueue(Unlisted<T>),
    /// Only an address: the wait may be gone already.
    Futex(*const AtomicU32),
}

/// One use of a reused wait.
#[derive(Clone, Copy, Debug)]
pub struct Generation(u32);

impl<T> Wait<T> {
    /// An armed wait.
    #[inline]
    pub fn new() -> Self {
        Self { word: AtomicU32::new(ARMED), thread: Cell::new(None) }
    }

    /// Arms the wait again, and says whether it had been woken. Only the waiter calls it.
    #[inline]
    pub fn rearm(&self) -> bool {
        let _revealed = Revealed::new();
        // ORDERING: Acquire pairs with the Release in `wake`, for a wake that came as the last wait was ending.
        self.word.swap(ARMED, Acquire) == WOKEN
    }

    /// Arms a wait that no other thread can reach.
    #[inline]
    pub fn reset(&self) {
        let _revealed = Revealed::new();
        // ORDERING: whatever shares the wait afterwards publishes this too. Release, which costs no more, has
        // ThreadSanitizer forget the wakers of its last use.
        self.word.store(ARMED, Release);
    }

    /// Arms an ended wait for a new generation, which the wakers of earlier ones cannot end. `None` once they run out.
    pub fn next_generation(&self) -> Option<Generation> {
        // ORDERING: Relaxed: only the waiter changes an ended wait, and it publishes that as it shares the
        // `Generation`. The Release is as in `reset`.
        let generation = (self.word.load(Relaxed) | STATE).checked_add(1)?;
        self.word.store(generation | ARMED, Release);
        Some(Generation(generation))
    }

    /// Whether `next_generation` has been called. The caller has acquired the waiter's last writes.
    pub fn has_generations(&self) -> bool {
        self.word.load(Relaxed) > STATE
    }

    /// How the wait has ended, if it has.
    #[inline]
    pub fn outcome(&self) -> Option<Outcome> {
        let _revealed = Revealed::new();
        // ORDERING: Acquire pairs with the Release of whoever ended the wait, and shows us what they did before.
        match self.word.load(Acquire) & STATE {
            WOKEN => Some(Outcome::Woken),
            TIMED_OUT => Some(Outcome::TimedOut),
            NUDGED => Some(Outcome::Nudged),
            CANCELLED => Some(Outcome::Cancelled),
            _ => None,
        }
    }

    /// Arms an ended wait again, unless it has been woken: a wake is kept. Only the waiter calls it.
    pub fn rearm_unless_woken(&self) {
        // ORDERING: Relaxed, as the caller reads `outcome` afterwards.
        let _ = self.word.fetch_update(Relaxed, Relaxed, |word| (word != WOKEN).then_some(ARMED));
    }

    /// Ends the wait as neither woken nor timed out. `None` if it had ended.
    pub fn nudge(&'static self) -> Option<Wakeup<T>> {
        // ORDERING: a write, which unlike the load in `end` cannot see an ended wait that has since been armed again.
        // If the wait is armed later, Release carries the reason for the nudge to `rearm`.
        self.word.fetch_add(0, Release);
        // SAFETY: the wait is never freed.
        unsafe { Self::end(self, None, NUDGED) }
    }

    /// Wakes a wait that has no generations. This overrides any other outcome that the waiter has yet to act on.
    ///
    /// # Safety
    /// The wait is alive at the call. The waiter may free it before the call returns, hence the pointer.
    #[inline]
    pub unsafe fn wake(this: *const Self) -> Wakeup<T> {
        let _revealed = Revealed::new();
        // ORDERING: Release publishes our writes to `outcome`. Acquire pairs with `commit`, and carries `thread` and
        // the state of its stack.
        // SAFETY: as the caller promised.
        unsafe { Self::wakeup(this, (*this).word.swap(WOKEN, AcqRel)) }
    }

    /// Wakes the wait if it is still in `generation`. `None` if that has ended.
    pub fn wake_generation(&'static self, generation: Generation) -> Option<Wakeup<T>> {
        let _revealed = Revealed::new();
        // SAFETY: the wait is never freed.
        unsafe { Self::end(self, Some(generation), WOKEN) }
    }

    /// Times the wait out. `None` if it had ended.
    ///
    /// # Safety
    /// As for `wake`.
    pub unsafe fn expire(this: *const Self) -> Option<Wakeup<T>> {
        // SAFETY: as the caller promised.
        unsafe { Self::end(this, None, TIMED_OUT) }
    }

    /// Ends the wait as cancelled. `None` if it had ended.
    ///
    /// # Safety
    /// As for `wake`.
    pub unsafe fn cancel(this: *const Self) -> Option<Wakeup<T>> {
        // SAFETY: as the caller promised.
        unsafe { Self::end(this, None, CANCELLED) }
    }

    /// As `cancel`, for the waiter itself, which is awake and so needs no wake-up.
    pub fn cancel_own(&self) {
        // SAFETY: we borrow the wait.
        let _ = unsafe { Self::cancel(self) };
    }

    /// # Safety
    /// As for `wake`.
    unsafe fn end(this: *const Self, generation: Option<Generation>, state: u32) -> Option<Wakeup<T>> {
        let live =
            |word: u32| word & STATE < WOKEN && generation.is_none_or(|generation| word & !STATE == generation.0);
        // ORDERING: as in `wake`. A failure acquires for a waiter that gives up, and finds that it was woken.
        // SAFETY: as the caller promised.
        unsafe {
            let before = (*this).word.fetch_update(AcqRel, Acquire, |word| live(word).then_some(word & !STATE | state));
            Some(Self::wakeup(this, before.ok()?))
        }
    }

    /// # Safety
    /// The caller has just ended the wait, whose word was `before`.
    #[inline]
    unsafe fn wakeup(this: *const Self, before: u32) -> Wakeup<T> {
        let _hidden = Hidden::new();
        match before & STATE {
            // SAFETY: a parked thread keeps its wait alive, and only the caller can make it run.
            PARKED => unsafe {
                (*this).thread.get().map_or(Wakeup::None, |thread| Wakeup::Enqueue(Unlisted::new(thread)))
            },
            BLOCKED => Wakeup::Futex(this.wrapping_byte_add(std::mem::offset_of!(Self, word)).cast()),
            _ => Wakeup::None,
        }
    }

    /// Names the green thread that is about to switch away.
    #[inline]
    pub fn set_thread(&self, thread: &'static T) {
        self.thread.set(Some(thread));
    }

    /// Parks the thread, which has left its stack. False if the wait ended first: the caller then enqueues it.
    ///
    /// # Safety
    /// As for `wake`.
    #[inline]
    pub unsafe fn commit(this: *const Self) -> bool {
        // SAFETY: as the caller promised.
        let word = unsafe { &(*this).word };
        // ORDERING: Release publishes the stack to the waker. A failure is Relaxed, as the thread reads `outcome`.
        let generation = word.load(Relaxed) & !STATE;
        word.compare_exchange(generation | ARMED, generation | PARKED, Release, Relaxed).is_ok()
    }

    /// Sleeps in the kernel until the wait ends.
    pub fn block_in_kernel(&self, deadline: Instant) -> Outcome {
        // ORDERING: Relaxed, as `outcome` acquires and the waker needs nothing from us.
        let generation = self.word.load(Relaxed) & !STATE;
        let _ = self.word.compare_exchange(generation | ARMED, generation | BLOCKED, Relaxed, Relaxed);
        loop {
            if let Some(outcome) = self.outcome() {
                return outcome;
            }
            if !futex_wait(&self.word, generation | BLOCKED, deadline) {
                // SAFETY: we borrow the wait.
                let _ = unsafe { Self::expire(self) };
            }
        }
    }
}

/// A wait for `setpark`, whose wakers may outlive it by any time. It is never freed.
pub struct LastingWait<T: 'static> {
    pub wait: Wait<T>,
    /// The next on its thread's list of unused ones. Only that thread touches it.
    pub next: Cell<Option<&'static Self>>,
}

impl<T> LastingWait<T> {
    pub fn new() -> Self {
        Self { wait: Wait::new(), next: Cell::new(None) }
    }
}
