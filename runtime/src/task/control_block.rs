//! What the runtime knows of one thread, green or not: xv6's `struct proc`.

use super::priority::Standing;
use super::timers::Timer;
use super::wait::{LastingWait, Wait};
use crate::activity::Activity;
use crate::facade::Cell;
use crate::guarded::Guarded;
use crate::list::{Links, List, Node};
use crate::machine::sanitizer::Fiber;
use crate::thread_id::{ThreadId, Title};
use std::panic::Location;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicU64};
use std::{fmt, ptr};

/// Priority levels. A lower number runs first.
pub const LEVELS: usize = 3;
pub const NORMAL: u8 = 1;

/// Names a thread in a lock word: its record's index, and how often that record has been reused. It is never zero,
/// and its low `FLAG_BITS` bits are. No two threads get the same one, even if the first ended holding a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner(pub u64);

impl Owner {
    /// How many low bits a lock may use for its own ends.
    pub const FLAG_BITS: u32 = 4;
    pub(super) const GENERATION: u64 = 1 << 32;

    pub(super) fn first(index: usize) -> Self {
        Self(Self::GENERATION | (index as u64) << Self::FLAG_BITS)
    }

    pub(super) fn index(self) -> usize {
        (self.0 as u32 >> Self::FLAG_BITS) as usize
    }
}

/// The code that a new thread runs: `run(data)`.
#[derive(Clone, Copy)]
pub struct Job {
    pub run: unsafe fn(*const ()),
    pub data: *const (),
}

/// A record is reused but never freed, so anyone may read its atomics at any time.
///
/// The plain std atomics here are hints or counts that carry no protocol, and are kept out of loom's way.
#[repr(C, align(64))]
pub struct Record {
    /// First, so that a thread's pointer to its record is also one to this.
    pub activity: Activity,
    /// Owned by the list that holds the record: a run queue, a batch of woken threads, or a free list.
    links: Links<Record>,
    /// The address of the run queue that holds the thread, or null. Written under that queue's guard.
    pub(super) queue: AtomicPtr<()>,
    /// The `Slot` of a green thread that has started. Written by the worker that starts it.
    pub(super) slot: AtomicPtr<()>,
    /// The `Cpu` that a green thread last ran on or was spawned to; null for an OS thread.
    pub(super) cpu: AtomicPtr<()>,
    /// The wait that the thread is switching away for. Written by the thread, read by its worker.
    pub(super) wait: Cell<*const Wait>,
    pub(super) owner: AtomicU64,
    /// Handles, plus one while the thread lives. Zero while the record is free.
    pub(super) references: AtomicU32,
    /// The thread's lane, under the guard of its run queue.
    pub(super) lane: Cell<u8>,
    /// The size of its stack, as a power of two. Written by the spawner.
    pub(super) stack_class: Cell<u8>,
    /// The priority level that it is scheduled at. Written under the guard of `standing`.
    pub(super) level: AtomicU8,
    /// Whether it is on a CPU. An OS thread always claims to be.
    pub(super) running: AtomicBool,

    /// The wait that it makes in a wait queue. It is here, where it is never freed, so that anyone may nudge it.
    pub queued: Wait,
    /// Written by the spawner, taken by the thread.
    pub(super) job: Cell<Option<Job>>,
    /// Written by the spawner, read by the worker that starts the thread.
    pub(super) fiber: std::cell::Cell<Fiber>,
    /// Woken when the thread has ended; `join` waits on it.
    pub exit: Wait,
    /// `Thread::unpark` wakes it, and `thread::park` arms it again: being woken is the token.
    pub token: Wait,
    pub(super) id: AtomicU64,
    /// Null, or a box that stays until the record is reused.
    pub(super) name: AtomicPtr<String>,

    pub(crate) standing: Guarded<Standing>,
    pub(super) timer: Timer,
    /// Its link while it is in a `Deferred`.
    pub(super) next_deferred: AtomicPtr<Record>,
    /// Null for an OS thread that setpark did not spawn.
    pub(super) spawned_at: AtomicPtr<Location<'static>>,
    /// The waits that `setpark` may use, at first only `own_wait`. Only the thread touches the list.
    pub unused_waits: Cell<Option<&'static LastingWait>>,
    own_wait: LastingWait,
}

const _: () = assert!(std::mem::offset_of!(Record, activity) == 0);

// SAFETY: each cell names its one writer or its lock above, and a run queue's guard orders each change of hands.
unsafe impl Sync for Record {}

impl Node for Record {
    #[inline(always)]
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Record {
    pub(super) fn new(index: usize) -> Self {
        Self {
            activity: Activity::default(),
            links: Links::default(),
            queue: AtomicPtr::new(ptr::null_mut()),
            slot: AtomicPtr::new(ptr::null_mut()),
            cpu: AtomicPtr::new(ptr::null_mut()),
            wait: Cell::new(ptr::null()),
            owner: AtomicU64::new(Owner::first(index).0),
            references: AtomicU32::new(0),
            lane: Cell::new(0),
            stack_class: Cell::new(0),
            level: AtomicU8::new(NORMAL),
            running: AtomicBool::new(false),
            queued: Wait::new(),
            job: Cell::new(None),
            fiber: Fiber::NONE.into(),
            exit: Wait::new(),
            token: Wait::new(),
            id: AtomicU64::new(0),
            name: AtomicPtr::new(ptr::null_mut()),
            standing: Guarded::new(Standing::new()),
            timer: Timer::new(),
            next_deferred: AtomicPtr::new(ptr::null_mut()),
            spawned_at: AtomicPtr::new(ptr::null_mut()),
            unused_waits: Cell::new(None),
            own_wait: LastingWait::new(),
        }
    }

    /// Finishes `new`, now that the record has its lasting address.
    pub(super) fn settle(&'static self) -> &'static Self {
        self.unused_waits.set(Some(&self.own_wait));
        self
    }

    // ORDERING: Relaxed for the next three. Whoever shared the record published the first two; the level is a hint.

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
    /// The caller holds one of the record's references for as long as it uses the name.
    pub unsafe fn name(&self) -> Option<&str> {
        // ORDERING: Acquire pairs with the Release in `set_name`.
        // SAFETY: a name is freed only when its record is reused.
        unsafe { self.name.load(Acquire).as_ref() }.map(String::as_str)
    }

    /// How reports name the thread. The name is quoted and escaped, so that it cannot pass for a line of the report.
    ///
    /// # Safety
    /// As for `name`.
    pub unsafe fn label(&self) -> impl fmt::Display {
        // SAFETY: as the caller promised.
        Title(ThreadId(self.id()), unsafe { self.name() })
    }
}

/// The sole right to put a record in a list. Whoever makes a thread, stops it, ends its wait or unlists it has this.
#[must_use = "a thread that is not queued never runs"]
pub struct Unlisted(&'static Record);

impl Unlisted {
    /// # Safety
    /// The record is in no list, its thread is not running, and nobody else will list or run it.
    #[inline(always)]
    pub unsafe fn new(record: &'static Record) -> Self {
        Self(record)
    }

    #[inline(always)]
    pub fn record(&self) -> &'static Record {
        self.0
    }
}

/// A list of records.
pub struct Threads(List<Record>);

impl Threads {
    pub const fn new() -> Self {
        Self(List::new())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record> {
        self.0.iter()
    }

    #[inline]
    pub fn push_back(&mut self, thread: Unlisted) {
        // SAFETY: the record is in no list, and is never freed.
        unsafe { self.0.push_back(thread.0) }
    }

    #[inline]
    pub fn push_front(&mut self, thread: Unlisted) {
        // SAFETY: as in `push_back`.
        unsafe { self.0.push_front(thread.0) }
    }

    /// # Safety
    /// The thread is in this list.
    #[inline]
    pub unsafe fn remove(&mut self, thread: &'static Record) -> Unlisted {
        // SAFETY: as the caller promised.
        unsafe { self.0.remove(thread) };
        Unlisted(thread)
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<Unlisted> {
        // SAFETY: only lasting records are pushed.
        self.0.pop_front().map(|thread| Unlisted(unsafe { thread.as_ref() }))
    }
}
