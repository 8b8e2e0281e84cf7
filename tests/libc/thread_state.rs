//! What libc keeps for a thread, and the calls that name one.

use crate::support::*;
use setpark::thread;
use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::{ffi::CStr, mem, net::ToSocketAddrs, ptr};

#[test]
fn mutexes_that_know_their_owner_know_the_green_thread() {
    everywhere(|_| {
        for robustness in [libc::PTHREAD_MUTEX_STALLED, libc::PTHREAD_MUTEX_ROBUST] {
            let recursive = CMutex::new(libc::PTHREAD_MUTEX_RECURSIVE, robustness);
            let checked = CMutex::new(libc::PTHREAD_MUTEX_ERRORCHECK, robustness);
            assert_eq!([recursive.lock(), checked.lock()], [0, 0]);
            let tries = in_threads(2, |_| [recursive.try_lock(), recursive.unlock(), checked.unlock()]);
            assert_eq!(tries, [[libc::EBUSY, libc::EPERM, libc::EPERM]; 2]);
            migrate();
            assert_eq!([recursive.lock(), checked.lock()], [0, libc::EDEADLK]);
            assert_eq!([recursive.unlock(), recursive.unlock(), checked.unlock()], [0; 3]);
            let contend = |_| [checked.lock(), (thread::yield_now(), checked.unlock()).1];
            assert_eq!(in_threads(4, contend), [[0, 0]; 4]);
        }
    });
}

#[test]
fn a_robust_mutex_stays_locked_when_its_green_owner_ends() {
    everywhere(|_| {
        let mutex = CMutex::new(libc::PTHREAD_MUTEX_NORMAL, libc::PTHREAD_MUTEX_ROBUST);
        assert_eq!(in_threads(1, |_| mutex.lock()), [0]);
        assert_eq!(mutex.try_lock(), libc::EBUSY);
    });
}

#[test]
fn calls_about_the_calling_thread_reach_its_worker() {
    everywhere(|_| {
        // SAFETY: every buffer is writable and as long as we say.
        in_threads(8, |_| unsafe {
            let (me, mut name, mut allowed) = (libc::pthread_self(), [0; 16], mem::zeroed());
            let _masked = setpark::interrupt::disable();
            assert_eq!(libc::pthread_kill(me, 0), 0);
            assert_eq!(libc::pthread_setname_np(me, c"renamed".as_ptr()), 0);
            assert_eq!(libc::pthread_getname_np(me, name.as_mut_ptr(), name.len()), 0);
            assert_eq!(CStr::from_ptr(name.as_ptr()), c"renamed");
            assert_eq!(libc::sched_getaffinity(0, size_of_val(&allowed), &mut allowed), 0);
            // A stale or missing answer would be the same on every core.
            let mut cores = (0..libc::CPU_SETSIZE as usize).filter(|&core| libc::CPU_ISSET(core, &allowed));
            let (last, mut only) = (cores.next_back().unwrap(), mem::zeroed());
            libc::CPU_SET(last, &mut only);
            libc::sched_setaffinity(0, size_of_val(&only), &only);
            let core = libc::sched_getcpu();
            libc::sched_setaffinity(0, size_of_val(&allowed), &allowed);
            assert_eq!(core, last as i32);
        });
    });
}

#[test]
fn calls_that_need_a_green_threads_tid_fail_with_esrch() {
    // SAFETY: the thread outlives the calls, and the set is writable.
    everywhere(|_| unsafe {
        let (me, mut cores) = (libc::pthread_self(), mem::zeroed());
        assert_eq!(libc::pthread_getaffinity_np(me, size_of_val(&cores), &mut cores), libc::ESRCH);
        assert_eq!(in_threads(1, |_| libc::pthread_kill(me, 0)), [libc::ESRCH]);
    });
}

fn stack_bounds() -> Result<std::ops::Range<usize>, i32> {
    // SAFETY: the attributes are read only once the call has filled them.
    unsafe {
        let (mut attributes, mut foot, mut size) = (mem::zeroed(), ptr::null_mut(), 0);
        match libc::pthread_getattr_np(libc::pthread_self(), &mut attributes) {
            0 => libc::pthread_attr_getstack(&attributes, &mut foot, &mut size),
            error => return Err(error),
        };
        libc::pthread_attr_destroy(&mut attributes);
        Ok(foot as usize..foot as usize + size)
    }
}

#[test]
fn with_routing_a_thread_can_ask_for_the_bounds_of_its_stack() {
    let here = 0u8;
    assert!(stack_bounds().unwrap().contains(&(&raw const here as usize)), "on an OS thread");
    let check = || {
        if !cfg!(feature = "routing") {
            return assert_eq!(stack_bounds(), Err(libc::ESRCH));
        }
        let (here, bounds) = (0u8, stack_bounds().unwrap());
        assert!(bounds.contains(&(&raw const here as usize)));
        assert!((256 << 10..272 << 10).contains(&bounds.len()), "{bounds:x?}");
        // SAFETY: the far end of our stack is unused.
        unsafe { (bounds.start as *mut u8).write_volatile(0) };
    };
    everywhere(|_| thread::Builder::new().stack_size(256 << 10).spawn(check).unwrap().join().unwrap());
}

#[test]
fn each_thread_has_its_own_resolver_locale_and_loader_error() {
    unsafe extern "C" {
        safe fn __res_state() -> usize;
        safe fn __res_init() -> i32;
    }
    everywhere(|_| {
        for _ in 0..2 {
            let arrived = AtomicUsize::new(0);
            // SAFETY: the strings end in NULs. Each locale is left in place, and is libc's static one.
            let resolvers = in_threads(16, |index| unsafe {
                assert!(libc::dlerror().is_null());
                assert_eq!(libc::uselocale(ptr::null_mut()) as isize, -1, "the global locale");
                assert_ne!(libc::toupper(std::hint::black_box(b'a').into()), b'a'.into());
                libc::uselocale(libc::newlocale(libc::LC_ALL_MASK, c"C".as_ptr(), ptr::null_mut()));
                assert_eq!(__res_init(), 0);
                assert_ne!(("localhost", 80).to_socket_addrs().unwrap().count(), 0);
                if index % 2 == 0 {
                    libc::dlsym(libc::RTLD_DEFAULT, c"no_such_symbol".as_ptr());
                }
                arrived.fetch_add(1, SeqCst);
                wait_until(|| arrived.load(SeqCst) == 16);
                assert!(index % 2 == 0 || libc::dlerror().is_null());
                __res_state()
            });
            assert_eq!(HashSet::<_>::from_iter(resolvers).len(), 16);
        }
    });
}

#[test]
fn getrandom_gives_no_two_threads_the_same_bytes() {
    everywhere(|_| {
        let draw = |_| {
            let mut bytes = [0u8; 16];
            // SAFETY: the buffer is that long.
            assert_eq!(unsafe { libc::getrandom(bytes.as_mut_ptr().cast(), 16, 0) }, 16);
            bytes
        };
        let draws = in_threads(16, |_| (0..500).map(draw).collect::<Vec<_>>());
        assert_eq!(draws.iter().flatten().collect::<HashSet<_>>().len(), 8000);
    });
}

#[test]
fn os_threads_start_from_green_ones() {
    everywhere(|_| {
        let nested = |index| std::thread::spawn(move || thread::spawn(move || index).join().unwrap()).join().unwrap();
        assert!(in_threads(16, nested).into_iter().eq(0..16));
    });
}

#[test]
#[cfg(feature = "routing")]
fn setuid_leaves_every_kernel_thread_with_the_same_users() {
    success_of(&mut child_test(|| {
        // SAFETY: the calls take no pointer. Only root can give up its users like this, and get one of them back.
        let user = unsafe { if libc::setresuid(1000, 1000, 0) == 0 { 0 } else { libc::getuid() } };
        // SAFETY: as above.
        assert_eq!(setpark::run(|| unsafe { libc::setuid(user) }), 0);
        let statuses = std::fs::read_dir("/proc/self/task").unwrap();
        let users: std::collections::HashSet<_> = statuses
            .filter_map(|task| std::fs::read_to_string(task.unwrap().path().join("status")).ok())
            .filter_map(|status| status.lines().find(|line| line.starts_with("Uid:")).map(String::from))
            .collect();
        assert_eq!(users.len(), 1, "{users:?}");
    }));
}

#[test]
fn setuid_returns_whichever_thread_calls_it() {
    // SAFETY: the id does not change.
    let keep_id = || assert_eq!(unsafe { libc::setuid(libc::getuid()) }, 0);
    success_of(&mut child_test(|| {
        on_runtimes(
            |builder| builder,
            |runtime, cpus| {
                let (started, done) = (AtomicBool::new(false), AtomicBool::new(false));
                let green = || {
                    in_threads(4, |_| keep_id());
                    started.store(true, SeqCst);
                    wait_until(|| done.load(SeqCst));
                };
                std::thread::scope(|scope| {
                    scope.spawn(|| runtime.run(|| beside_spinners(cpus, green)));
                    wait_until(|| started.load(SeqCst));
                    (0..4).for_each(|_| keep_id());
                    done.store(true, SeqCst);
                });
            },
        );
    }));
}
