//! Calls that block a worker in the kernel, so that spares have to keep the program going.

use crate::actor::{Actor, steps};
use crate::locks::Unguarded;
use crate::support::{MS, Unrouted, poll_in_kernel};
use std::cell::UnsafeCell;
use std::io::{self, Read, Write};

steps![poll, pipes, c_mutex];

fn poll(actor: &mut Actor) {
    let ready = poll_in_kernel(&mut [], Some(actor.dice.few(0..=2) as u32 * MS));
    // A tick on the wall clock may interrupt it.
    assert!(matches!(ready.map_err(|error| error.kind()), Ok(0) | Err(io::ErrorKind::Interrupted)));
}

/// A byte goes round a ring of threads, each of which blocks its worker until another has run.
fn pipes(actor: &mut Actor) {
    let (threads, laps) = (actor.dice.few(2..=4), actor.dice.few(1..=8));
    let pipes: Vec<_> = (0..threads).map(|_| io::pipe().unwrap()).collect();
    (&pipes[0].1).write_all(&[0]).unwrap();
    actor.together(threads, |index, actor| {
        for lap in 0..laps {
            let mut count = [0];
            Unrouted(&pipes[index].0).read_exact(&mut count).unwrap();
            assert_eq!(usize::from(count[0]), lap * threads + index);
            actor.dawdle();
            (&pipes[(index + 1) % threads].1).write_all(&[count[0] + 1]).unwrap();
        }
    });
}

/// The holder of a lock that the runtime cannot see is preempted, yields or sleeps.
fn c_mutex(actor: &mut Actor) {
    struct CMutex(UnsafeCell<libc::pthread_mutex_t>, Unguarded);
    // SAFETY: a pthread mutex is made to be shared.
    unsafe impl Sync for CMutex {}
    let mutex = &CMutex(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER), Unguarded::default());
    let (threads, visits) = (actor.dice.few(2..=5), actor.dice.few(1..=20));
    actor.together(threads, |_, actor| {
        let CMutex(lock, tally) = mutex;
        for _ in 0..visits {
            // SAFETY: the mutex is initialised and stays where it is, and we hold it while we use the tally.
            unsafe {
                assert_eq!(libc::pthread_mutex_lock(lock.get()), 0);
                (*tally.0.get()).add(|| actor.dawdle());
                assert_eq!(libc::pthread_mutex_unlock(lock.get()), 0);
            }
        }
    });
    // SAFETY: the threads have ended, and the mutex is not used again.
    unsafe {
        assert_eq!((*mutex.1.0.get()).read(), (threads * visits) as u64);
        assert_eq!(libc::pthread_mutex_destroy(mutex.0.get()), 0);
    }
}
