//! Each thread has its own thread-locals, `errno` and panic count, and they last as long as it does.

use crate::support::*;
use setpark::sync::{Arc, Mutex, Semaphore};
use setpark::thread;
use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::panic::{catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{ffi::c_void, mem, rc::Rc, sync::mpsc};

#[test]
fn a_borrow_of_a_thread_local_lasts_across_yields_and_ticks() {
    thread_local!(static OWN: Rc<RefCell<Vec<usize>>> = Rc::default());
    everywhere(|_| {
        in_threads(64, |index| {
            let own = OWN.with(Rc::clone);
            let mut borrowed = own.borrow_mut();
            for _ in 0..20 {
                borrowed.push(index);
                compute_for(MS / 100);
                thread::yield_now();
            }
            assert_eq!((&borrowed[..], Rc::strong_count(&own)), (&[index; 20][..], 2));
        });
    });
}

/// The `fat-lto` profile gives the compiler its best chance to keep both addresses across the move.
#[test]
fn a_thread_local_and_errno_move_with_their_thread() {
    thread_local!(static OWN: Cell<usize> = const { Cell::new(0) });
    everywhere(|_| {
        in_threads(8, |index| {
            let (first, gate) = (kernel_tid(), KernelGate::new());
            let blocker = || gate.wait();
            OWN.set(index);
            while kernel_tid() == first {
                thread::scope(|scope| {
                    scope.spawn(blocker);
                    // SAFETY: `errno` is the caller's own.
                    unsafe { *libc::__errno_location() = 1000 + index as i32 };
                    thread::yield_now();
                    let seen = (OWN.get(), errno());
                    gate.admit(1);
                    assert_eq!(seen, (index, 1000 + index as i32));
                });
            }
        });
    });
}

#[test]
fn a_reused_stack_has_fresh_thread_locals_and_a_new_identity() {
    thread_local!(static PLAIN: Cell<u32> = const { Cell::new(7) });
    thread_local!(static LAZY: RefCell<String> = RefCell::new("new".into()));
    everywhere(|_| {
        let work = || {
            assert_eq!((PLAIN.replace(8), LAZY.replace("used".into())), (7, "new".into()));
            std::thread::current().id()
        };
        let ids: HashSet<_> = (0..200).map(|_| thread::spawn(work).join().unwrap()).collect();
        assert_eq!(ids.len(), 200);
    });
}

#[test]
fn only_the_threads_that_panic_are_panicking() {
    everywhere(|_| {
        let arrived = AtomicUsize::new(0);
        let meet = |round: usize| {
            arrived.fetch_add(1, SeqCst);
            while arrived.load(SeqCst) < 3 * round {
                thread::yield_now();
            }
        };
        let panicking = in_threads(3, |index| {
            let seen = Mutex::new(None);
            let outcome = catch_unwind(std::panic::AssertUnwindSafe(|| {
                let _look = OnDrop(|| {
                    meet(1);
                    *seen.lock().unwrap() = Some(thread::panicking());
                    meet(2);
                });
                if index < 2 {
                    resume_unwind(Box::new(()));
                }
            }));
            assert_eq!((outcome.is_err(), thread::panicking()), (index < 2, false));
            seen.into_inner().unwrap()
        });
        assert_eq!(panicking, [Some(true), Some(true), Some(false)]);
    });
}

#[test]
fn a_destructor_that_parks_ends_before_its_stack_is_reused() {
    struct Farewell(usize, Arc<Mutex<Vec<usize>>>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            let on_stack = std::hint::black_box([self.0; 64]);
            let mut ended = self.1.lock().unwrap();
            thread::yield_now();
            assert_eq!(*std::hint::black_box(&on_stack), [self.0; 64]);
            ended.push(self.0);
        }
    }
    thread_local!(static FAREWELL: Cell<Option<Farewell>> = const { Cell::new(None) });
    everywhere(|_| {
        let ended = Arc::new(Mutex::new(Vec::new()));
        let spawn = |index| {
            let farewell = Farewell(index, ended.clone());
            thread::yield_now();
            thread::spawn(move || FAREWELL.set(Some(farewell)))
        };
        (0..500).map(spawn).collect::<Vec<_>>().into_iter().for_each(|thread| thread.join().unwrap());
        let mut ended = ended.lock().unwrap();
        ended.sort_unstable();
        assert!(ended.iter().copied().eq(0..500));
    });
}

#[test]
fn pthread_keys_are_per_thread_and_their_destructors_run_again_if_set_again() {
    struct Value(libc::pthread_key_t, AtomicUsize);
    unsafe extern "C" fn destroy(pointer: *mut c_void) {
        // SAFETY: the test keeps each value until its thread has been joined.
        unsafe {
            let value = &*pointer.cast::<Value>();
            value.1.fetch_add(1, SeqCst);
            libc::pthread_setspecific(value.0, pointer);
        }
    }
    // More than glibc's first table holds.
    let mut keys = [0; 40];
    // SAFETY: each key is writable.
    keys.iter_mut().for_each(|key| assert_eq!(unsafe { libc::pthread_key_create(key, Some(destroy)) }, 0));
    everywhere(|_| {
        let values: Vec<_> = (0..200).map(|index| Value(keys[index % 40], AtomicUsize::new(0))).collect();
        // SAFETY: the keys exist.
        in_threads(200, |index| unsafe {
            let value = &values[index];
            assert!(keys.iter().all(|&key| libc::pthread_getspecific(key).is_null()));
            libc::pthread_setspecific(value.0, std::ptr::from_ref(value).cast());
            thread::yield_now();
            assert!(std::ptr::eq(libc::pthread_getspecific(value.0).cast(), value));
        });
        assert!(values.iter().all(|value| value.1.load(SeqCst) == 4));
    });
}

#[test]
fn a_thread_outlives_its_runtime_and_keeps_its_lock() {
    for builder in cpu_counts().into_iter().flat_map(both_ticks) {
        within_deadline("a dropped runtime's thread", || {
            let (runtime, (sender, receiver)) = (builder.build().unwrap(), mpsc::channel());
            let shared = Arc::new((Mutex::new(0), Semaphore::new(0)));
            let theirs = shared.clone();
            let holder = move || {
                let mut value = theirs.0.lock().unwrap();
                theirs.1.post();
                let sent = receiver.recv().unwrap();
                *value = thread::spawn(move || sent).join().unwrap();
            };
            let holder = runtime.run(|| thread::spawn(holder));
            shared.1.wait();
            drop(runtime);
            sender.send(7).unwrap();
            assert_eq!(*shared.0.lock().unwrap(), 7);
            holder.join().unwrap();
        });
    }
}

#[test]
fn a_scope_keeps_borrowed_data_alive_whatever_is_forgotten() {
    for (index, builder) in cpu_counts().into_iter().flat_map(both_ticks).enumerate() {
        within_deadline("a forgotten scope", || {
            let (runtime, shared) = (builder.build().unwrap(), Arc::new((Semaphore::new(0), Semaphore::new(0))));
            let (theirs, (events, log)) = (shared.clone(), mpsc::channel());
            let parent = move || {
                let (local, _freed) = (vec![7; 100], OnDrop(|| events.send(0).unwrap()));
                thread::scope(|scope| {
                    mem::forget(scope.spawn(|| {
                        theirs.0.post();
                        theirs.1.wait();
                        events.send(local.iter().sum()).unwrap();
                    }));
                });
            };
            mem::forget(runtime.run(|| thread::spawn(parent)));
            shared.0.wait();
            runtime.run(|| in_threads(50, |_| std::hint::black_box(vec![0; 100])));
            if index == 0 {
                mem::forget(runtime)
            } else {
                drop(runtime)
            }
            shared.1.post();
            assert_eq!(log.iter().collect::<Vec<i32>>(), [700, 0]);
        });
    }
}
