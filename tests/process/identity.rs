//! What glibc is told of each green thread: its tid and its stack.

use crate::{children::forked, support::*};
use setpark::{sync::Barrier, thread};
use std::collections::HashSet;
use std::hint::black_box;
use std::io::{Read, Write};

/// The tid by which glibc knows the caller: the one that it writes in a recursive mutex.
fn tid_in_glibc() -> i32 {
    // SAFETY: the mutex is initialised first, and its third word is its owner on every 64-bit glibc.
    unsafe {
        let (mut mutex, mut attributes) = std::mem::zeroed();
        libc::pthread_mutexattr_init(&mut attributes);
        libc::pthread_mutexattr_settype(&mut attributes, libc::PTHREAD_MUTEX_RECURSIVE);
        libc::pthread_mutexattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
        libc::pthread_mutex_init(&mut mutex, &attributes);
        libc::pthread_mutex_lock(&mut mutex);
        let owner = (&raw const mutex).cast::<i32>().add(2).read();
        libc::pthread_mutex_unlock(&mut mutex);
        owner
    }
}

#[test]
fn no_two_threads_of_two_processes_have_the_same_tid() {
    const THREADS: usize = 2000;
    let tids = || {
        let all_alive = Barrier::new(THREADS);
        setpark::run(|| in_threads(THREADS, |_| (all_alive.wait(), tid_in_glibc()).1))
    };
    success_of(&mut child_test(|| {
        let ((mut reader, mut writer), mut theirs) = (std::io::pipe().unwrap(), [0; 4 * THREADS]);
        let report = || tids().iter().try_for_each(|tid| writer.write_all(&tid.to_ne_bytes())).map_or(1, |()| 0);
        assert!(forked(report).success());
        reader.read_exact(&mut theirs).unwrap();
        let theirs = theirs.as_chunks().0.iter().map(|bytes| i32::from_ne_bytes(*bytes));
        let all: HashSet<_> = theirs.chain(tids()).collect();
        assert_eq!(all.len(), 2 * THREADS);
        assert!(all.iter().all(|tid| (1 << 22..1 << 30).contains(tid)));
    }));
}

#[test]
fn glibc_keeps_its_scratch_buffers_to_what_a_small_stack_can_hold() {
    const DIGITS: i32 = 16_000;
    let print = || {
        let own_frames = [0u8; 24 << 10];
        let mut text = vec![0; 2 * DIGITS as usize];
        black_box(&own_frames);
        // SAFETY: the buffer is that long, and the arguments suit the format.
        let length = unsafe { libc::snprintf(text.as_mut_ptr(), text.len(), c"%.*f".as_ptr(), DIGITS, 0.1f64) };
        black_box(&own_frames);
        length
    };
    success_of(&mut child_test(|| {
        assert_eq!(thread::Builder::new().stack_size(64 << 10).spawn(print).unwrap().join().unwrap(), DIGITS + 2);
    }));
}
