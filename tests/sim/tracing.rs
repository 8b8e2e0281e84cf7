//! Traced code computes what it would untraced, wherever it is preempted.

use crate::{found, passes};
use setpark::sim::{Explorer, FailureKind};
use sha2::{Digest, Sha256};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::{hint::black_box, panic, process::Command, sync::mpsc, thread, time::Duration};

/// Floating point, vector instructions, libc, jump tables, thread-locals and unwinding.
fn medley(seed: u32) -> String {
    thread_local!(static TEXT: RefCell<String> = const { RefCell::new(String::new()) });
    let numbers: BTreeMap<_, _> = (0..8).map(|n| (format!("{:e}", f64::from(seed + n).sin().exp()), n)).collect();
    let json: serde_json::Value = serde_json::from_str(&serde_json::to_string(&numbers).unwrap()).unwrap();
    TEXT.with_borrow_mut(|text| *text = json.to_string().to_uppercase());
    let thrown = panic::catch_unwind(|| panic::resume_unwind(Box::new(u128::MAX / u128::from(black_box(seed)))));
    let thrown = thrown.unwrap_err().downcast::<u128>().unwrap();
    format!("{:x} {thrown}", Sha256::digest(TEXT.take()))
}

#[test]
fn two_threads_compute_the_same_under_a_preemption_at_every_few_steps() {
    let expected = [3, 4].map(medley);
    let test = move || {
        let other = thread::spawn(|| medley(4));
        assert_eq!([medley(3), other.join().unwrap()], expected);
    };
    for walk in 1..=3 {
        setpark::sim::replay(walk << 17, test.clone()).unwrap();
    }
}

#[test]
fn a_race_of_a_spawner_on_its_own_stack_is_found() {
    let test = || {
        let (count, begun) = (AtomicU32::new(0), AtomicU32::new(0));
        thread::scope(|scope| {
            scope.spawn(|| count.fetch_add(begun.load(SeqCst), SeqCst));
            begun.store(1, SeqCst);
            let (first, second) = (count.load(SeqCst), count.load(SeqCst));
            assert_eq!(first, second);
        });
    };
    found(Explorer::new(), FailureKind::Panic, test);
}

#[test]
fn a_race_after_a_long_computation_is_found() {
    let test = || {
        black_box((0..3000u32).map(black_box).collect::<Vec<_>>().iter().sum::<u32>());
        crate::bugs::lost_update(false);
    };
    found(Explorer::new(), FailureKind::Panic, test);
}

#[test]
fn a_thread_that_is_woken_can_run_before_its_waker_goes_on() {
    let test = || {
        let (ready, (sender, receiver)) = (&AtomicU32::new(0), mpsc::channel());
        thread::scope(|scope| {
            scope.spawn(move || {
                // So the receiver has parked in every schedule.
                thread::sleep(Duration::from_secs(1));
                sender.send(()).unwrap();
                ready.store(1, SeqCst);
            });
            receiver.recv().unwrap();
            assert_eq!(ready.load(SeqCst), 1);
        });
    };
    found(Explorer::new(), FailureKind::Panic, test);
}

#[test]
fn a_thread_is_traced_again_once_it_has_started_an_os_thread() {
    let test = || {
        let _outside = setpark::thread::spawn_os(|| ());
        loop {
            std::hint::spin_loop();
        }
    };
    found(Explorer::new().max_steps(5000), FailureKind::Livelock, test);
}

#[test]
fn the_mask_is_a_lock_on_one_cpu() {
    let test = || {
        let count = AtomicU32::new(0);
        let add = || {
            let _masked = setpark::interrupt::disable();
            count.store(count.load(SeqCst) + 1, SeqCst);
        };
        setpark::thread::scope(|scope| drop([scope.spawn(add), scope.spawn(add)]));
        assert_eq!(count.into_inner(), 2);
    };
    Explorer::new().schedules(200).run(test).unwrap();
}

#[test]
fn an_os_thread_and_a_process_run_outside() {
    passes(|| {
        assert_eq!(setpark::thread::spawn_os(|| medley(1).len()).join().unwrap(), medley(1).len());
        assert!(Command::new("true").status().unwrap().success());
    });
}

/// As when one library is unloaded, and another is loaded in its place.
#[test]
#[cfg(target_arch = "x86_64")]
fn code_that_is_replaced_runs_as_it_is_now() {
    passes(|| {
        let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC, libc::MAP_PRIVATE | libc::MAP_ANON);
        // SAFETY: the page is ours, and holds `mov eax, answer; ret` whenever it is called.
        unsafe {
            let page = libc::mmap(std::ptr::null_mut(), 4096, access, kind, -1, 0);
            assert_ne!(page, libc::MAP_FAILED);
            for answer in [1, 1, 2, 3] {
                page.cast::<[u8; 6]>().write_volatile([0xb8, answer, 0, 0, 0, 0xc3]);
                assert_eq!(std::mem::transmute::<*mut libc::c_void, extern "C" fn() -> u8>(page)(), answer);
            }
            libc::munmap(page, 4096);
        }
    });
}
