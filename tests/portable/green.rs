//! What only green threads do, and each CPU does in its own way.

use crate::support::*;
use setpark::debug::{self, State};
use setpark::{Runtime, thread};
use std::cell::Cell;
use std::collections::HashSet;
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, mpsc};
use std::time::Instant;

/// Runs `f` on each tick with no spare workers, so that a thread runs only if another parks or is preempted.
fn without_spares(cpus: usize, f: impl Fn(&Runtime) + Sync) {
    for builder in both_ticks(cpus) {
        with_runtime(builder.max_spares(0), |runtime| runtime.run(|| f(runtime)));
    }
}

#[test]
fn threads_share_a_few_kernel_threads() {
    without_spares(2, |_| {
        let workers: HashSet<_> = in_threads(200, |_| kernel_tid()).into_iter().collect();
        assert!(workers.len() <= 2, "{workers:?}");
    });
}

#[test]
fn ticks_preempt_and_keep_registers_errno_and_thread_locals() {
    thread_local!(static MINE: Cell<usize> = const { Cell::new(usize::MAX) });
    without_spares(2, |runtime| {
        in_threads(6, |me| {
            assert_eq!(MINE.replace(me), usize::MAX);
            // SAFETY: `errno` is the thread's own.
            unsafe { *libc::__errno_location() = 1000 + me as i32 };
            while runtime.metrics().preemptions < 40 {
                let sum = (0..2000).fold(me as f64, |sum, step| black_box(sum) + f64::from(step));
                assert_eq!((sum, MINE.get()), ((me + 1999 * 1000) as f64, me));
            }
            assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(1000 + me as i32));
        });
    });
}

#[test]
fn a_loop_that_lives_in_the_clock_or_in_malloc_is_preempted() {
    let loops: [fn(); 2] = [|| _ = black_box(Instant::now()), || _ = black_box(Vec::<u8>::with_capacity(2000))];
    without_spares(1, |_| {
        for body in loops {
            let started = AtomicUsize::new(0);
            in_threads(2, |_| {
                started.fetch_add(1, SeqCst);
                while started.load(SeqCst) < 2 {
                    body();
                }
            });
        }
    });
}

#[test]
fn each_thread_is_a_pthread_of_its_own_with_fresh_keys_and_its_own_stack() {
    static DESTROYED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: *mut libc::c_void) {
        DESTROYED.fetch_add(1, SeqCst);
    }
    let mut key = 0;
    // SAFETY: the key is writable.
    assert_eq!(unsafe { libc::pthread_key_create(&mut key, Some(count)) }, 0);
    without_spares(1, |_| {
        // The second round reuses the blocks of the first.
        for _ in 0..2 {
            let together = setpark::sync::Barrier::new(8);
            // SAFETY: the key exists, and the attributes are written before they are read.
            let ids = in_threads(8, |_| unsafe {
                assert!(libc::pthread_getspecific(key).is_null());
                libc::pthread_setspecific(key, std::ptr::dangling());
                if cfg!(feature = "routing") {
                    let (mut attributes, mut foot, mut size) = (std::mem::zeroed(), std::ptr::null_mut(), 0);
                    assert_eq!(libc::pthread_getattr_np(libc::pthread_self(), &mut attributes), 0);
                    libc::pthread_attr_getstack(&attributes, &mut foot, &mut size);
                    assert!((foot.addr()..foot.addr() + size).contains(&(&raw const size).addr()));
                }
                together.wait();
                libc::pthread_self()
            });
            assert_eq!((ids.into_iter().collect::<HashSet<_>>().len(), DESTROYED.swap(0, SeqCst)), (8, 8));
        }
    });
}

#[test]
#[cfg(feature = "routing")]
fn the_waits_of_std_park() {
    without_spares(1, |_| {
        let (barrier, (sender, receiver)) = (Barrier::new(20), mpsc::sync_channel(0));
        thread::scope(|scope| {
            scope.spawn(move || assert_eq!(receiver.iter().take(20).sum::<usize>(), 190));
            in_threads(20, |index| {
                barrier.wait();
                std::thread::sleep(MS);
                sender.send(index).unwrap();
            });
        });
    });
}

#[test]
fn setuid_reaches_every_worker() {
    without_spares(2, |_| {
        // SAFETY: it changes nothing, though glibc has each kernel thread make the call.
        assert_eq!(in_threads(4, |_| unsafe { libc::setuid(libc::getuid()) }), [0; 4]);
    });
}

#[test]
fn a_backtrace_ends_at_the_foot_of_its_thread() {
    without_spares(1, |_| {
        unsafe extern "C" {
            fn backtrace(frames: *mut usize, room: i32) -> i32;
        }
        let mut frames = [0; 200];
        // SAFETY: the array has that much room.
        let count = unsafe { backtrace(frames.as_mut_ptr(), 200) } as usize;
        // A walk that went on into the worker's stack would end in libc's `clone`.
        let object_of = |address: usize| {
            // SAFETY: all zeroes is a valid answer, which the call overwrites.
            unsafe {
                let mut info: libc::Dl_info = std::mem::zeroed();
                libc::dladdr(address as *const libc::c_void, &mut info);
                info.dli_fbase
            }
        };
        assert!((4..200).contains(&count), "{count}");
        assert_eq!(object_of(frames[count - 1]), object_of(frames[0]));
    });
}

#[test]
fn a_parked_thread_keeps_its_frames_and_gives_back_the_pages_below() {
    const THREADS: usize = 64;
    /// Writes a large frame, and returns an address near its far end.
    #[inline(never)]
    fn touch_deep_page() -> usize {
        black_box(&mut [1u8; 128 << 10]).as_ptr().addr()
    }
    #[inline(never)]
    fn under_frames(depth: usize, f: &dyn Fn()) {
        let frame = black_box([depth; 24]);
        if depth == 0 {
            f()
        } else {
            under_frames(depth - 1, f)
        }
        assert_eq!(*black_box(&frame), [depth; 24]);
    }
    fn is_resident(address: usize) -> bool {
        let mut flags = 0;
        // SAFETY: the call writes one byte for the one page.
        unsafe {
            let page = address & !(libc::sysconf(libc::_SC_PAGESIZE) as usize - 1);
            assert_eq!(libc::mincore(page as *mut libc::c_void, 1, &mut flags), 0);
        }
        flags & 1 != 0
    }
    crate::run(|| {
        let (trimmed, (sender, addresses)) = (setpark::sync::Barrier::new(THREADS + 1), setpark::sync::mpsc::channel());
        let park = || {
            let address = touch_deep_page();
            assert!(is_resident(address));
            sender.send(address).unwrap();
            trimmed.wait();
        };
        thread::scope(|scope| {
            // Each parks at another distance from the edge of a page.
            (0..THREADS).for_each(|depth| _ = scope.spawn(move || under_frames(depth, &park)));
            for address in addresses.iter().take(THREADS) {
                while is_resident(address) {
                    thread::sleep(20 * MS);
                }
            }
            trimmed.wait();
        });
    });
}

#[test]
fn a_stack_overflow_is_reported_by_name() {
    #[inline(never)]
    fn recurse(depth: usize) -> usize {
        if black_box(depth) == usize::MAX { 0 } else { black_box([recurse(depth + 1); 100])[0] }
    }
    let output = output_of(&mut child_test(|| {
        let thread = thread::Builder::new().name("deep".into()).stack_size(64 << 10).spawn(|| recurse(0));
        thread.unwrap().join().unwrap();
    }));
    let stderr = text(&output.stderr);
    assert!(stderr.contains("thread 'deep' has overflowed its stack"), "{}: {stderr}", output.status);
    assert_eq!(output.status.signal(), Some(libc::SIGABRT));
}

#[test]
fn a_dump_unwinds_parked_and_preempted_threads() {
    #[inline(never)]
    fn parks_here(done: &AtomicBool) {
        while !done.load(SeqCst) {
            thread::park();
        }
    }
    /// It makes no call, so on aarch64 its return address is only ever in the link register.
    #[inline(never)]
    fn spins_in_a_leaf() -> u32 {
        let mut rounds = 0;
        while rounds < 1_000_000 {
            rounds += 1;
        }
        rounds
    }
    #[inline(never)]
    fn calls_the_leaf(done: &AtomicBool) {
        while !done.load(SeqCst) {
            black_box(spins_in_a_leaf());
        }
    }
    // Alone in its process, since a dump shows every thread.
    success_of(&mut child_test(|| {
        without_spares(1, |_| {
            let done = AtomicBool::new(false);
            let dump = thread::scope(|scope| {
                let (parked, spinning) = (scope.spawn(|| parks_here(&done)), scope.spawn(|| calls_the_leaf(&done)));
                let dump = loop {
                    thread::sleep(MS);
                    let dump = debug::dump();
                    let states = [&parked, &spinning].map(|handle| dump.thread(handle.thread().id()).unwrap().state);
                    if states == [State::Parked, State::Preempted] {
                        break dump;
                    }
                };
                done.store(true, SeqCst);
                parked.thread().unpark();
                dump.to_string()
            });
            assert!(dump.contains("parks_here") && dump.contains("calls_the_leaf"), "{dump}");
        });
    }));
}
