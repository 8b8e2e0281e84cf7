//! Races that ThreadSanitizer must report, though the two threads share one CPU and all the runtime's machinery.
//!
//! One thread writes, does something that is its own affair, and stops. The other then does the same thing, and
//! writes. If that leaves a trace in the runtime which TSan takes for an order between them, the race goes unseen.

mod support;

use setpark::net::UdpSocket;
use setpark::sync::{Condvar, Mutex, RwLock, mpsc};
use setpark::thread::{self, Priority};
use setpark::{Clock, Runtime, park};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use support::MS;

fn race_around(affair: fn()) {
    static mut SHARED: u64 = 0;
    static FIRST_IS_DETACHED: AtomicBool = AtomicBool::new(false);
    static FIRST_IS_DONE: AtomicBool = AtomicBool::new(false);
    // SAFETY: none: this is the race. It runs only under TSan, in a process of its own.
    let write = || unsafe { *black_box(&raw mut SHARED) += 1 };
    let mut child = support::child_test(|| {
        Runtime::builder().cpus(1).time_slice(MS).clock(Clock::Wall).build().unwrap().run(|| {
            // What is set up on first use does order its users.
            affair();
            drop(thread::spawn(move || {
                // A handle that outlived this thread would drop its result, and that does order the two.
                await_unordered(&FIRST_IS_DETACHED);
                write();
                affair();
                FIRST_IS_DONE.store(true, Relaxed);
            }));
            FIRST_IS_DETACHED.store(true, Relaxed);
            await_unordered(&FIRST_IS_DONE);
            // On the first one's stack and record, as a rule.
            thread::spawn(move || (affair(), write())).join().unwrap();
        });
    });
    let report = support::text(
        &support::output_of(child.arg("--ignored").env("TSAN_OPTIONS", "symbolize=0 history_size=7")).stderr,
    );
    assert_eq!(report.matches("WARNING: ThreadSanitizer: data race").count(), 1, "{report}");
}

/// Waits for `flag`, without coming after whoever set it.
fn await_unordered(flag: &AtomicBool) {
    while !flag.load(Relaxed) {
        thread::yield_now();
    }
}

/// Runs `other` in a child thread, and `own` here.
fn beside(own: impl FnOnce(), other: impl FnOnce() + Send) {
    thread::scope(|scope| {
        scope.spawn(other);
        own();
    });
}

macro_rules! races {
    ($($name:ident: $affair:expr;)*) => {$(
        #[test]
        #[ignore = "needs ThreadSanitizer: scripts/tsan runs it"]
        fn $name() {
            race_around(|| $affair);
        }
    )*};
}

races! {
    across_an_exit_and_a_spawn: ();
    across_a_yield: thread::yield_now();
    across_a_sleep: thread::sleep(MS);
    across_a_routed_sleep: std::thread::sleep(MS);
    across_a_join: thread::spawn(|| ()).join().unwrap();
    across_a_named_thread: thread::Builder::new().name("child".into()).spawn(|| ()).unwrap().join().unwrap();
    across_a_scope: beside(|| (), || ());
    across_a_change_of_priority: _ = [Priority::High, Priority::Normal].map(|level| thread::current().set_priority(level));
    across_a_preemption: {
        let other_has_run = AtomicBool::new(false);
        // In few and large steps, as TSan drops a race whose first half has left its history.
        let compute = || while !other_has_run.load(Relaxed) { black_box(vec![1u8; 1 << 16]); };
        beside(compute, || other_has_run.store(true, Relaxed));
    };
    across_a_park: {
        let me = thread::current();
        beside(thread::park, || me.unpark());
    };
    across_a_setpark: {
        let (parker, unparker) = park::setpark();
        beside(|| parker.park(), || _ = unparker.unpark());
    };
    across_another_mutex: {
        let mutex = Box::new(Mutex::new(()));
        let guard = mutex.lock().unwrap();
        beside(|| (thread::sleep(MS), drop(guard)).0, || drop(mutex.lock()));
    };
    across_another_rw_lock: {
        let lock = Box::new(RwLock::new(()));
        let guard = lock.write().unwrap();
        beside(|| (thread::sleep(MS), drop(guard)).0, || drop(lock.read()));
    };
    across_another_condvar: {
        let (mutex, condvar) = (Box::new(Mutex::new(())), Box::new(Condvar::new()));
        drop(condvar.wait_timeout(mutex.lock().unwrap(), MS));
    };
    across_another_channel: {
        let (sender, receiver) = mpsc::sync_channel(0);
        beside(|| receiver.recv().unwrap(), || sender.send(()).unwrap());
    };
    across_a_wait_for_a_socket: {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(MS)).unwrap();
        socket.recv(&mut [0]).unwrap_err();
        // Sockets that have the same number share a wait queue, and its guard does order their waiters.
        std::mem::forget(socket);
    };
}
