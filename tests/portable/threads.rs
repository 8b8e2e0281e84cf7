//! Spawning, joining, sleeping and parking.

use crate::{run, support::*};
use setpark::sync::{Mutex, MutexGuard};
use setpark::{park, thread};
use std::cell::RefCell;
use std::time::{Duration, Instant};

#[test]
fn a_join_gives_the_result_or_the_panic() {
    run(|| {
        let named = thread::Builder::new().name("seven".into()).spawn(|| thread::current().name().map(String::from));
        assert_eq!(named.unwrap().join().unwrap().as_deref(), Some("seven"));
        let failed = thread::spawn(|| std::panic::resume_unwind(Box::new("planned")));
        assert_eq!(message_of(&*failed.join().map(drop::<()>).unwrap_err()), "planned");
    });
}

#[test]
fn scoped_threads_borrow_and_have_ids_of_their_own() {
    run(|| {
        let mut ids = [None; 50];
        thread::scope(|scope| ids.iter_mut().for_each(|id| _ = scope.spawn(|| *id = Some(thread::current().id()))));
        assert_eq!(ids.map(Option::unwrap).into_iter().collect::<std::collections::HashSet<_>>().len(), 50);
    });
}

#[test]
fn timed_waits_last_their_time_and_an_endless_one_until_woken() {
    run(|| {
        let start = Instant::now();
        thread::sleep(20 * MS);
        let (parker, _unparker) = park::setpark();
        assert!(!parker.park_timeout(20 * MS));
        assert!(start.elapsed() >= 40 * MS);

        let (parker, unparker) = park::setpark();
        thread::spawn(move || unparker.unpark());
        assert!(parker.park_timeout(Duration::MAX));
    });
}

#[test]
fn an_unpark_before_the_park_is_kept() {
    run(|| {
        thread::current().unpark();
        thread::park();
        let (parker, unparker) = park::setpark();
        assert!(unparker.unpark());
        parker.park();
    });
}

#[test]
fn the_destructor_of_a_thread_local_can_unlock_and_lock() {
    static COUNT: Mutex<u32> = Mutex::new(0);
    struct Holder(RefCell<Option<MutexGuard<'static, u32>>>);
    impl Drop for Holder {
        fn drop(&mut self) {
            drop(self.0.take());
            *COUNT.lock().unwrap() += 1;
        }
    }
    thread_local!(static HOLDER: Holder = const { Holder(RefCell::new(None)) });
    // On std's thread the thread-local is older than the thread's task, and so may outlive it.
    let hold = || HOLDER.with(|holder| *holder.0.borrow_mut() = Some(COUNT.lock().unwrap()));
    run(|| {
        for _ in 0..10 {
            if cfg!(windows) {
                // Destructors run under the loader's lock there, so one must not wait for another thread's.
                thread::spawn(hold).join().unwrap();
                std::thread::spawn(hold).join().unwrap();
            } else {
                let (ours, theirs) = (thread::spawn(hold), std::thread::spawn(hold));
                ours.join().unwrap();
                theirs.join().unwrap();
            }
        }
        assert_eq!(*COUNT.lock().unwrap(), 20);
    });
}
