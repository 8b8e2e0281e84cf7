//! One lock among green threads, which park, and threads that wait in the kernel.

use crate::{locks::*, support::*};
use libc::{CLOCK_REALTIME, PTHREAD_MUTEX_NORMAL, PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED};
use setpark::thread;
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

#[test]
fn a_turn_goes_round_a_ring_of_green_and_os_threads() {
    const THREADS: usize = 6;
    everywhere(|_| {
        for sharing in [PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED] {
            let (mutex, cond, turn) = (Mutex::plain(), Cond::new(CLOCK_REALTIME, sharing), AtomicUsize::new(0));
            fan_mixed(THREADS, |index| {
                // The mutex is released only inside the waits.
                mutex.with(|| {
                    for _ in 0..50 {
                        cond.wait_until(&mutex, || turn.load(SeqCst) % THREADS == index);
                        turn.fetch_add(1, SeqCst);
                        cond.broadcast();
                    }
                });
            });
            assert_eq!(turn.into_inner(), 50 * THREADS);
        }
    });
}

#[test]
fn single_signals_carry_every_item_between_green_and_os_threads() {
    everywhere(|_| {
        let (mutex, filled, emptied, items) = (Mutex::plain(), Cond::plain(), Cond::plain(), AtomicUsize::new(0));
        fan_mixed(8, |index| {
            let (awaited, signalled, before) = if index < 4 { (&emptied, &filled, 0) } else { (&filled, &emptied, 1) };
            for _ in 0..100 {
                mutex.with(|| {
                    awaited.wait_until(&mutex, || items.load(SeqCst) == before);
                    assert_eq!(items.swap(1 - before, SeqCst), before);
                });
                signalled.signal();
            }
        });
    });
}

#[test]
fn mutexes_and_rwlocks_exclude_both_kinds_of_thread_while_some_give_up() {
    everywhere(|_| {
        for sharing in [PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED] {
            let (mutex, lock) = (Mutex::new(PTHREAD_MUTEX_NORMAL, sharing), RwLock::new(0, sharing));
            let (in_mutex, writing) = (AtomicBool::new(false), AtomicBool::new(false));
            let alone = |inside: &AtomicBool| {
                assert!(!inside.swap(true, SeqCst));
                thread::yield_now();
                inside.store(false, SeqCst);
            };
            fan_mixed(8, |index| {
                for round in 0..40 {
                    let until = || match index < 4 {
                        true => Until::Forever,
                        false => Until::Time(time_after(CLOCK_REALTIME, MS / 20 * round)),
                    };
                    if mutex.lock(until()) == 0 {
                        alone(&in_mutex);
                        mutex.unlock();
                    }
                    if lock.write(until()) == 0 {
                        alone(&writing);
                        lock.unlock();
                    }
                    if lock.read(until()) == 0 {
                        assert!(!writing.load(SeqCst));
                        lock.unlock();
                    }
                }
            });
        }
    });
}

#[test]
fn an_rwlock_that_prefers_writers_turns_readers_away_while_a_green_writer_waits() {
    everywhere(|_| {
        let lock = RwLock::new(RwLock::PREFER_WRITERS, PTHREAD_PROCESS_PRIVATE);
        thread::scope(|scope| {
            assert_eq!(lock.read(Until::Forever), 0);
            scope.spawn(|| assert_eq!((lock.write(Until::Forever), lock.unlock()), (0, 0)));
            while lock.try_read() == 0 {
                lock.unlock();
                thread::sleep(MS);
            }
            assert_eq!(lock.unlock(), 0);
        });
    });
}

#[test]
fn a_masked_thread_waits_in_the_kernel() {
    everywhere(|_| {
        let (mutex, cond, done) = (Mutex::plain(), Cond::plain(), AtomicBool::new(false));
        std::thread::scope(|scope| {
            mutex.with(|| {
                scope.spawn(|| mutex.with(|| (done.store(true, SeqCst), cond.signal())));
                let _masked = setpark::interrupt::disable();
                cond.wait_until(&mutex, || done.load(SeqCst));
            });
        });
    });
}

#[test]
fn an_os_thread_that_is_cancelled_in_a_wait_cleans_up_under_its_mutex() {
    const SOURCE: &str = r#"
        #include <pthread.h>
        static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
        static pthread_cond_t never = PTHREAD_COND_INITIALIZER, started = PTHREAD_COND_INITIALIZER;
        static int waiting, held_in_cleanup;
        static void clean_up(void *unused) {
            held_in_cleanup = pthread_mutex_trylock(&mutex) != 0;
            pthread_mutex_unlock(&mutex);
        }
        static void *waiter(void *unused) {
            pthread_mutex_lock(&mutex);
            pthread_cleanup_push(clean_up, 0);
            waiting = 1;
            pthread_cond_signal(&started);
            for (;;) pthread_cond_wait(&never, &mutex);
            pthread_cleanup_pop(0);
        }
        int cancel_a_waiter(void) {
            pthread_t thread;
            void *result;
            waiting = held_in_cleanup = 0;
            pthread_create(&thread, 0, waiter, 0);
            pthread_mutex_lock(&mutex);
            while (!waiting) pthread_cond_wait(&started, &mutex);
            pthread_mutex_unlock(&mutex);
            pthread_cancel(thread);
            pthread_join(thread, &result);
            return result == PTHREAD_CANCELED && held_in_cleanup;
        }"#;
    // SAFETY: the function has this signature.
    let cancel_a_waiter = unsafe {
        std::mem::transmute::<*mut c_void, extern "C" fn() -> i32>(crate::bypassed::load(SOURCE, 0)(c"cancel_a_waiter"))
    };
    everywhere(|_| assert_eq!(cancel_a_waiter(), 1));
}
