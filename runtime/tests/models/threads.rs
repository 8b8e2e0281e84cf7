//! `join`, `scope` and a thread's token. The shipped files are built here, around a stand-in for `thread::spawn`.

#[path = "../../src/api/thread/handle.rs"]
mod handle;
#[path = "../../src/api/thread/join.rs"]
mod join;
#[path = "../../src/api/thread/packet.rs"]
mod packet;
#[path = "../../src/api/thread/scope.rs"]
mod scope;

use crate::policy::Cause;
use crate::sched::modelled::{Identity, calls, check, turn_green};
use crate::sched::run_next_if_new;
use crate::sys::Cell;
use crate::sys::atomic::{AtomicBool, Ordering::Relaxed};
use crate::task::{Masked, Task, Wait};
use handle::Thread;
use join::Joinable;
use packet::{Packet, ScopeState, job_of};
use scope::scope;
use spawn::Builder;
use std::{io, sync::Arc, time::Duration};

mod spawn {
    pub struct Builder;

    pub fn expect_spawned<H>(spawned: std::io::Result<H>) -> H {
        spawned.unwrap()
    }
}

/// A model's tasks have no names and are never reused.
impl Task {
    fn retain(&self) {}
    unsafe fn set_name(&self, _: Option<String>) {}
}

impl Builder {
    fn new() -> Self {
        Self
    }

    /// # Safety
    /// All that `f` and its result borrow outlives the thread's use of them.
    unsafe fn start<'a, T: 'a>(
        self,
        _engine: Option<()>,
        scope: Option<&Arc<ScopeState>>,
        f: impl FnOnce() -> T + 'a,
    ) -> io::Result<Joinable<'a, T>> {
        let (packet, identity) = (Packet::new(f, scope.cloned()), Identity::unused());
        // SAFETY: as the caller promised.
        let job = unsafe { job_of(packet.clone()) };
        scope.inspect(|scope| scope.enter());
        // SAFETY: the job runs once, and the wait is in a task. This is `thread_main` without its stack.
        identity.spawn(move || unsafe {
            job.run();
            calls::deliver(&Masked::new(), Wait::wake(&identity.0.exit), Cause::Woken);
        });
        Ok(Joinable { thread: Thread { task: identity.0 }, packet, native: None })
    }
}

/// A cell that the threads of a scope may borrow. loom checks that they take turns.
#[derive(Default)]
struct Borrowed(Cell<u32>);

// SAFETY: a model runs on one OS thread.
unsafe impl Sync for Borrowed {}

impl Borrowed {
    fn add(&self) -> u32 {
        self.0.replace(self.0.get() + 1) + 1
    }
}

fn as_both_kinds(preemptions: usize, model: fn()) {
    check(preemptions, model);
    check(preemptions, move || {
        turn_green();
        model();
    });
}

#[test]
fn join_returns_the_result_and_all_that_the_thread_wrote() {
    as_both_kinds(4, || {
        let count = Borrowed::default();
        // SAFETY: the thread is joined before the count is dropped.
        let thread = unsafe { Builder.start(None, None, || count.add()) }.unwrap();
        assert_eq!((thread.join().unwrap(), count.add()), (1, 2));
    });
}

#[test]
fn a_scope_sees_the_writes_of_threads_that_nobody_joined() {
    as_both_kinds(2, || {
        let counts = [Borrowed::default(), Borrowed::default()];
        scope(|scope| {
            scope.spawn(|| {
                scope.spawn(|| counts[1].add());
                counts[0].add()
            });
        });
        assert_eq!(counts.each_ref().map(Borrowed::add), [2, 2]);
    });
}

#[test]
fn a_scope_outlasts_the_drop_of_a_result_that_borrows_from_it() {
    struct AddsOnDrop<'a>(&'a Borrowed);
    impl Drop for AddsOnDrop<'_> {
        fn drop(&mut self) {
            self.0.add();
        }
    }
    as_both_kinds(3, || {
        let count = Borrowed::default();
        scope(|scope| drop(scope.spawn(|| AddsOnDrop(&count))));
        assert_eq!(count.add(), 2);
    });
}

#[test]
fn a_token_that_races_with_a_timeout_ends_that_park_or_the_next() {
    as_both_kinds(3, || {
        let (me, sent) = (handle::current(), Arc::new(AtomicBool::new(false)));
        let flag = sent.clone();
        let waker = loom::thread::spawn(move || {
            // ORDERING: Relaxed, as std promises that the token carries it.
            flag.store(true, Relaxed);
            me.unpark();
        });
        handle::park_timeout(Duration::from_secs(1));
        if !sent.load(Relaxed) {
            handle::park();
            assert!(sent.load(Relaxed));
        }
        waker.join().unwrap();
    });
}
