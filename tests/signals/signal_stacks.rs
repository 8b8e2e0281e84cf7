//! A signal stack that a thread installs is that thread's, and goes with it.

use crate::handlers::{handle, raise};
use crate::support::*;
use setpark::thread;
use std::{cell::Cell, mem, ops::Range, ptr};

const BYTES: usize = 64 << 10;

thread_local!(static HANDLED_AT: Cell<usize> = const { Cell::new(0) });

extern "C" fn note_place(_: i32, info: &libc::siginfo_t, _: usize) {
    HANDLED_AT.set(ptr::from_ref(info).addr());
}

/// Where the calling thread's handlers run.
fn place_of_handlers() -> usize {
    raise(libc::SIGUSR1);
    HANDLED_AT.take()
}

/// Installs `new`, if given, and returns the stack that was there.
fn exchange(new: Option<&libc::stack_t>) -> libc::stack_t {
    // SAFETY: all zeroes is a valid stack, and callers keep a new one mapped while their thread can take a signal.
    unsafe {
        let mut old = mem::zeroed();
        assert_eq!(libc::sigaltstack(new.map_or(ptr::null(), ptr::from_ref), &mut old), 0);
        old
    }
}

/// Memory for a signal stack, which faults once it is dropped.
struct Mapping(libc::stack_t);

impl Mapping {
    fn new() -> Self {
        let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new mapping disturbs nothing.
        let ss_sp = unsafe { libc::mmap(ptr::null_mut(), BYTES, access, kind, -1, 0) };
        Self(libc::stack_t { ss_sp, ss_flags: 0, ss_size: BYTES })
    }

    fn range(&self) -> Range<usize> {
        self.0.ss_sp.addr()..self.0.ss_sp.addr() + BYTES
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours. Unmapping it would let another take its place.
        unsafe { libc::mprotect(self.0.ss_sp, BYTES, libc::PROT_NONE) };
    }
}

fn with_handler(f: impl Fn() + Sync) {
    success_of(&mut child_test(|| {
        handle(libc::SIGUSR1, note_place, libc::SA_ONSTACK);
        everywhere(|_| f());
    }));
}

#[test]
fn a_signal_stack_follows_its_thread_and_serves_no_other() {
    with_handler(|| {
        let places = in_threads(8, |index| {
            let own = (index % 2 == 0).then(Mapping::new);
            own.as_ref().inspect(|own| _ = exchange(Some(&own.0)));
            let stops: [fn(); 4] = [thread::yield_now, || thread::sleep(MS), || compute_for(5 * MS), migrate];
            let places = stops.map(|stop| (stop(), place_of_handlers()).1);
            // The stack is freed with its thread, and never disabled.
            (own.map(|own| own.range()), places)
        });
        for (own, places_seen) in &places {
            for range in places.iter().filter_map(|(range, _)| range.as_ref()) {
                assert_eq!(places_seen.map(|place| range.contains(&place)), [own.as_ref() == Some(range); 4]);
            }
        }
        assert!(in_threads(8, |_| place_of_handlers()).iter().all(|&place| place != 0));
    });
}

#[test]
fn putting_the_old_stack_back_on_another_worker_shares_none() {
    with_handler(|| {
        let own = Mapping::new();
        let (old, first) = {
            let _stay = setpark::interrupt::disable();
            (exchange(Some(&own.0)), kernel_tid())
        };
        let _stay = loop {
            migrate();
            let stay = setpark::interrupt::disable();
            if kernel_tid() != first {
                break stay;
            }
        };
        assert_eq!(exchange(Some(&old)).ss_sp, own.0.ss_sp);
        let now = exchange(None);
        assert!(now.ss_flags == 0 && now.ss_sp != old.ss_sp && now.ss_sp != own.0.ss_sp);
    });
}

#[test]
fn a_handler_on_a_threads_own_signal_stack_stays_on_its_worker() {
    extern "C" fn linger(_: i32, _: &libc::siginfo_t, _: usize) {
        let worker = kernel_tid();
        compute_for(MS);
        std::thread::sleep(MS);
        HANDLED_AT.set((kernel_tid() == worker).into());
    }
    with_handler(|| {
        handle(libc::SIGUSR1, linger, libc::SA_ONSTACK | libc::SA_NODEFER);
        let stayed = |_| {
            let own = Mapping::new();
            exchange(Some(&own.0));
            place_of_handlers()
        };
        assert_eq!(in_threads(8, stayed), [1; 8]);
    });
}
