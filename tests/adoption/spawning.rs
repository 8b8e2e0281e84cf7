//! Which threads are adopted, and that they are still std's threads.

use crate::{adopting, support::*};
use setpark::thread::{is_green, spawn_os};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::{ffi::c_void, ptr, thread};

fn std_thread_is_green() -> bool {
    thread::spawn(is_green).join().unwrap()
}

#[test]
fn std_threads_are_green_only_when_a_thread_of_an_adopting_runtime_spawns_them() {
    adopting(|| {
        assert!(std_thread_is_green());
        assert!(thread::spawn(std_thread_is_green).join().unwrap());
        assert!(thread::scope(|scope| scope.spawn(is_green).join().unwrap()));
        assert!(!setpark::Runtime::builder().cpus(1).build().unwrap().run(std_thread_is_green));
    });
    assert!(!std_thread_is_green());
}

#[test]
fn spawn_os_makes_a_kernel_thread_and_leaves_later_spawns_green() {
    adopting(|| {
        assert_eq!(spawn_os(|| (is_green(), std_thread_is_green())).join().unwrap(), (false, false));
        assert!(std_thread_is_green());
    });
}

#[test]
fn the_threads_of_c_libraries_stay_kernel_threads() {
    extern "C" fn start(_: *mut c_void) -> *mut c_void {
        ptr::without_provenance_mut(1 + usize::from(is_green()))
    }
    // SAFETY: the thread is joined once, and both out-pointers are writable.
    adopting(|| unsafe {
        let (mut thread, mut result) = (0, ptr::null_mut());
        assert_eq!(libc::pthread_create(&mut thread, ptr::null(), start, ptr::null_mut()), 0);
        assert_eq!((libc::pthread_join(thread, &mut result), result.addr()), (0, 1));
    });
}

#[test]
fn the_variable_turns_adoption_on_and_the_builder_overrides_it() {
    let mut child = child_test(|| {
        let refusing = setpark::Runtime::builder().adopt_std_threads(false).build().unwrap();
        match setpark::Runtime::builder().build() {
            Ok(runtime) => {
                println!("adopts: {} {}", runtime.run(std_thread_is_green), refusing.run(std_thread_is_green))
            }
            Err(error) => println!("{error}"),
        }
    });
    for (value, expected) in [
        ("1", "adopts: true false"),
        (" 1\n", "adopts: true false"),
        ("0", "adopts: false false"),
        ("yes", "SETPARK_ADOPT is \"yes\"; set it to 1 or 0, or unset it"),
    ] {
        let output = text(&success_of(child.env("SETPARK_ADOPT", value)).stdout);
        assert!(output.contains(expected), "{value:?} gave {output}");
    }
}

#[test]
fn two_thousand_adopted_threads_wait_at_once_with_no_spare() {
    const THREADS: usize = 2000;
    let builder = setpark::Runtime::builder().cpus(2).max_spares(0).adopt_std_threads(true);
    let sum = with_runtime(builder, |runtime| {
        runtime.run(|| {
            let all = Arc::new(Barrier::new(THREADS));
            let start = |index| {
                let all = Arc::clone(&all);
                thread::spawn(move || (all.wait(), index + usize::from(is_green())).1)
            };
            let threads: Vec<_> = (0..THREADS).map(start).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum::<usize>()
        })
    });
    assert_eq!(sum, (1..=THREADS).sum());
}

#[test]
fn join_returns_a_panic_and_waits_for_thread_local_destructors() {
    struct Slow(Arc<AtomicUsize>);
    impl Drop for Slow {
        fn drop(&mut self) {
            thread::sleep(2 * MS);
            self.0.fetch_add(1, SeqCst);
        }
    }
    thread_local!(static SLOW: std::cell::OnceCell<Slow> = const { std::cell::OnceCell::new() });
    adopting(|| {
        let dropped = Arc::new(AtomicUsize::new(0));
        let slow = Slow(Arc::clone(&dropped));
        let thread: thread::JoinHandle<()> = thread::spawn(|| {
            SLOW.with(|cell| _ = cell.set(slow));
            std::panic::resume_unwind(Box::new("on purpose"))
        });
        assert_eq!(message_of(&*thread.join().unwrap_err()), "on purpose");
        assert_eq!(dropped.load(SeqCst), 1);
    });
}

#[test]
fn an_os_thread_can_unpark_and_join_an_adopted_thread() {
    adopting(|| {
        let (sender, receiver) = mpsc::channel();
        let thread = thread::spawn(move || (sender.send(thread::current().id()), thread::park()).0);
        assert_eq!(receiver.recv().unwrap(), thread.thread().id());
        spawn_os(|| (thread.thread().unpark(), thread.join().unwrap().unwrap())).join().unwrap();
    });
}

#[test]
fn an_adopted_thread_gets_the_stack_that_it_asks_for_or_its_spawn_fails() {
    adopting(|| {
        let deep = thread::Builder::new().stack_size(16 << 20).spawn(|| recurse::<4096>(2000));
        assert_eq!(deep.unwrap().join().unwrap(), 2000);
        let unused = Arc::new(());
        let kept = Arc::clone(&unused);
        assert!(thread::Builder::new().stack_size(1 << 50).spawn(move || drop(kept)).is_err());
        assert_eq!(Arc::strong_count(&unused), 1);
    });
}

#[test]
fn joined_and_detached_threads_leave_no_memory_behind() {
    success_of(&mut child_test(|| {
        let round = || {
            for _ in 0..1000 {
                thread::spawn(|| ()).join().unwrap();
                let (sender, receiver) = mpsc::channel::<()>();
                drop(thread::spawn(|| drop(sender)));
                receiver.recv().unwrap_err();
            }
            heap_in_use()
        };
        let runtime = setpark::Runtime::builder().cpus(1).adopt_std_threads(true).build().unwrap();
        let (first, second) = runtime.run(|| (round(), round()));
        assert!(second < first + 16_000, "2,000 more threads took the heap from {first} to {second} bytes");
    }));
}
