//! What the runtime knows of one thread, green or not: its *task*, which is xv6's `struct proc`.

use super::account::Account;
use super::activity::Activity;
use super::deferred::Deferred;
use super::id::{AtomicCpuId, Owner, ThreadId, Title};
use super::life_cycle::LifeCycle;
use super::list::{Links, Node};
use super::lock_order::Rank;
use super::mask::Masked;
use super::priority::{Inheritance, NORMAL};
use super::spin_lock::{SpinLock, SpinLockGuard};
use super::wait::LastingWait;
use super::{list, wait};
use crate::sys::sanitizer::Fiber;
use crate::sys::{Cell, Instant, Stack};
use std::panic::Location;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU8, AtomicU32, AtomicU64};
use std::{fmt, ptr, sync::Arc};

pub type Wait = wait::Wait<Task>;
pub type Wakeup = wait::Wakeup<Task>;
pub type Unlisted = list::Unlisted<Task>;
pub type TaskList = list::SafeList<Task>;

/// The code that a new thread runs. It shares one allocation with the thread's result.
pub trait Job {
    /// # Safety
    /// It is called once.
    unsafe fn run(self: Arc<Self>);
}

/// A task's place in a heap of timers, under the lock of that heap's wheel.
pub struct Timer {
    pub deadline: Cell<Instant>,
    /// Null unless the timer is in a heap.
    pub wait: Cell<*const Wait>,
    pub first_child: Cell<Option<&'static Task>>,
    pub next_sibling: Cell<Option<&'static Task>>,
    /// The sibling before, or for a first child the parent.
    pub previous: Cell<Option<&'static Task>>,
}

/// A task is reused but never freed, so anyone may read its atomics at any time. A *stranger*, who holds no reference
/// to it, touches nothing else except through `inheritance_of`: the task may be cold, as `table` explains.
///
/// The fields that a switch touches come first, and share two cache lines. The atomics that are std's hold hints or
/// counts that carry no protocol, and are kept out of loom's way.
#[repr(C, align(64))]
pub struct Task {
    pub activity: Activity,
    /// Owned by the list that holds the task: a run queue, a batch of woken threads, or a free list.
    links: Links<Task>,
    /// The CPU whose run queue holds the thread. Written under that queue's lock.
    pub queued_on: AtomicCpuId,
    /// The CPU that a green thread last ran on or was spawned to. An OS thread has none.
    pub cpu: AtomicCpuId,
    /// The stack of a green thread that has started, or null. Written by the worker that starts it.
    pub stack: AtomicPtr<Stack>,
    /// The wait that the thread is switching away for. Written by the thread, read by its worker.
    pub wait: Cell<*const Wait>,
    pub(super) owner: AtomicU64,
    /// Handles, plus one while the thread lives. Zero while the task is free.
    pub references: AtomicU32,
    /// The size of its stack, as a power of two. Written by the spawner.
    pub stack_class: Cell<u8>,
    /// The priority level that it is scheduled at. Written under the lock of `inheritance`.
    pub level: AtomicU8,
    pub state: LifeCycle,
    /// The kernel's id of the thread that runs it, or last did.
    pub kernel_thread: AtomicI32,
    /// It belongs to whoever has the task: its worker, its run queue, or the holder of its `Unlisted`.
    pub account: Account,

    /// The wait that it makes in a wait queue. It is here, where it is never freed, so that anyone may nudge it.
    pub queued: Wait,
    /// Written by the spawner, taken by the thread.
    pub job: std::cell::Cell<Option<Arc<dyn Job>>>,
    /// Written by the spawner, read by the worker that starts the thread.
    pub fiber: std::cell::Cell<Fiber>,
    /// Woken when the thread has ended; `join` waits on it.
    pub exit: Wait,
    /// `Thread::unpark` wakes it, and `thread::park` arms it again: being woken is the token.
    pub token: Wait,
    pub(crate) id: AtomicU64,
    /// Null, or a box that stays until the task is reused.
    pub(crate) name: AtomicPtr<String>,

    pub inheritance: SpinLock<Inheritance>,
    pub timer: Timer,
    /// Used when a signal handler has woken the thread and cannot queue it.
    pub deferred: Deferred<Task>,
    /// Null for an OS thread that setpark did not spawn.
    pub spawned_at: AtomicPtr<Location<'static>>,
    /// The waits that `setpark` may use, at first only `own_wait`. Only the thread touches the list.
    pub unused_waits: Cell<Option<&'static LastingWait<Task>>>,
    own_wait: LastingWait<Task>,
}

// SAFETY: each cell names its one writer or its lock above, and a run queue's lock orders each change of hands.
unsafe impl Sync for Task {}

impl Node for Task {
    #[inline(always)]
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Task {
    pub fn new(index: usize) -> Self {
        let link = || Cell::new(None);
        let (deadline, wait) = (Cell::new(Instant::NEVER), Cell::new(ptr::null()));
        Self {
            activity: Activity::default(),
            links: Links::default(),
            queued_on: AtomicCpuId::default(),
            cpu: AtomicCpuId::default(),
            stack: AtomicPtr::default(),
            wait: Cell::new(ptr::null()),
            owner: AtomicU64::new(Owner::first(index).0),
            references: AtomicU32::new(0),
            account: Account::default(),
            stack_class: Cell::new(0),
            level: AtomicU8::new(NORMAL),
            state: LifeCycle::new(),
            kernel_thread: AtomicI32::new(0),
            queued: Wait::new(),
            job: None.into(),
            fiber: Fiber::NONE.into(),
            exit: Wait::new(),
            token: Wait::new(),
            id: AtomicU64::new(0),
            name: AtomicPtr::default(),
            inheritance: SpinLock::new(Rank::Inheritance, Inheritance::new()),
            timer: Timer { deadline, wait, first_child: link(), next_sibling: link(), previous: link() },
            deferred: Deferred::new(),
            spawned_at: AtomicPtr::default(),
            unused_waits: Cell::new(None),
            own_wait: LastingWait::new(),
        }
    }

    /// Finishes `new`, now that the task has its lasting address.
    pub fn settle(&'static self) -> &'static Self {
        self.unused_waits.set(Some(&self.own_wait));
        self
    }

    /// Takes a free task's owner word. Once this returns, no stranger is looking at `inheritance`, and none will.
    pub(super) fn disown(&self, masked: &Masked) -> Owner {
        // ORDERING: Release, as in `TaskCache::put`.
        self.inheritance.with(masked, |_| Owner(self.owner.swap(0, Release)))
    }

    /// Makes a cold task a free one again. Any part of it may be zeroes, which suit the fields that are not named here.
    ///
    /// # Safety
    /// The task is cold, and is the caller's. It had `owner` and `name` before.
    pub(super) unsafe fn revive(&'static self, owner: Owner, name: *mut String) -> &'static Self {
        // SAFETY: a stranger touches none of these while the owner word is zero.
        unsafe {
            self.job.as_ptr().write(None);
            self.deferred.overwrite();
            self.inheritance.overwrite(Inheritance::new());
        }
        self.level.store(NORMAL, Relaxed);
        self.name.store(name, Relaxed);
        // ORDERING: Release pairs with the Acquire in `inheritance_of`.
        self.owner.store(owner.0, Release);
        self.settle()
    }

    /// Whether a thread of this task has called `setpark`. An `Unparker` may then use `own_wait` at any later time.
    pub(super) fn has_lent_a_wait(&self) -> bool {
        self.own_wait.wait.has_generations()
    }

    /// Locks `inheritance`, if the task is that of the thread that `owner` names. The thread may have ended.
    #[inline]
    pub fn inheritance_of<'a>(&'a self, masked: &'a Masked, owner: Owner) -> Option<SpinLockGuard<'a, Inheritance>> {
        // ORDERING: see `revive`.
        (owner.0 != 0).then(|| self.inheritance.lock(masked)).filter(|_| self.owner.load(Acquire) == owner.0)
    }

    // ORDERING: Relaxed for the next three. Whoever shared the task published the first two; the level is a hint.

    #[inline]
    pub fn owner(&self) -> Owner {
        Owner(self.owner.load(Relaxed))
    }

    #[inline]
    pub fn id(&self) -> u64 {
        self.id.load(Relaxed)
    }

    #[inline]
    pub fn level(&self) -> u8 {
        self.level.load(Relaxed)
    }

    /// # Safety
    /// The caller holds one of the task's references for as long as it uses the name.
    pub unsafe fn name(&self) -> Option<&str> {
        // ORDERING: Acquire pairs with the Release in `set_name`.
        // SAFETY: a name is freed only when its task is reused.
        unsafe { self.name.load(Acquire).as_ref() }.map(String::as_str)
    }

    /// How reports name the thread. The name is quoted and escaped, so that it cannot pass for a line of the report.
    ///
    /// # Safety
    /// As for `name`.
    pub unsafe fn label(&self) -> impl fmt::Display {
        // SAFETY: as the caller promised.
        Title(ThreadId::new(self.id()), unsafe { self.name() })
    }
}
