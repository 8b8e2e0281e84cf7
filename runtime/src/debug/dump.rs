//! Taking a thread dump. No thread is stopped for it: each is inspected in turn, and again if it moved meanwhile.

use super::descriptor::Descriptor;
use super::unwind::{UNKNOWN, Unwinder};
use crate::sched::{self, census, census::Member};
use crate::sys::{Asleep, arch};
use crate::task::{Current, Masked, Phase, Priority, Reason, ThreadId};
use std::collections::HashSet;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::{Arc, atomic::fence};
use std::{os::fd::RawFd, panic::Location, ptr};

/// How many times a thread is inspected. One that moves during each of them is reported as running.
const ATTEMPTS: usize = 3;

/// What a thread was doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// It waits for its first turn on a CPU.
    New,
    /// It has a kernel thread, which is not asleep.
    Running,
    /// It has yielded or been woken, and waits for a CPU.
    Runnable,
    /// It has lost its CPU, and waits for another turn.
    Preempted,
    /// It sleeps, and holds no kernel thread.
    Parked,
    /// It sleeps in the kernel and holds a kernel thread: in a system call, or on one of setpark's waits.
    Blocked,
}

/// What a sleeping thread waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitInfo {
    /// The kind of wait.
    pub reason: Reason,
    /// The call that waits. It is not known for a descriptor, or for a wait that reaches setpark through libc.
    pub place: Option<&'static Location<'static>>,
    /// Where the lock was made, for a `Mutex` or an `RwLock`.
    pub made_at: Option<&'static Location<'static>>,
    /// The thread that holds the lock, unless readers do; or the thread that is being joined. It may have ended.
    pub holder: Option<ThreadId>,
    /// The lock's holder has ended without releasing it. `holder` is `None` if its task has been reused since.
    pub(super) abandoned: bool,
    /// As in `Note`.
    pub(super) object: u64,
    /// What `object` was, if it is a descriptor.
    pub(super) descriptor: Option<Descriptor>,
}

impl WaitInfo {
    /// The descriptor that the thread waits for. For `poll` and `select` it is the first of the set.
    pub fn descriptor(&self) -> Option<RawFd> {
        self.descriptor.as_ref().map(|_| self.object as RawFd)
    }
}

/// One thread of a [`Dump`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ThreadInfo {
    /// Its id.
    pub id: ThreadId,
    /// Its name.
    pub name: Option<String>,
    /// The priority that it was given.
    pub priority: Priority,
    /// The higher one that a waiter has lent it.
    pub inherited_priority: Option<Priority>,
    /// What it was doing.
    pub state: State,
    /// The CPU that it runs on, last ran on or was spawned to. An OS thread has none.
    pub cpu: Option<usize>,
    /// Where it was spawned, if setpark did that.
    pub spawned_at: Option<&'static Location<'static>>,
    /// What it waits for, if it is parked, or blocked on one of setpark's waits.
    pub waits_for: Option<WaitInfo>,
    /// The number of the system call that it is blocked in, unless that is one of setpark's waits.
    pub system_call: Option<u32>,
    /// Its backtrace. Threads with equal backtraces share one allocation.
    pub(super) frames: Arc<[usize]>,
}

impl ThreadInfo {
    /// An address inside each call on its stack: the innermost 128, from the inside out.
    ///
    /// It is empty for a new thread, and for a running one other than the caller of [`dump`].
    pub fn backtrace(&self) -> &[usize] {
        &self.frames
    }
}

/// Every thread, as [`dump`] found it.
///
/// It displays similar threads in groups. `{:#}` lists every thread of each group, and shows the frames of setpark
/// and std too. The first display of a backtrace reads the program's symbols, which takes a moment.
#[derive(Clone, Debug)]
pub struct Dump {
    pub(super) threads: Vec<ThreadInfo>,
    /// The kernel's error, if it refused to copy stacks. There are then no backtraces.
    pub(super) refusal: Option<String>,
}

impl Dump {
    /// The threads, in the order of their ids.
    pub fn threads(&self) -> &[ThreadInfo] {
        &self.threads
    }

    /// The thread with this id, if it was alive.
    pub fn thread(&self, id: ThreadId) -> Option<&ThreadInfo> {
        self.threads.get(self.threads.binary_search_by_key(&id.number(), |thread| thread.id.number()).ok()?)
    }
}

/// Describes every green thread of the process, and every OS thread that has used one of setpark's locks or waits.
///
/// It waits for no thread, so it works on a deadlocked program, from any thread. The others go on meanwhile: each is
/// described at one moment, but not all at the same one.
///
/// ```
/// use setpark::debug::{self, State};
/// use setpark::thread;
///
/// let sleeper = thread::Builder::new().name("sleeper".into()).spawn(thread::park)?;
/// while debug::dump().thread(sleeper.thread().id()).unwrap().state != State::Parked {
///     thread::yield_now();
/// }
/// assert!(debug::dump().to_string().contains("\"sleeper\""));
/// # Ok::<(), std::io::Error>(())
/// ```
#[inline(never)]
#[must_use]
pub fn dump() -> Dump {
    let mut inspector = Inspector { unwinder: Unwinder::new(), frames: Vec::new(), stacks: HashSet::new() };
    inspector.unwinder.walk(arch::Registers::here(), false, &mut inspector.frames);
    let own_frames = inspector.share_frames();
    let mut threads = Vec::new();
    for member in census::members() {
        let mut thread = inspector.inspect(&member);
        if Current::task().is_some_and(|caller| ptr::eq(caller, member.task())) {
            thread.frames = Arc::clone(&own_frames);
        }
        threads.push(thread);
    }
    threads.sort_unstable_by_key(|thread| thread.id.number());
    Dump { threads, refusal: inspector.unwinder.refusal().map(|error| error.to_string()) }
}

/// What one attempt found a thread doing.
struct Finding {
    state: State,
    waits_for: Option<WaitInfo>,
    system_call: Option<u32>,
}

impl From<State> for Finding {
    fn from(state: State) -> Self {
        Self { state, waits_for: None, system_call: None }
    }
}

struct Inspector {
    unwinder: Unwinder,
    /// The backtrace of the thread that is being inspected.
    frames: Vec<usize>,
    /// Every distinct backtrace so far.
    stacks: HashSet<Arc<[usize]>>,
}

impl Inspector {
    fn share_frames(&mut self) -> Arc<[usize]> {
        self.stacks.get(&self.frames[..]).cloned().unwrap_or_else(|| {
            let frames = Arc::from(&self.frames[..]);
            self.stacks.insert(Arc::clone(&frames));
            frames
        })
    }

    fn inspect(&mut self, member: &Member) -> ThreadInfo {
        let finding = (0..ATTEMPTS).find_map(|_| self.try_inspect(member));
        let Finding { state, waits_for, system_call } = finding.unwrap_or(State::Running.into());
        if matches!(state, State::New | State::Running) {
            self.frames.clear();
        }
        let task = member.task();
        let [priority, effective] = [task.base_level(&Masked::new()), task.level()].map(Priority::of_level);
        ThreadInfo {
            id: ThreadId::new(task.id()),
            name: member.name().map(String::from),
            priority,
            inherited_priority: (effective > priority).then_some(effective),
            state,
            cpu: member.cpu(),
            spawned_at: member.spawned_at(),
            waits_for,
            system_call,
            frames: self.share_frames(),
        }
    }

    /// Leaves the backtrace in `frames`. `None` if the thread has stopped or resumed meanwhile.
    fn try_inspect(&mut self, member: &Member) -> Option<Finding> {
        let activity = &member.task().activity;
        let sighting = activity.sight();
        let state = match sighting.phase() {
            Phase::Unnamed | Phase::Going if member.is_new() => return Some(State::New.into()),
            Phase::Unnamed | Phase::Going => return self.ask_kernel(member).filter(|_| activity.is_still(sighting)),
            Phase::Parked if !member.is_queued() => State::Parked,
            Phase::Parked | Phase::Yielded => State::Runnable,
            Phase::Preempted => State::Preempted,
            Phase::Blocked => State::Blocked,
        };
        let waits_for = matches!(state, State::Parked | State::Blocked).then(|| wait_of(member)).flatten();
        self.unwinder.walk(activity.registers(), state == State::Preempted, &mut self.frames);
        activity.is_still(sighting).then_some(Finding { waits_for, ..state.into() })
    }

    /// As `try_inspect`, for a thread that has a kernel thread, which may be asleep in a call that setpark never saw.
    fn ask_kernel(&mut self, member: &Member) -> Option<Finding> {
        // ORDERING: Relaxed, as it is read again below, after calls into the kernel.
        let tid = || member.task().kernel_thread.load(Relaxed);
        let first_tid = tid();
        let Some(asleep) = Asleep::of(first_tid) else { return Some(State::Running.into()) };
        self.unwinder.walk(arch::Registers { pc: asleep.pc, sp: asleep.sp, fp: UNKNOWN }, false, &mut self.frames);
        // A thread that has exited has not stopped, but its worker may have gone to sleep for want of work.
        let is_its_sleep = asleep.is_still() && member.is_running() && tid() == first_tid;
        is_its_sleep.then_some(Finding { system_call: asleep.system_call, ..State::Blocked.into() })
    }
}

fn wait_of(member: &Member) -> Option<WaitInfo> {
    let note = member.task().activity.note()?;
    let (reason, object) = (note.reason, note.object);
    let descriptor = (reason == Reason::Socket).then(|| Descriptor::of(object as RawFd));
    let (place, abandoned) = (note.place, false);
    let mut wait = WaitInfo { reason, place, made_at: None, holder: None, abandoned, object, descriptor };
    if reason == Reason::Join {
        wait.holder = Some(ThreadId::new(object));
    }
    let wanted = member.task().wanted(&Masked::new());
    if let Some((want, owner)) = wanted {
        wait.made_at = Some(want.made_at);
        // The task may be reused while we read its id, so we check afterwards that it is still the owner's.
        let id_of = |owner| {
            let id = sched::find(owner)?.id();
            // ORDERING: pairs with the Release store of the id in `TaskCache::take`. If we read a later thread's id, we
            // now see that the task has a new owner.
            fence(Acquire);
            sched::find(owner).map(|_| id)
        };
        wait.holder = owner.and_then(id_of).map(ThreadId::new);
        // The holder may have unlocked and then ended since we looked, so we check that the lock still names it.
        let still_holds = || member.task().wanted(&Masked::new()).is_some_and(|(_, now)| now == owner);
        wait.abandoned = owner.is_some_and(census::has_ended) && still_holds();
    }
    Some(wait)
}
