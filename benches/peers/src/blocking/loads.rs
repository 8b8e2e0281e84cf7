//! Loads that are hard on a scheduler or a lock, for setpark and std. Each takes a count of threads.
//!
//! Whatever is spelled `std::` is std's own on every back end, as it is in other people's crates.

use crate::blocking::basic::{parked, team, total};
use crate::rt::*;
use peers::*;
use rustix::event::{Timespec, poll};
use std::hint::black_box;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{env, fs, process};

/// How long a load runs if it has no end of its own.
const LOAD_TIME: Duration = Duration::from_secs(1);
/// Long enough for threads that have announced a wait to be in it.
const SETTLE: Duration = Duration::from_millis(100);

type Load = fn(u64) -> f64;

pub fn find(name: &str) -> Option<Load> {
    Some(match name {
        "blocking-calls" => |n| run(|| blocking_calls(n)),
        "libc-loops" => |n| run(|| libc_loops(n)),
        "sleeper" => |n| run(|| sleeper(n)),
        "rwlock-crowd" => |n| run(|| rwlock_crowd(n)),
        "high-message" => |_| run(high_message),
        "mixed-waiters" => |n| run(|| mixed_waiters(n)),
        "lock-chain" => |n| run(|| lock_chain(n)),
        "first-park" => |n| run(|| first_park(n)),
        "accept-herd" => |n| run(|| accept_herd(n)),
        "unix-backlog" => |_| run(unix_backlog),
        "parked-64k" => parked_on_small_stacks,
        _ => return None,
    })
}

pub fn measure(name: &str, load: Load) {
    report(name, load(thread_count()));
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn micros_each(time: Duration, count: u64) -> f64 {
    assert!(count > 0, "no work was done");
    nanos_each(time, count) / 1e3
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort_unstable();
    times[times.len() / 2]
}

/// Returns once `count` has reached `n`, and the threads that it counts have had time to wait.
fn settle(count: &AtomicU64, n: u64) {
    while count.load(SeqCst) < n {
        thread::sleep(MS);
    }
    thread::sleep(SETTLE);
}

/// Microseconds for each job, which blocks in the kernel for 1 ms.
fn blocking_calls(n: u64) -> f64 {
    let t = Instant::now();
    let jobs = total(team(n, move |_| {
        let mut jobs = 0;
        while t.elapsed() < LOAD_TIME {
            // A switch, as the wait for the next job would be.
            thread::yield_now();
            jobs += u64::from(poll(&mut [], Some(&Timespec { tv_sec: 0, tv_nsec: 1_000_000 })) == Ok(0));
        }
        jobs
    }));
    micros_each(t.elapsed(), jobs)
}

/// The longest time from a spawn to the thread's start, in milliseconds. Each loops in `memset` until all have started.
fn libc_loops(n: u64) -> f64 {
    let (started, end) = (leak(AtomicU64::new(0)), Instant::now() + 2 * LOAD_TIME);
    let fill = move |spawned: Instant| {
        let waited = spawned.elapsed();
        started.fetch_add(1, Relaxed);
        let mut buffer = vec![0u8; 1 << 20];
        while started.load(Relaxed) < n && Instant::now() < end {
            black_box(&mut buffer).fill(1);
        }
        waited
    };
    let threads: Vec<_> = (0..n).map(|_| Instant::now()).map(|now| thread::spawn(move || fill(now))).collect();
    millis(threads.into_iter().map(|thread| thread.join().unwrap()).max().unwrap())
}

/// The median of nine sleepers' longest waits among `n` threads that compute, in milliseconds.
///
/// Waits that end in the first second, while the threads get started, do not count.
fn sleeper(n: u64) -> f64 {
    let start = Instant::now();
    let (warm, end) = (start + LOAD_TIME, start + 2 * LOAD_TIME);
    let sleep_often = move || {
        let (mut last, mut longest) = (Instant::now(), Duration::ZERO);
        while last < end {
            // About 15 µs, in which a tick may land.
            spin(0, 8000);
            thread::sleep(MS);
            let now = Instant::now();
            if now > warm {
                longest = longest.max(now - last);
            }
            last = now;
        }
        longest
    };
    let sleepers: Vec<_> = (0..9).map(|_| thread::spawn(sleep_often)).collect();
    let hogs = team(n, move |_| {
        thread::sleep(SETTLE);
        hog(end)
    });
    assert!(total(hogs) > 0);
    millis(median(sleepers.into_iter().map(|thread| thread.join().unwrap()).collect()))
}

/// Microseconds for each write and the 999 reads that go with it.
///
/// The first thread to see that time is up reports and ends the process, as any other may wait long for a CPU.
fn rwlock_crowd(n: u64) -> f64 {
    static WRITES: AtomicU64 = AtomicU64::new(0);
    static ARRIVED: AtomicU64 = AtomicU64::new(0);
    static OPENED: OnceLock<Instant> = OnceLock::new();
    fn end_if_due() {
        static ENDED: AtomicBool = AtomicBool::new(false);
        let took = OPENED.get().unwrap().elapsed();
        if took >= LOAD_TIME && !ENDED.swap(true, SeqCst) {
            report("rwlock-crowd", micros_each(took, WRITES.load(Relaxed)));
            process::exit(0);
        }
    }
    let lock = leak(sync::RwLock::new([0u64; 2]));
    let gate = lock.write().unwrap();
    team(n, move |me| {
        ARRIVED.fetch_add(1, SeqCst);
        for step in me.. {
            if step % 1000 == 999 {
                lock.write().unwrap().iter_mut().for_each(|cell| *cell += 1);
                WRITES.fetch_add(1, Relaxed);
                end_if_due();
            } else {
                let cells = lock.read().unwrap();
                assert_eq!(cells[0], cells[1]);
            }
        }
        0
    });
    settle(&ARRIVED, n);
    OPENED.get_or_init(Instant::now);
    drop(gate);
    loop {
        thread::sleep(LOAD_TIME);
        end_if_due();
    }
}

/// Microseconds for each message over std's rendezvous channel, to a thread of higher priority.
fn high_message() -> f64 {
    let (sender, receiver) = std::sync::mpsc::sync_channel(0);
    let receiving = high_priority().spawn(move || receiver.iter().sum::<u64>()).unwrap();
    let (t, mut sent) = (Instant::now(), 0);
    while t.elapsed() < LOAD_TIME {
        sender.send(sent).unwrap();
        sent += 1;
    }
    drop(sender);
    assert_eq!(receiving.join().unwrap(), sum_below(sent));
    micros_each(t.elapsed(), sent)
}

/// Milliseconds for `n` threads to start and pass a barrier. The second half to arrive has the higher priority.
fn mixed_waiters(n: u64) -> f64 {
    let (barrier, arrived) = (leak(sync::Barrier::new(n as usize)), leak(AtomicU64::new(0)));
    let pass = move || {
        arrived.fetch_add(1, SeqCst);
        u64::from(barrier.wait().is_leader())
    };
    let t = Instant::now();
    let first = team(n / 2, move |_| pass());
    while arrived.load(SeqCst) < n / 2 {
        thread::sleep(MS);
    }
    let second = (n / 2..n).map(|_| high_priority().spawn(pass).unwrap()).collect();
    assert_eq!(total(first) + total(second), 1);
    millis(t.elapsed())
}

/// Microseconds for each thread to join a chain, in which it holds a mutex and waits for that of the one before.
fn lock_chain(n: u64) -> f64 {
    let links = leak((0..=n).map(|_| (sync::Mutex::new(()), sync::Semaphore::new(0))).collect::<Vec<_>>());
    let (holding, first) = (leak(AtomicU64::new(0)), links[0].0.lock().unwrap());
    let chain = team(n, move |me| {
        let ((wanted, my_turn), (own, next_turn)) = (&links[me as usize], &links[me as usize + 1]);
        let _own = own.lock().unwrap();
        holding.fetch_add(1, SeqCst);
        my_turn.wait();
        next_turn.post();
        drop(wanted.lock().unwrap());
        1
    });
    settle(holding, n);
    let t = Instant::now();
    links[0].1.post();
    links[n as usize].1.wait();
    let took = t.elapsed();
    drop(first);
    micros_each(took, total(chain))
}

/// Milliseconds for `n` threads to start and make their first wait in parking_lot, whose table grows meanwhile.
fn first_park(n: u64) -> f64 {
    let (t, left, done) = (Instant::now(), leak(AtomicU64::new(n)), leak(sync::Semaphore::new(0)));
    team(n, move |_| {
        assert!(parking_lot::Condvar::new().wait_for(&mut parking_lot::Mutex::new(()).lock(), MS).timed_out());
        if left.fetch_sub(1, SeqCst) == 1 {
            done.post();
        }
        // The table's size follows the number of live threads.
        loop {
            thread::park();
        }
    });
    done.wait();
    millis(t.elapsed())
}

/// Microseconds of CPU time to connect and be answered, with `n` threads in `accept` on one listener.
fn accept_herd(n: u64) -> f64 {
    const CONNECTIONS: u64 = 100;
    let (listener, arrived) = (Arc::new(net::TcpListener::bind("127.0.0.1:0").unwrap()), leak(AtomicU64::new(0)));
    let address = listener.local_addr().unwrap();
    team(n, move |_| {
        arrived.fetch_add(1, SeqCst);
        loop {
            listener.accept().unwrap().0.write_all(b"!").unwrap();
        }
    });
    settle(arrived, n);
    let before = cpu_time();
    for _ in 0..CONNECTIONS {
        let mut answer = [0];
        net::TcpStream::connect(address).unwrap().read_exact(&mut answer).unwrap();
        assert_eq!(&answer, b"!");
        // Whoever was woken in vain has time to wait again.
        thread::sleep(10 * MS);
    }
    micros_each(cpu_time() - before, CONNECTIONS)
}

/// The median time, in microseconds, from the `accept` that makes room in a full backlog to the end of a `connect`.
fn unix_backlog() -> f64 {
    let path = leak(env::temp_dir().join(format!("peers-backlog-{}", process::id())));
    let listener = unix::UnixListener::bind(path).unwrap();
    // SAFETY: the descriptor is open. A backlog of 0 holds one connection.
    assert_eq!(unsafe { libc::listen(listener.as_raw_fd(), 0) }, 0);
    let _first = unix::UnixStream::connect(path).unwrap();
    let round = |round: u32| {
        let connecting = thread::spawn(move || unix::UnixStream::connect(path).map(|_| Instant::now()));
        // The pauses differ, so that a `connect` that polls cannot keep in step with them.
        thread::sleep(SETTLE + 7 * round * MS);
        let room = Instant::now();
        listener.accept().unwrap();
        connecting.join().unwrap().unwrap().checked_duration_since(room).expect("the backlog was not full")
    };
    let delay = median((0..9).map(round).collect());
    fs::remove_file(path).unwrap();
    micros_each(delay, 1)
}

/// `parked`, with stacks of 64 KiB. It is in this file because may has no `thread::Builder`.
fn parked_on_small_stacks(n: u64) -> f64 {
    let before = memory();
    run(|| parked(n, before, |f, i| thread::Builder::new().stack_size(64 << 10).spawn(move || f(i)).unwrap()))
}
