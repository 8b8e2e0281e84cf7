//! The `pthread_t` of an adopted thread, which `JoinHandleExt` hands out.

use crate::{adopting, support::*};
use libc::{EBUSY, ESRCH, ETIMEDOUT, pthread_t};
use std::os::unix::thread::JoinHandleExt;
use std::sync::mpsc;
use std::{mem, ptr, thread};

/// A thread that runs until the sender is dropped.
fn waiting_thread() -> (mpsc::Sender<()>, thread::JoinHandle<()>) {
    let (sender, receiver) = mpsc::channel();
    (sender, thread::spawn(move || _ = receiver.recv()))
}

/// Makes the calls that need a kernel thread. Each must fail, and so touch no other thread.
///
/// # Safety
/// The thread is running, or has been neither joined nor detached.
unsafe fn ask_the_kernel_about(thread: pthread_t) {
    // SAFETY: as the caller promised, and every buffer is as long as we say.
    unsafe {
        let (mut cores, mut policy, mut priority, mut name) = (mem::zeroed(), 0, mem::zeroed(), [0; 16]);
        assert_eq!(libc::pthread_kill(thread, libc::SIGTERM), ESRCH);
        assert_eq!(libc::pthread_getaffinity_np(thread, size_of_val(&cores), &mut cores), ESRCH);
        libc::CPU_SET(0, &mut cores);
        assert_eq!(libc::pthread_setaffinity_np(thread, size_of_val(&cores), &cores), ESRCH);
        assert_eq!(libc::pthread_setschedparam(thread, libc::SCHED_OTHER, &priority), ESRCH);
        assert_ne!(libc::pthread_getschedparam(thread, &mut policy, &mut priority), 0);
        assert_ne!(libc::pthread_setname_np(thread, c"renamed".as_ptr()), 0);
        assert_ne!(libc::pthread_getname_np(thread, name.as_mut_ptr(), name.len()), 0);
        assert_ne!(libc::pthread_getattr_np(thread, &mut mem::zeroed()), 0);
        let mut clock = 0;
        if libc::pthread_getcpuclockid(thread, &mut clock) == 0 {
            assert_eq!(libc::clock_gettime(clock, &mut mem::zeroed()), -1);
        }
    }
}

#[test]
fn calls_that_need_a_kernel_thread_fail_while_it_runs_once_it_has_ended_and_once_it_is_detached() {
    // SAFETY: the first thread is joined last, and the second runs until its sender is dropped.
    adopting(|| unsafe {
        let (sender, thread) = waiting_thread();
        ask_the_kernel_about(thread.as_pthread_t());
        drop(sender);
        while !thread.is_finished() {
            thread::sleep(MS);
        }
        ask_the_kernel_about(thread.as_pthread_t());
        thread.join().unwrap();

        let (_sender, thread) = waiting_thread();
        let detached = thread.as_pthread_t();
        drop(thread);
        ask_the_kernel_about(detached);
        assert_eq!([libc::pthread_join(detached, ptr::null_mut()), libc::pthread_detach(detached)], [libc::EINVAL; 2]);
    });
}

#[test]
fn each_of_the_joins_works_on_a_raw_handle() {
    let in_a_moment = || {
        let time = std::time::UNIX_EPOCH.elapsed().unwrap() + 2 * MS;
        libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() }
    };
    // SAFETY: each thread is joined until that succeeds, and not again.
    adopting(|| unsafe {
        let joins: [&dyn Fn(pthread_t, *mut *mut libc::c_void) -> i32; 3] = [
            &|thread, result| libc::pthread_join(thread, result),
            &|thread, result| libc::pthread_tryjoin_np(thread, result),
            &|thread, result| libc::pthread_timedjoin_np(thread, result, &in_a_moment()),
        ];
        for join in joins {
            let (sender, thread) = waiting_thread();
            let (thread, mut result) = (thread.into_pthread_t(), ptr::dangling_mut());
            assert_eq!([joins[1](thread, &mut result), joins[2](thread, &mut result)], [EBUSY, ETIMEDOUT]);
            drop(sender);
            while join(thread, &mut result) != 0 {
                thread::yield_now();
            }
            assert!(result.is_null());
        }
    });
}

#[test]
fn pthread_cancel_leaves_the_thread_running() {
    adopting(|| {
        let (sender, thread) = waiting_thread();
        // SAFETY: the thread has not been joined.
        unsafe { libc::pthread_cancel(thread.as_pthread_t()) };
        assert!(!thread.is_finished());
        drop(sender);
        thread.join().unwrap();
    });
}

#[test]
fn a_thread_that_joins_itself_is_refused() {
    adopting(|| {
        let ((give, take), (tell, told)) = (mpsc::channel(), mpsc::channel());
        // SAFETY: the thread is running, and this join fails.
        let thread =
            thread::spawn(move || tell.send(unsafe { libc::pthread_join(take.recv().unwrap(), ptr::null_mut()) }));
        give.send(thread.as_pthread_t()).unwrap();
        assert_eq!(told.recv(), Ok(libc::EDEADLK));
        thread.join().unwrap().unwrap();
    });
}
