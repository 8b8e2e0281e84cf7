//! What a scope covers, and when it reports an error.

use crate::support::{MS, quietly};
use crate::{HOUR, cancelled_in_every_way, on_any_thread, sleep_for_ever};
use setpark::cancel::{self, Cancelled, Token, is_cancellation};
use setpark::sync::{Condvar, Mutex, mpsc};
use setpark::thread;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

const NOW: Duration = Duration::ZERO;

#[test]
fn a_wait_ends_at_the_deadline_and_not_before() {
    on_any_thread(|| {
        let start = Instant::now();
        assert_eq!(cancel::timeout(5 * MS, sleep_for_ever), Err(Cancelled));
        assert!(start.elapsed() >= 5 * MS);
        assert_eq!(cancel::deadline(start + 15 * MS, sleep_for_ever), Err(Cancelled));
        assert!(start.elapsed() >= 15 * MS);
        assert_eq!(cancel::deadline(start, sleep_for_ever), Err(Cancelled));
    });
}

#[test]
fn work_that_finished_keeps_its_value() {
    on_any_thread(|| {
        assert_eq!(cancel::timeout(NOW, || 7), Ok(7));
        for time in [HOUR, Duration::MAX] {
            assert_eq!(cancel::timeout(time, || cancel::sleep(MS).and_then(|()| cancel::check())), Ok(Ok(())));
        }
        assert_eq!(cancel::sleep(MS).and_then(|()| cancel::check()), Ok(()));
    });
}

#[test]
fn a_cancelled_scope_stays_cancelled() {
    on_any_thread(|| {
        cancelled_in_every_way(|| {
            assert_eq!(sleep_for_ever(), Err(Cancelled));
            assert_eq!([cancel::check(), cancel::sleep(NOW), cancel::sleep(MS)], [Err(Cancelled); 3]);
        });
        cancelled_in_every_way(|| {
            while cancel::check().is_ok() {
                thread::yield_now();
            }
        });
    });
}

#[test]
fn an_inner_scope_cannot_outlast_an_outer_one() {
    on_any_thread(|| {
        cancelled_in_every_way(|| assert_eq!(cancel::timeout(HOUR, sleep_for_ever), Err(Cancelled)));
        cancelled_in_every_way(|| assert_eq!(Token::new().run(sleep_for_ever), Err(Cancelled)));
    });
}

#[test]
fn an_outer_scope_survives_an_inner_one() {
    on_any_thread(|| {
        let inner = || {
            cancelled_in_every_way(|| _ = sleep_for_ever());
            cancel::sleep(MS)
        };
        assert_eq!(cancel::timeout(HOUR, inner), Ok(Ok(())));
        assert_eq!(Token::new().run(inner), Ok(Ok(())));
    });
}

#[test]
fn a_shield_hides_the_scopes_around_it_but_not_those_inside() {
    on_any_thread(|| {
        let clean_up = || (cancel::sleep(MS), cancel::timeout(MS, sleep_for_ever));
        assert_eq!(cancel::timeout(NOW, || cancel::shield(clean_up)), Ok((Ok(()), Err(Cancelled))));
        cancelled_in_every_way(|| {
            assert_eq!(cancel::shield(|| cancel::sleep(5 * MS)), Ok(()));
            assert_eq!(sleep_for_ever(), Err(Cancelled));
        });
    });
}

#[test]
fn a_panic_leaves_the_scope() {
    on_any_thread(|| {
        let token = Token::new();
        token.cancel();
        assert!(quietly(|| token.run(|| cancel::timeout(NOW, || panic!("planned")))).is_err());
        assert_eq!(cancel::check(), Ok(()));
    });
}

#[test]
fn waits_with_stds_signature_go_on() {
    on_any_thread(|| {
        let (mutex, condvar, (_sender, receiver)) = (Mutex::new(()), Condvar::new(), mpsc::channel::<()>());
        let start = Instant::now();
        let waited = cancel::timeout(NOW, || {
            thread::sleep(2 * MS);
            std::thread::sleep(2 * MS);
            assert!(receiver.recv_timeout(2 * MS).is_err());
            assert!(condvar.wait_timeout(mutex.lock().unwrap(), 2 * MS).unwrap().1.timed_out());
            thread::spawn(|| thread::sleep(2 * MS)).join().unwrap();
            start.elapsed()
        });
        assert!(waited.unwrap() >= 10 * MS);
    });
}

#[test]
fn scoped_threads_inherit_the_scope_and_report_to_it() {
    on_any_thread(|| {
        let grandchild = || thread::scope(|scope| scope.spawn(sleep_for_ever).join().unwrap());
        cancelled_in_every_way(|| thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(grandchild))));
    });
}

#[test]
fn other_threads_inherit_nothing() {
    on_any_thread(|| {
        assert_eq!(cancel::timeout(NOW, || thread::spawn(cancel::check).join().unwrap()), Ok(Ok(())));
        // This timeout may end before the thread does, so it is not the thread's.
        thread::scope(|scope| {
            let thread = cancel::timeout(NOW, || scope.spawn(cancel::check)).unwrap();
            assert_eq!(thread.join().unwrap(), Ok(()));
        });
    });
}

#[test]
fn a_cancellation_is_known_through_any_wrapping_and_is_never_retried() {
    let error = io::Error::from(Cancelled);
    assert!(!matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock));
    let routed = || io::Error::from_raw_os_error(libc::ECANCELED);
    for error in [error, routed(), io::Error::other(routed()), io::Error::other(io::Error::from(Cancelled))] {
        assert!(is_cancellation(&error), "{error:?}");
    }
    for error in [ErrorKind::TimedOut.into(), io::Error::other("cancelled"), io::Error::from_raw_os_error(libc::EINTR)]
    {
        assert!(!is_cancellation(&error), "{error:?}");
    }
}
