//! A wake from another kernel thread at every instruction, from `park` until the worker sleeps in the kernel.
//!
//! loom checks the idle protocol. This checks that the real worker follows it: a wake that it misses is a hang.

use crate::support::{Unrouted, poll_in_kernel};
use crate::sweep::{ARRIVED, at_every_instruction, stepped};
use crate::trap::{self, mark};
use setpark::park::{Unparker, setpark};
use std::io::{Read, Write};
use std::os::{fd::AsRawFd, unix::net::UnixStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex};
use std::{fs, time::Duration};

/// How long the stopped worker waits for the wake, which cannot finish if the worker holds a guard that it needs.
const WAKE_TIME: Duration = Duration::from_micros(500);

/// The worker's end and the waker's. A socket, because the runtime would serve a futex, even inside a handler.
static LINE: LazyLock<(UnixStream, UnixStream)> = LazyLock::new(|| UnixStream::pair().unwrap());
static SLEEPER: Mutex<Option<Unparker>> = Mutex::new(None);
/// The worker went to sleep before it came to its stop, and had to be woken to go on.
static SLEPT: AtomicBool = AtomicBool::new(false);

fn is_readable(end: &UnixStream, within: Duration) -> bool {
    let wanted = libc::pollfd { fd: end.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    poll_in_kernel(&mut [wanted], Some(within)).is_ok_and(|ready| ready == 1)
}

fn ask_for_the_wake() {
    if !SLEPT.load(SeqCst) {
        Unrouted(&LINE.0).write_all(&[0]).unwrap();
        is_readable(&LINE.0, WAKE_TIME);
    }
    ARRIVED.store(true, SeqCst);
}

fn wake_when_asked_or_asleep(worker: i64) {
    let is_asleep = || fs::read_to_string(format!("/proc/self/task/{worker}/stat")).unwrap().contains(") S ");
    loop {
        let asked = is_readable(&LINE.1, 2 * WAKE_TIME);
        let Some(sleeper) = SLEEPER.lock().unwrap().take_if(|_| asked || is_asleep()) else { continue };
        // A worker that has just asked sleeps too.
        match is_readable(&LINE.1, Duration::ZERO) {
            true => (&LINE.1).read_exact(&mut [0]).unwrap(),
            false => SLEPT.store(true, SeqCst),
        }
        assert!(sleeper.unpark());
        (&LINE.1).write_all(&[0]).unwrap();
    }
}

#[test]
fn a_worker_on_its_way_to_sleep_misses_no_wake() {
    stepped(|| {
        let (worker, mut wakes) = (trap::kernel_tid(), 0);
        LazyLock::force(&LINE);
        std::thread::spawn(move || wake_when_asked_or_asleep(worker));
        let scenario = || {
            let (parker, unparker) = setpark();
            SLEPT.store(false, SeqCst);
            *SLEEPER.lock().unwrap() = Some(unparker);
            mark();
            parker.park();
            mark();
            Unrouted(&LINE.0).read_exact(&mut [0]).unwrap();
        };
        at_every_instruction(scenario, ask_for_the_wake, |_| {
            wakes += 1;
            !SLEPT.load(SeqCst)
        });
        assert!(SLEPT.load(SeqCst), "the sweep never came to the worker's sleep");
        eprintln!("wakes: {wakes}");
    });
}
