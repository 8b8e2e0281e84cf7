//! Libraries that are loaded while green threads run.

use crate::support::*;
use setpark::{sync::Semaphore, thread};
use std::cell::RefCell;

#[test]
fn a_late_librarys_thread_locals_are_right_in_old_new_and_reused_threads() {
    const SOURCE: &str = "__thread int own = 7; int swap(int next) { int last = own; own = next; return last; }";
    for model in ["-ftls-model=global-dynamic", "-ftls-model=initial-exec", "-mtls-dialect=gnu2"] {
        let path = c_library(SOURCE, &[model]);
        everywhere(|_| {
            let (library, waiting, loaded) =
                (std::sync::OnceLock::<Library>::new(), Semaphore::new(0), Semaphore::new(0));
            let check = |index: usize| {
                let library = library.get().unwrap();
                assert_eq!(library.call(c"swap", 100 + index as i32), 7, "{model}");
                thread::yield_now();
                assert_eq!(library.call(c"swap", 1), 100 + index as i32, "{model}");
            };
            // Leaves idle stacks from before the load, too.
            in_threads(40, |_| thread::yield_now());
            in_threads(9, |index| {
                if index == 8 {
                    (0..8).for_each(|_| waiting.wait());
                    library.get_or_init(|| Library::open(&path));
                    return (0..8).for_each(|_| loaded.post());
                }
                waiting.post();
                loaded.wait();
                check(index);
            });
            (0..3).for_each(|_| _ = in_threads(60, check));
        });
    }
}

#[test]
fn ticks_in_constructors_and_resolvers_hang_nobody() {
    const SOURCE: &str = r#"
        static void compute(void) { for (volatile int i = 0; i < 100000; i++); }
        static int base;
        __attribute__((constructor)) static void start(void) { compute(); base = 40; }
        static int add(int n) { return base + n; }
        static void *choose(void) { compute(); return add; }
        int chosen(int) __attribute__((ifunc("choose")));"#;
    // The first use of a thread-local that has a destructor takes the loader's lock.
    thread_local!(static DROPPED: RefCell<String> = RefCell::default());
    let path = c_library(SOURCE, &[]);
    // Without spares, a thread that was preempted under that lock would never run again.
    on_runtimes(
        |builder| builder.max_spares(0),
        |runtime, _| {
            let work = |_| {
                for _ in 0..8 {
                    let toucher = thread::spawn(|| DROPPED.with_borrow(String::len));
                    assert_eq!(Library::open(&path).call(c"chosen", 2), 42);
                    toucher.join().unwrap();
                }
            };
            runtime.run(|| in_threads(4, work));
        },
    );
}
