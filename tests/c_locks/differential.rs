//! Random sequences of lock calls give the same results on green threads as on OS threads, which get glibc's own.
//!
//! Three threads share the locks and take turns, so each call finds the locks in a known state. A call is made without
//! a deadline only if it cannot wait.

use crate::{locks::*, support::*};
use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED, c_int, timespec};
use setpark::park::WaitQueue;
use std::sync::Mutex as StdMutex;

const THREADS: usize = 3;
const CALLS: usize = 150;
const SEEDS: u64 = 12;
/// No call may change `errno`.
const ERRNO: c_int = 77;

struct Game {
    dice: u64,
    mutex_kind: c_int,
    mutex: Mutex,
    cond: Cond,
    cond_clock: libc::clockid_t,
    rwlock: RwLock,
    /// How many times each thread holds the mutex, and the rwlock for reading.
    locked: [usize; THREADS],
    reading: [usize; THREADS],
    writer: Option<usize>,
    log: Vec<String>,
}

impl Game {
    fn new(seed: u64) -> Self {
        let mutex_kind = (seed % 4) as c_int;
        let sharing = if seed >= 8 { PTHREAD_PROCESS_SHARED } else { PTHREAD_PROCESS_PRIVATE };
        let cond_clock = if (seed / 4).is_multiple_of(2) { CLOCK_REALTIME } else { CLOCK_MONOTONIC };
        Self {
            dice: seed,
            mutex_kind,
            mutex: Mutex::new(mutex_kind, sharing),
            cond: Cond::new(cond_clock, sharing),
            cond_clock,
            rwlock: RwLock::new((seed % 3) as c_int, sharing),
            locked: [0; THREADS],
            reading: [0; THREADS],
            writer: None,
            log: Vec::new(),
        }
    }

    fn roll(&mut self, sides: usize) -> usize {
        self.dice = self.dice.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.dice >> 33) as usize % sides
    }

    /// A deadline that is soon, past or malformed, on a good clock or a bad one.
    fn until(&mut self, own_clock: libc::clockid_t, cannot_wait: bool) -> Until {
        let (form, time) = (self.roll(5), self.roll(7));
        let clock = [own_clock, own_clock, CLOCK_REALTIME, CLOCK_MONOTONIC, libc::CLOCK_PROCESS_CPUTIME_ID][form];
        let odd = [(0, 0), (-1, 0), (1, -1), (1, 1_000_000_000)].map(|(tv_sec, tv_nsec)| timespec { tv_sec, tv_nsec });
        let time = odd.get(time).copied().unwrap_or_else(|| time_after(clock, MS / 4));
        match form {
            0 if cannot_wait => Until::Forever,
            0 | 1 => Until::Time(time),
            _ => Until::Clock(clock, time),
        }
    }

    fn play(&mut self, me: usize) {
        let knows_owner = matches!(self.mutex_kind, libc::PTHREAD_MUTEX_RECURSIVE | libc::PTHREAD_MUTEX_ERRORCHECK);
        let (holds, writes) = (self.locked[me] != 0, self.writer == Some(me));
        // SAFETY: `errno` is the caller's own.
        unsafe { *libc::__errno_location() = ERRNO };
        let (call, result) = match self.roll(7) {
            0 => {
                let until = self.until(CLOCK_REALTIME, self.locked == [0; THREADS] || holds && knows_owner);
                let result = self.mutex.lock(until);
                self.locked[me] += usize::from(result == 0);
                ("lock", result)
            }
            1 if holds || knows_owner => {
                self.locked[me] -= usize::from(holds);
                ("unlock", self.mutex.unlock())
            }
            2 if holds || knows_owner => {
                let until = self.until(self.cond_clock, !holds);
                ("wait", self.cond.wait(&self.mutex, until))
            }
            3 => {
                let until = self.until(CLOCK_REALTIME, self.writer.is_none() || writes);
                let result = self.rwlock.read(until);
                self.reading[me] += usize::from(result == 0);
                ("read", result)
            }
            4 => {
                let until = self.until(CLOCK_REALTIME, writes || self.writer.is_none() && self.reading == [0; THREADS]);
                let result = self.rwlock.write(until);
                self.writer = if result == 0 { Some(me) } else { self.writer };
                ("write", result)
            }
            _ if writes || self.reading[me] != 0 => {
                self.reading[me] -= usize::from(!writes);
                self.writer = None;
                ("release", self.rwlock.unlock())
            }
            _ => return self.cond.signal(),
        };
        let errno = std::io::Error::last_os_error();
        self.log.push(format!("thread {me}: {call} gave {result}, with {errno}"));
    }
}

/// Plays one game, in which `run` calls its argument once for each thread.
fn play(seed: u64, run: impl FnOnce(&(dyn Fn(usize) + Sync))) -> Vec<String> {
    let (game, calls) = (StdMutex::new(Game::new(seed)), WaitQueue::new(0));
    run(&|me| {
        loop {
            let made = calls.lock();
            if *made >= CALLS {
                return;
            } else if *made % THREADS != me {
                made.wait();
                continue;
            }
            drop(made);
            game.lock().unwrap().play(me);
            let mut made = calls.lock();
            *made += 1;
            made.wake_all();
        }
    });
    game.into_inner().unwrap().log
}

#[test]
fn lock_calls_give_the_same_results_on_green_threads_as_on_os_threads() {
    let on_os = |seed| play(seed, |f| std::thread::scope(|s| (0..THREADS).for_each(|me| _ = s.spawn(move || f(me)))));
    let expected: Vec<_> = (0..SEEDS).map(on_os).collect();
    for error in [libc::EPERM, libc::EINVAL, libc::EDEADLK, libc::ETIMEDOUT] {
        assert!(expected.concat().iter().any(|line| line.contains(&format!("gave {error},"))), "no call gave {error}");
    }
    on_cpus(1, || {
        for (seed, expected) in (0..SEEDS).zip(&expected) {
            let log =
                play(seed, |f| setpark::thread::scope(|s| (0..THREADS).for_each(|me| _ = s.spawn(move || f(me)))));
            assert_eq!(&log, expected, "from seed {seed}");
        }
    });
}
