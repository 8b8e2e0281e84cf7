//! Thread dumps.

use crate::support::{MS, SHORT_TICK, everywhere, example, on_cpus, success_of, text, with_runtime, within_deadline};
use crate::{AWKWARD, assert_has, at, await_state, await_thread, group_of, isolated, line_of, named, number};
use setpark::debug::{self, Reason, State};
use setpark::sync::atomic::{AtomicBool, Ordering::Relaxed};
use setpark::sync::{Barrier, Condvar, Mutex, RwLock, Semaphore, mpsc};
use setpark::thread::{self, Priority};
use setpark::{Clock, Runtime, interrupt};
use std::{hint::black_box, mem};

/// Calls `f` under `depth` more frames of this function.
#[inline(never)]
fn descend(depth: usize, f: &dyn Fn()) {
    if depth == 0 {
        f()
    } else {
        descend(depth - 1, black_box(f))
    }
    black_box(depth);
}

#[test]
fn a_waiter_is_shown_with_its_lock_the_holder_and_its_stack() {
    everywhere(|_| {
        let (lock, made) = (Mutex::new(()), line!());
        let (wait, waits) = (|| drop(lock.lock()), line!());
        let me = thread::current().id();
        thread::scope(|scope| {
            let _held = lock.lock();
            let builder = named(AWKWARD).priority(Priority::High);
            let (waiter, spawned) = (builder.spawn_scoped(scope, || descend(3, &wait)).unwrap(), line!());
            let id = waiter.thread().id();
            let info = await_state(id, State::Parked);
            assert_eq!((info.name.as_deref(), info.priority), (Some(AWKWARD), Priority::High));
            assert_eq!(info.spawned_at.unwrap().line(), spawned);
            let wait = info.waits_for.unwrap();
            assert_eq!((wait.reason, wait.holder), (Reason::Mutex, Some(me)));
            assert_eq!((wait.place.unwrap().line(), wait.made_at.unwrap().line()), (waits, made));

            await_state(id, State::Parked);
            let dump = debug::dump();
            let own = dump.thread(me).unwrap();
            assert_eq!((own.state, own.inherited_priority), (State::Running, Some(Priority::High)));
            let text = dump.to_string();
            let group = group_of(&text, id);
            assert!(group.starts_with(&format!("1 thread parked at {}", at!(waits))), "{group}");
            assert_has(&group, &format!("high priority, spawned at {}", at!(spawned)));
            let line = line_of(&group, &format!("thread {} {AWKWARD:?} waits for the Mutex at 0x", number(id)));
            assert!(line.ends_with(&format!("held by thread {} \"main\"", number(me))), "{line}");
            assert_has(&group, "debug::dump::descend");
            assert!(!group.contains("thread_main") && !text.contains('\u{1b}'), "{group}");
            assert_has(&group_of(&format!("{dump:#}"), id), "call_as_root");
            assert_has(&group_of(&text, me), "a_waiter_is_shown_with_its_lock");
        });
    });
}

#[test]
fn each_kind_of_wait_is_named() {
    on_cpus(2, || {
        let (permits, lock, changed) = (Semaphore::new(0), Mutex::new(false), Condvar::new());
        let (done, shared, barrier) = (AtomicBool::new(false), RwLock::new(()), Barrier::new(2));
        let ((full, unread), (unsent, empty)) = (mpsc::sync_channel(0), mpsc::channel::<()>());
        let reading = shared.read();
        thread::scope(|scope| {
            let check = |id, reason, place| {
                let wait = await_thread(id, |thread| thread.waits_for.is_some()).waits_for.unwrap();
                assert_eq!((wait.reason, wait.place.unwrap().line()), (reason, place));
                wait
            };
            macro_rules! waiter {
                ($reason:ident, $wait:expr) => {{
                    let waiter = scope.spawn($wait);
                    (check(waiter.thread().id(), Reason::$reason, line!()), waiter)
                }};
            }
            let (_, parker) = waiter!(Unpark, || thread::park());
            let parked = parker.thread().clone();
            let (join, _) = waiter!(Join, || parker.join());
            waiter!(Semaphore, || permits.wait());
            waiter!(Condvar, || drop(changed.wait_while(lock.lock().unwrap(), |open| !*open)));
            waiter!(Scope, || thread::scope(|inner| drop(inner.spawn(|| permits.wait()))));
            waiter!(Sleep, || _ = (0..).find(|_| (thread::sleep(20 * MS), done.load(Relaxed)).1));
            waiter!(RwLock, || drop(shared.write()));
            waiter!(Barrier, || barrier.wait());
            waiter!(Send, move || full.send(()));
            waiter!(Receive, move || empty.recv());
            drop((reading, unread, unsent, barrier.wait()));
            done.store(true, Relaxed);
            parked.unpark();
            (0..2).for_each(|_| permits.post());
            *lock.lock().unwrap() = true;
            changed.notify_all();
            assert_eq!(join.holder, Some(parked.id()));
        });
    });
}

#[test]
#[cfg(feature = "routing")]
fn waits_in_std_are_named() {
    on_cpus(1, || {
        let (sender, receiver) = std::sync::mpsc::channel::<()>();
        let reader = thread::spawn(move || receiver.recv());
        let sleeper = thread::spawn(|| std::thread::sleep(std::time::Duration::from_secs(1000)));
        for (id, reason) in [(reader.thread().id(), Reason::Futex), (sleeper.thread().id(), Reason::Sleep)] {
            let wait = await_state(id, State::Parked).waits_for.unwrap();
            assert_eq!((wait.reason, wait.place), (reason, None));
        }
        drop(sender);
    });
}

#[test]
fn a_preempted_thread_shows_where_the_tick_found_it() {
    #[inline(never)]
    fn spin_until(done: &AtomicBool) {
        while !done.load(Relaxed) {}
    }
    on_cpus(1, || {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            let id = named("spinner").spawn_scoped(scope, || descend(2, &|| spin_until(&done))).unwrap().thread().id();
            // The first tick may find it still starting.
            let group = loop {
                thread::yield_now();
                let group = group_of(&debug::dump().to_string(), id);
                if group.contains("spin_until") {
                    break group;
                }
            };
            done.store(true, Relaxed);
            assert!(group.starts_with("1 thread preempted"), "{group}");
            assert_has(&group, "debug::dump::descend");
        });
    });
}

/// The linker's stubs, such as the one that leads to `memcpy`, have no unwind tables either.
#[test]
#[cfg(target_arch = "x86_64")]
fn a_thread_that_is_preempted_in_a_stub_without_tables_shows_its_callers() {
    #[unsafe(naked)]
    extern "C" fn spin_until(done: &AtomicBool) {
        std::arch::naked_asm!("2: cmp byte ptr [rdi], 0", "je 2b", "ret")
    }
    on_cpus(1, || {
        let (done, stub) = (AtomicBool::new(false), spin_until as *const () as usize);
        thread::scope(|scope| {
            let id = scope.spawn(|| descend(2, &|| spin_until(&done))).thread().id();
            let spinner =
                await_thread(id, |thread| thread.backtrace().first().is_some_and(|at| (stub..stub + 5).contains(at)));
            done.store(true, Relaxed);
            assert!(spinner.backtrace().len() > 4, "{:x?}", spinner.backtrace());
        });
    });
}

#[test]
fn new_runnable_and_ended_threads_are_told_apart() {
    with_runtime(Runtime::builder().cpus(1).max_spares(0), |runtime| {
        runtime.run(|| {
            let parker = thread::spawn(thread::park);
            await_state(parker.thread().id(), State::Parked);
            let mask = interrupt::disable();
            let new = thread::spawn(|| ());
            parker.thread().unpark();
            let dump = debug::dump();
            drop(mask);
            let threads = [&parker, &new].map(|handle| handle.thread().clone());
            let [woken, unstarted] = threads.each_ref().map(|thread| dump.thread(thread.id()).unwrap());
            assert_eq!((woken.state, &woken.waits_for, unstarted.state), (State::Runnable, &None, State::New));
            assert!(!woken.backtrace().is_empty() && unstarted.backtrace().is_empty());
            [parker, new].into_iter().for_each(|handle| handle.join().unwrap());
            assert!(threads.iter().all(|thread| debug::dump().thread(thread.id()).is_none()));
        });
    });
}

#[test]
fn an_os_thread_is_shown_waiting_for_a_lock_whose_holder_has_ended() {
    static LOCK: Mutex<()> = Mutex::new(());
    within_deadline("", || {
        std::thread::spawn(|| mem::forget(LOCK.lock())).join().unwrap();
        let (tell, told) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            tell.send(thread::current().id()).unwrap();
            descend(1, &|| drop(LOCK.lock()));
        });
        let id = told.recv().unwrap();
        assert_eq!(await_state(id, State::Blocked).cpu, None);
        let group = loop {
            // The first thread of another test to have a priority makes every waiter look at its own.
            let group = group_of(&debug::dump().to_string(), id);
            if group.starts_with("1 OS thread blocked") {
                break group;
            }
        };
        assert_has(&group, "held by a thread that has ended");
        assert_has(&group, "debug::dump::descend");
    });
}

#[test]
fn a_deep_stack_is_cut_short_and_its_recursion_folded() {
    on_cpus(1, || {
        let deep = named("deep").spawn(|| descend(1000, &thread::park)).unwrap();
        assert_eq!(await_state(deep.thread().id(), State::Parked).backtrace().len(), 128);
        let group = group_of(&debug::dump().to_string(), deep.thread().id());
        deep.thread().unpark();
        assert!(group.lines().count() < 20 && group.contains(" times)") && group.contains("perhaps more"), "{group}");
    });
}

#[test]
fn ten_thousand_threads_fit_on_a_page() {
    isolated(|| {
        with_runtime(Runtime::builder().cpus(2).stack_size(64 << 10), |runtime| {
            static GATE: Semaphore = Semaphore::new(0);
            runtime.run(|| (0..10_000).for_each(|n| drop(thread::spawn(move || descend(n % 2, &|| GATE.wait())))));
            let dump = loop {
                let dump = debug::dump();
                if dump.threads().iter().filter(|thread| thread.state == State::Parked).count() == 10_000 {
                    break dump;
                }
            };
            let text = dump.to_string();
            assert_eq!(text.matches("\n\n5000 threads parked").count(), 2, "{text}");
            assert_eq!(text.matches("and 4997 more").count(), 2, "{text}");
            assert!(text.lines().count() < 50, "{text}");
            assert_eq!(format!("{dump:#}").matches("waits for the Semaphore").count(), 10_000);
        });
    });
}

/// Threads switch, end and pass their records and stacks on while they are looked at.
#[test]
fn a_dump_of_busy_threads_never_mixes_two_stops_or_two_threads() {
    isolated(|| {
        let builder = Runtime::builder().cpus(2).time_slice(SHORT_TICK).clock(Clock::Wall);
        let (done, lock) = (AtomicBool::new(false), Mutex::new(0));
        let churn = |lane: usize| {
            while !done.load(Relaxed) {
                let work = || {
                    for depth in 0..20 {
                        descend(depth, &|| drop((lock.lock(), thread::yield_now())));
                        descend(20 - depth, &thread::yield_now);
                    }
                };
                let builder = named(&lane.to_string().repeat(40)).stack_size(64 << (10 + lane % 3));
                thread::scope(|scope| drop(builder.spawn_scoped(scope, work)));
            }
        };
        with_runtime(builder, |runtime| {
            let root =
                runtime.run(|| *debug::dump().thread(thread::current().id()).unwrap().backtrace().last().unwrap());
            std::thread::scope(|os| {
                os.spawn(|| runtime.run(|| thread::scope(|s| (0..6).for_each(|n| drop(s.spawn(move || churn(n)))))));
                let (mut stacks, mut faults) = (0, Vec::new());
                while stacks < 10_000 {
                    for thread in debug::dump().threads().iter().filter(|thread| thread.cpu.is_some()) {
                        let name = thread.name.as_deref().filter(|&name| name != "main");
                        let stopped = !matches!(thread.state, State::New | State::Running);
                        stacks += usize::from(stopped);
                        if name.is_some_and(|name| name != name[..1].repeat(40))
                            || (stopped && thread.backtrace().last() != Some(&root))
                        {
                            faults.push(thread.clone());
                        }
                    }
                }
                done.store(true, Relaxed);
                assert!(faults.is_empty(), "{} faults, such as {:x?}", faults.len(), faults[0]);
            });
        });
    });
}

#[test]
fn the_stuck_example_shows_the_chain_of_waits() {
    let dump = text(&success_of(&mut example("stuck")).stdout);
    ["1000 threads parked", "held by thread", "\"loader\" waits to receive"]
        .iter()
        .for_each(|part| assert_has(&dump, part));
}
