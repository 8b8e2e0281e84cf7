//! What a thread says about itself for a dump: where it has stopped, and what it waits for.
//!
//! Only the thread writes this, with plain stores, and it never waits for a reader. The phase word is a sequence lock.
//!
//! Invariant: a reader that finds the same stopped phase word before and after it looks has seen the registers and the
//! stack of one stop. The word counts stops, and the thread changes it on resuming, before it returns from any frame.

use crate::sys::arch::Registers;
use std::panic::Location;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, fence};

/// The low bits of the phase word. The rest count the stops.
pub const PHASE_MASK: u32 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The task still has the name of its last thread, which is about to be freed.
    Unnamed,
    /// Anything but the others: new, running or ended.
    Going,
    Yielded,
    Preempted,
    Parked,
    /// It waits in the kernel, as an OS thread or a masked one does.
    Blocked,
}

/// What a thread waits for.
// List a new variant in `ALL` too, or dumps will not name its waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Reason {
    /// A `Mutex`.
    Mutex = 1,
    /// An `RwLock`.
    RwLock,
    /// A `Condvar`.
    Condvar,
    /// A permit of a `Semaphore`.
    Semaphore,
    /// The other threads at a `Barrier`.
    Barrier,
    /// Room in a channel.
    Send,
    /// A message from a channel.
    Receive,
    /// The end of another thread.
    Join,
    /// The end of a scope's threads.
    Scope,
    /// The end of a sleep.
    Sleep,
    /// An unpark, after `thread::park` or `setpark`.
    Unpark,
    /// A wake through a `WaitQueue`.
    WaitQueue,
    /// A futex: a lock or a channel of std, parking_lot or crossbeam.
    Futex,
    /// A socket.
    Socket,
    /// A C library's mutex, rwlock or condition variable.
    PthreadLock,
}

impl Reason {
    /// In the order of their numbers.
    pub(crate) const ALL: [Self; 15] = {
        use Reason::*;
        [
            Mutex,
            RwLock,
            Condvar,
            Semaphore,
            Barrier,
            Send,
            Receive,
            Join,
            Scope,
            Sleep,
            Unpark,
            WaitQueue,
            Futex,
            Socket,
            PthreadLock,
        ]
    };

    /// What reports call it.
    #[doc(hidden)]
    pub fn word(self) -> &'static str {
        match self {
            Self::Mutex => "Mutex",
            Self::RwLock => "RwLock",
            Self::Condvar => "Condvar",
            Self::Semaphore => "Semaphore",
            Self::Barrier => "Barrier",
            Self::Send => "send",
            Self::Receive => "receive",
            Self::Join => "join",
            Self::Scope => "scope",
            Self::Sleep => "sleep",
            Self::Unpark => "unpark",
            Self::WaitQueue => "WaitQueue",
            Self::Futex => "futex",
            Self::Socket => "socket",
            Self::PthreadLock => "pthread lock",
        }
    }
}

/// A wait, as its thread describes it.
#[derive(Clone, Copy)]
pub struct Note {
    pub reason: Reason,
    /// The address of what it waits on, the id of the thread that it joins, a descriptor, or zero.
    pub object: u64,
    /// `None` for a wait on a socket, or one that came through libc.
    pub place: Option<&'static Location<'static>>,
}

/// One look at the phase word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sighting(u32);

impl Sighting {
    pub fn phase(self) -> Phase {
        use Phase::*;
        [Unnamed, Going, Yielded, Preempted, Parked, Blocked][(self.0 & PHASE_MASK) as usize]
    }
}

/// These are std's atomics under loom too: no protocol depends on them.
///
/// ORDERING: Relaxed but for the phase word, which carries the rest.
#[derive(Default)]
pub struct Activity {
    pub(crate) phase: AtomicU32,
    /// The number of a `Reason`, or zero.
    pub(crate) reason: AtomicU8,
    /// The program counter, stack pointer and frame pointer at the last stop.
    pub(crate) registers: [AtomicUsize; 3],
    pub(crate) object: AtomicU64,
    place: AtomicPtr<Location<'static>>,
}

impl Activity {
    /// For a task that is being reused.
    #[inline]
    pub fn reset(&self) {
        self.phase.store(Phase::Unnamed as u32, Relaxed);
    }

    /// Shows the thread to dumps, now that it has its name.
    #[inline]
    pub fn begin(&self) {
        // ORDERING: Release pairs with the Acquire in `sight`, and carries the name.
        self.phase.store(Phase::Going as u32, Release);
    }

    /// Calls `stop`, during which the caller's frames stay as they are. Signal-safe.
    #[inline(always)]
    pub fn stopped<R>(&self, phase: Phase, registers: Registers, stop: impl FnOnce() -> R) -> R {
        self.registers[0].store(registers.pc, Relaxed);
        self.registers[1].store(registers.sp, Relaxed);
        self.registers[2].store(registers.fp, Relaxed);
        let count = (self.phase.load(Relaxed) | PHASE_MASK).wrapping_add(1);
        // ORDERING: Release pairs with the Acquire in `sight`, and carries the registers, the note and the stack.
        self.phase.store(count | phase as u32, Release);
        let result = stop();
        self.phase.store(count | Phase::Going as u32, Relaxed);
        // ORDERING: with the fence in `is_still`, a reader that has seen any later write of ours sees this store too.
        fence(Release);
        result
    }

    /// Describes the waits that the thread makes until the result is dropped, unless an outer call has done so.
    #[inline(always)]
    pub fn describe(&self, note: Note) -> Waiting<'_> {
        let outer = self.reason.load(Relaxed);
        if outer == 0 {
            self.reason.store(note.reason as u8, Relaxed);
            self.object.store(note.object, Relaxed);
            self.place.store(note.place.map_or(ptr::null(), ptr::from_ref).cast_mut(), Relaxed);
        }
        Waiting { activity: self, outer }
    }

    pub fn sight(&self) -> Sighting {
        // ORDERING: see `begin` and `stopped`.
        Sighting(self.phase.load(Acquire))
    }

    /// Whether all that the caller has read since `sighting` was from one phase.
    pub fn is_still(&self, sighting: Sighting) -> bool {
        // ORDERING: see `stopped`.
        fence(Acquire);
        self.phase.load(Relaxed) == sighting.0
    }

    pub fn registers(&self) -> Registers {
        let [pc, sp, fp] = self.registers.each_ref().map(|register| register.load(Relaxed));
        Registers { pc, sp, fp }
    }

    pub fn reason(&self) -> Option<Reason> {
        Reason::ALL.get(usize::from(self.reason.load(Relaxed)).checked_sub(1)?).copied()
    }

    pub fn note(&self) -> Option<Note> {
        // SAFETY: only `describe` stores an address, which is null or that of a static.
        let place = unsafe { self.place.load(Relaxed).as_ref() };
        Some(Note { reason: self.reason()?, object: self.object.load(Relaxed), place })
    }
}

/// While it lasts, a dump shows its note.
#[must_use = "the note is withdrawn at once if this is dropped"]
pub struct Waiting<'a> {
    activity: &'a Activity,
    outer: u8,
}

impl Drop for Waiting<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.activity.reason.store(self.outer, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reason_is_listed_at_its_number() {
        assert!(Reason::ALL.iter().zip(1..).all(|(&reason, number)| reason as u8 == number));
    }

    #[test]
    fn a_second_stop_is_told_from_the_first() {
        let activity = Activity::default();
        activity.begin();
        let first = activity.stopped(Phase::Parked, Registers::default(), || activity.sight());
        assert!(!activity.is_still(first));
        activity.stopped(Phase::Parked, Registers::default(), || {
            assert_eq!(activity.sight().phase(), first.phase());
            assert!(!activity.is_still(first) && activity.is_still(activity.sight()));
        });
    }
}
