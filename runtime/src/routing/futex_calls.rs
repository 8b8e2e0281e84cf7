//! The calls through which locks wait: `syscall(SYS_futex, ..)` and `sched_yield`.

use super::convert::{duration, with_errno};
use super::futex::{FutexResult, Futexes};
use crate::sched;
use crate::sys::{self, Instant, fork, forward_to_kernel};
use crate::task::deferred::{Deferred, Wake};
use crate::task::{Context, Masked, Reason, Task, announce_hold};
use libc::{c_int, c_long, timespec};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

/// Enough that busy words seldom share a lock. Only touched pages are resident.
const BUCKETS: usize = 1 << 14;
static FUTEXES: Futexes<BUCKETS> = Futexes::new();

/// One wake in this many serves the kernel's waiters first. It is prime, so that words which take turns in a bucket
/// each get a share.
const KERNELS_SHARE: u8 = 13;
/// Each bucket's wakes since the last of those. ORDERING: Relaxed, as a lost count only moves the next.
static WAKES: [AtomicU8; BUCKETS] = [const { AtomicU8::new(0) }; BUCKETS];
/// The buckets in which a signal handler could not finish a wake.
static POSTPONED: [AtomicBool; BUCKETS] = [const { AtomicBool::new(false) }; BUCKETS];

/// libc declares this variadic; on both CPUs that passes integers in the same places.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
    // SAFETY: the caller vouches for the arguments.
    with_errno(unsafe {
        #[cfg(feature = "sim")]
        if number == libc::SYS_getrandom && super::simulated::fill_if_simulated(a as *mut u8, b) {
            return b as c_long;
        }
        // In the child of a `fork`, a bucket's guard may be held by a thread that is gone.
        if number == libc::SYS_futex && b as c_int & libc::FUTEX_PRIVATE_FLAG != 0 && fork::has_workers() {
            private_futex([a, b, c, d, e, f])
        } else if number == libc::SYS_sigaltstack {
            return libc::sigaltstack(a as _, b as _).into();
        } else {
            forward_to_kernel(number, [a, b, c, d, e, f])
        }
    })
}

/// # Safety
/// The arguments are valid for the kernel's `futex`.
unsafe fn private_futex(mut arguments: [usize; 6]) -> c_long {
    let [address, operation, value, time, second_address, bits] = arguments;
    let operation = operation as c_int & !libc::FUTEX_PRIVATE_FLAG;
    let mut woken = 0;
    match operation {
        libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET => {
            let absolute = operation == libc::FUTEX_WAIT_BITSET;
            // SAFETY: the time is null or readable.
            let deadline = match unsafe { (time as *const timespec).as_ref() } {
                None => Some(Instant::NEVER),
                Some(time) => duration(time).map(|time| if absolute { Instant(0) } else { Instant::now() }.plus(time)),
            };
            let plain = address != 0 && address.is_multiple_of(4) && (!absolute || bits as u32 == u32::MAX);
            if let Some(deadline) = deadline.filter(|_| plain && Context::of_libc_caller() == Context::Green) {
                let _waiting = sched::waiting_unplaced(Reason::Futex, address);
                // SAFETY: the word is aligned, and the caller keeps it alive while it waits.
                let word = unsafe { AtomicU32::from_ptr(address as *mut u32) };
                if deadline == Instant::NEVER {
                    // ORDERING: Relaxed, as `wait` looks again.
                    sched::keep_pace(|| word.load(Relaxed) == value as u32);
                }
                return match FUTEXES.wait(word, value as u32, deadline) {
                    FutexResult::Woken => 0,
                    FutexResult::Changed => -c_long::from(libc::EAGAIN),
                    FutexResult::TimedOut => -c_long::from(libc::ETIMEDOUT),
                };
            }
        }
        libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET if operation == libc::FUTEX_WAKE || bits as u32 != 0 => {
            // The kernel wakes one even if asked for none. Callers such as std's `RwLock` read the sum.
            let most = (value as c_int).max(1) as usize;
            if is_kernels_turn(address) {
                // SAFETY: as the caller promised.
                let result = unsafe { forward_to_kernel(libc::SYS_futex, arguments) };
                return sys::check(result).map_or(result, |woken| result + wake(address, most - woken) as c_long);
            }
            woken = wake(address, most);
            if woken == most {
                return woken as c_long;
            }
            arguments[2] = most - woken;
        }
        libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE | libc::FUTEX_WAKE_OP => {
            // After the kernel, which may change the second word. Our waiters cannot be moved, so they all wake.
            // SAFETY: as the caller promised.
            let result = unsafe { forward_to_kernel(libc::SYS_futex, arguments) };
            let woken = wake(address, usize::MAX) + wake(second_address, usize::MAX);
            return if result < 0 { result } else { result + woken as c_long };
        }
        _ => {}
    }
    // SAFETY: as the caller promised.
    unsafe { forward_to_kernel(libc::SYS_futex, arguments) + woken as c_long }
}

/// Whether this wake goes first to OS threads and masked ones, which a queue of ours that never empties would starve.
fn is_kernels_turn(address: usize) -> bool {
    let count = &WAKES[FUTEXES.index(address)];
    let wakes = (count.load(Relaxed) + 1) % KERNELS_SHARE;
    count.store(wakes, Relaxed);
    wakes == 0
}

/// Wakes green waiters. Signal-safe, as a futex wake is.
fn wake(address: usize, most: usize) -> usize {
    let masked = Masked::new();
    if masked.is_nested() {
        // We may be a handler on top of the very guard that the wake would need.
        static ROOM: Deferred<Task> = Deferred::new();
        // ORDERING: Release carries the change of the word to `wake_postponed`.
        POSTPONED[FUTEXES.index(address)].swap(true, Release);
        sched::defer(&ROOM, Wake::Call(wake_postponed));
        return 0;
    }
    FUTEXES.wake(address, most)
}

/// Finishes the wakes that signal handlers had to leave. There is no room for their addresses, only for their buckets.
fn wake_postponed() {
    // ORDERING: see `wake`. `defer` orders a handler's flag before this call, so the first look may be Relaxed.
    let take = |&index: &usize| POSTPONED[index].load(Relaxed) && POSTPONED[index].swap(false, Acquire);
    (0..BUCKETS).filter(take).for_each(|index| FUTEXES.wake_bucket(index));
}

#[unsafe(no_mangle)]
extern "C" fn sched_yield() -> c_int {
    if Context::of_libc_caller() == Context::Green {
        sched::keep_pace(|| true);
        sched::yield_now();
    } else {
        // A masked caller is waiting for some other thread, so a spare may as well run its CPU's.
        let masked = Masked::new();
        announce_hold(masked.local(), false);
        sys::yield_core();
    }
    0
}
