//! Stacks and tasks give back the pages that are no longer used, and no others. Each test has a process of its own.

use crate::support::*;
use setpark::debug;
use setpark::park::{Unparker, setpark};
use setpark::sync::{Barrier, Mutex, Semaphore};
use setpark::thread::{self, Priority};
use std::hint::black_box;

const DEEP_FRAMES: usize = 128;

/// Touches 512 KiB of stack.
fn go_deep() {
    recurse::<4096>(DEEP_FRAMES);
}

/// Calls `bottom` under `depth` frames, and checks on the way out that each is as it was.
#[inline(never)]
fn under_canaries(depth: usize, bottom: &dyn Fn()) {
    let canary = [depth as u8 | 1; 200];
    black_box(&canary);
    if depth == 0 {
        bottom()
    } else {
        under_canaries(depth - 1, bottom)
    }
    assert_eq!(*black_box(&canary), [depth as u8 | 1; 200]);
}

#[test]
fn a_parked_thread_keeps_its_frames_and_gives_back_the_rest_each_time() {
    const THREADS: usize = 200;
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            let (before, meet) = (runtime.run(footprint), Barrier::new(THREADS + 1));
            // Between them, the threads park at every offset in a page.
            let role = |index| {
                for _ in 0..2 {
                    if index < THREADS {
                        go_deep();
                        under_canaries(index % 40, &|| _ = (meet.wait(), meet.wait()));
                    } else {
                        meet.wait();
                        wait_until(|| footprint() < before + THREADS * (48 << 10));
                        meet.wait();
                    }
                }
            };
            runtime.run(|| in_threads(THREADS + 1, role));
        });
    });
    success_of(child.env(TICK, TICKS[1]));
}

#[test]
fn the_few_stacks_that_stay_warm_give_back_their_depths() {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            let (before, meet) = (runtime.run(footprint), Barrier::new(20));
            runtime.run(|| in_threads(20, |_| (go_deep(), meet.wait())));
            wait_until(|| footprint() < before + (3 << 20));
        });
    });
    success_of(child.env(TICK, TICKS[0]));
}

#[test]
fn ended_threads_give_back_their_page_tables_though_neighbours_live_on() {
    const THREADS: usize = 5000;
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            let (before, meet, finish) = (status("VmPTE"), Barrier::new(THREADS + 1), Semaphore::new(0));
            let role = |index: usize| {
                meet.wait();
                if index == THREADS {
                    // The survivors need at most two pages of tables each. All of the threads had one.
                    wait_until(|| status("VmPTE") < before + THREADS * page_size() / 1024 / 8);
                    // The slots that were given back still have guards and are clean.
                    let again = Barrier::new(1000);
                    in_threads(1000, |_| under_canaries(20, &|| _ = again.wait()));
                    (0..THREADS / 40).for_each(|_| finish.post());
                } else if index.is_multiple_of(40) {
                    under_canaries(20, &|| finish.wait());
                }
            };
            runtime.run(|| in_threads(THREADS + 1, role));
        });
    });
    for guards in ["auto", "mprotect"] {
        success_of(child.env(TICK, TICKS[0]).env("SETPARK_GUARDS", guards));
    }
}

#[test]
fn free_tasks_give_back_their_pages_though_neighbours_are_in_use() {
    const THREADS: usize = 60_000;
    let trimmed_footprint = || {
        // SAFETY: the call is always sound.
        unsafe { libc::malloc_trim(0) };
        footprint()
    };
    let mut child = child_test(|| {
        let before = setpark::run(trimmed_footprint);
        let threads: Vec<_> = (0..THREADS).map(|_| thread::spawn(|| ())).collect();
        wait_until(|| threads.iter().all(|thread| thread.is_finished()));
        let kept: Vec<_> = threads.into_iter().step_by(100).collect();
        wait_until(|| trimmed_footprint() < before + THREADS * 200);
        kept.into_iter().for_each(|thread| thread.join().unwrap());
    });
    success_of(&mut child);
}

#[test]
fn a_task_that_was_given_back_is_not_taken_for_its_last_thread() {
    const THREADS: usize = 5000;
    static ABANDONED: [Mutex<()>; THREADS] = [const { Mutex::new(()) }; _];
    static OLD_UNPARKERS: Mutex<Vec<Unparker>> = Mutex::new(Vec::new());
    fn leave_traces(index: usize) {
        std::mem::forget(ABANDONED[index].lock());
        thread::current().set_priority(Priority::Low);
        if index.is_multiple_of(100) {
            OLD_UNPARKERS.lock().unwrap().push(setpark().1);
        }
    }
    fn find_none(index: usize) {
        let me = thread::current();
        assert_eq!((me.name(), me.priority()), (Some(&*index.to_string()), Priority::Normal));
        let (_parker, unparker) = setpark();
        assert!(OLD_UNPARKERS.lock().unwrap().iter().all(|old| !old.unpark()) && unparker.unpark());
        drop(ABANDONED[index].lock());
    }
    let crowd = |body: fn(usize)| -> Vec<_> {
        let named = |index: usize| thread::Builder::new().name(index.to_string()).spawn(move || body(index)).unwrap();
        (0..THREADS).map(named).collect()
    };
    success_of(&mut child_test(|| {
        crowd(leave_traces).into_iter().for_each(|thread| thread.join().unwrap());
        let before = footprint();
        wait_until(|| footprint() < before - THREADS * 200);
        let waiters = crowd(find_none);
        let holders = || -> Vec<_> {
            let dump = debug::dump();
            let waits = dump.threads().iter().filter_map(|thread| thread.waits_for.as_ref());
            waits.filter(|wait| wait.made_at.is_some()).map(|wait| wait.holder).collect()
        };
        // Each lock's holder has ended, so none is named.
        wait_until(|| waiters.iter().any(|waiter| waiter.is_finished()) || holders() == [None; THREADS]);
        assert!(!waiters.iter().any(|waiter| waiter.is_finished()));
    }));
}

fn page_size() -> usize {
    // SAFETY: the call only reads a constant.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Calls back on a second stack, which is an array in a frame of the first or else is static, and checks the frames
/// that were left behind.
const SECOND_STACK: &str = r#"
    #include <string.h>
    #include <ucontext.h>
    static char apart[1 << 16];
    __attribute__((noinline)) static int visit(char *stack, void (*callback)(void)) {
        volatile char canary[1 << 14];
        ucontext_t outer, inner;
        memset((char *)canary, 7, sizeof canary);
        getcontext(&inner);
        inner.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof apart};
        inner.uc_link = &outer;
        makecontext(&inner, callback, 0);
        swapcontext(&outer, &inner);
        return canary[0] + canary[sizeof canary - 1];
    }
    int call_back(int in_a_frame, void (*callback)(void)) {
        char array[sizeof apart];
        return visit(in_a_frame ? array : apart, callback);
    }"#;

#[test]
fn a_thread_that_parks_on_a_second_stack_keeps_its_first() {
    extern "C" fn outlast_the_keeper() {
        thread::sleep(4500 * MS);
    }
    let path = c_library(SECOND_STACK, &[]);
    success_of(&mut child_test(|| {
        let library = Library::open(&path);
        // SAFETY: the function has this signature.
        let call_back: extern "C" fn(i32, extern "C" fn()) -> i32 =
            unsafe { std::mem::transmute(library.find(c"call_back")) };
        assert_eq!(setpark::run(|| in_threads(2, |place| call_back(place as i32, outlast_the_keeper))), [14, 14]);
    }));
}
