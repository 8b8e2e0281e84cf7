//! Workloads that each lean on one primitive. A function of `n` makes that many operations, and times them.

use crate::rt::*;
use peers::*;
use std::collections::VecDeque;
use std::hint::black_box;
use std::io::{Read, Seek, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};
use std::time::{Duration, Instant};

type Team = Vec<thread::JoinHandle<u64>>;

/// Starts `k` threads, each running its own clone of `f` on its index.
pub fn team(k: u64, f: impl FnOnce(u64) -> u64 + Clone + Send + 'static) -> Team {
    (0..k).map(|i| (i, f.clone())).map(|(i, f)| thread::spawn(move || f(i))).collect()
}

/// Joins a team and adds up its results.
pub fn total(team: Team) -> u64 {
    team.into_iter().map(|h| h.join().unwrap()).sum()
}

/// Only a yield after which the other thread has run counts as a switch.
pub fn yields(n: u64) -> Duration {
    let (t, last) = (Instant::now(), Arc::new(AtomicU64::new(0)));
    let switches = total(team(2, move |me| {
        let mut seen = 0;
        for _ in 0..n / 2 {
            last.store(me, Relaxed);
            thread::yield_now();
            seen += (last.load(Relaxed) != me) as u64;
        }
        seen
    }));
    assert!(switches > n / 4, "{switches} switches in {n} yields");
    t.elapsed().mul_f64(n as f64 / switches as f64)
}

pub fn spawns(n: u64) -> Duration {
    let t = Instant::now();
    for _ in 0..n / 1000 {
        assert_eq!(total(team(1000, |i| i)), sum_below(1000));
    }
    t.elapsed()
}

pub fn pingpong(n: u64) -> Duration {
    let t = Instant::now();
    let (ping, pinged) = sync::mpsc::sync_channel::<u64>(1);
    let (pong, ponged) = sync::mpsc::sync_channel(1);
    let other = thread::spawn(move || {
        while let Ok(v) = pinged.recv() {
            pong.send(v + 1).unwrap();
        }
    });
    for i in 0..n {
        ping.send(i).unwrap();
        assert_eq!(ponged.recv().unwrap(), i + 1);
    }
    drop(ping);
    other.join().unwrap();
    t.elapsed()
}

pub fn mutex_free(n: u64) -> Duration {
    let (t, counter) = (Instant::now(), black_box(Arc::new(sync::Mutex::new(0))));
    for _ in 0..n {
        *counter.lock().unwrap() += 1;
    }
    assert_eq!(n, *counter.lock().unwrap());
    t.elapsed()
}

pub fn mutex_hot(n: u64) -> Duration {
    let (t, counter) = (Instant::now(), Arc::new(sync::Mutex::new(0)));
    let shared = counter.clone();
    total(team(64, move |_| {
        for _ in 0..n / 64 {
            *shared.lock().unwrap() += 1;
        }
        0
    }));
    assert_eq!(n, *counter.lock().unwrap());
    t.elapsed()
}

pub fn condvar(n: u64) -> Duration {
    let (t, buffer) = (Instant::now(), sync::Mutex::new(VecDeque::with_capacity(16)));
    let shared = Arc::new((buffer, sync::Condvar::new(), sync::Condvar::new()));
    let sum = total(team(8, move |me| {
        let (buffer, not_full, not_empty) = &*shared;
        let mut sum = 0;
        for i in 0..n / 4 {
            let mut queue = buffer.lock().unwrap();
            if me < 4 {
                while queue.len() == 16 {
                    queue = not_full.wait(queue).unwrap();
                }
                queue.push_back(i);
                drop(queue);
                not_empty.notify_one();
            } else {
                while queue.is_empty() {
                    queue = not_empty.wait(queue).unwrap();
                }
                sum += queue.pop_front().unwrap();
                drop(queue);
                not_full.notify_one();
            }
        }
        sum
    }));
    assert_eq!(sum, 4 * sum_below(n / 4));
    t.elapsed()
}

pub fn semaphore(n: u64) -> Duration {
    let (t, shared) = (Instant::now(), Arc::new((sync::Semaphore::new(4), AtomicU64::new(0))));
    let within_limit = total(team(64, move |_| {
        let (permits, inside) = &*shared;
        let mut ok = 0;
        for _ in 0..n / 64 {
            permits.wait();
            ok += (inside.fetch_add(1, SeqCst) < 4) as u64;
            thread::yield_now();
            inside.fetch_sub(1, SeqCst);
            permits.post();
        }
        ok
    }));
    assert_eq!(within_limit, n);
    t.elapsed()
}

pub fn rwlock(n: u64) -> Duration {
    let (t, table) = (Instant::now(), Arc::new(sync::RwLock::new([0; 8])));
    let shared = table.clone();
    let writes = total(team(64, move |_| {
        for i in 0..n / 64 {
            if i % WRITE_EVERY == 0 {
                shared.write().unwrap().iter_mut().for_each(|cell| *cell += 1);
            } else {
                let cells = shared.read().unwrap();
                assert_eq!(cells[0], cells[7]);
            }
        }
        (n / 64).div_ceil(WRITE_EVERY)
    }));
    assert_eq!(table.read().unwrap()[0], writes);
    t.elapsed()
}

pub fn channel(n: u64) -> Duration {
    let (t, (tx, rx)) = (Instant::now(), sync::mpsc::sync_channel(128));
    let producers = team(4, move |_| {
        (0..n / 4).for_each(|i| tx.send(i).unwrap());
        0
    });
    assert_eq!((0..n).map(|_| rx.recv().unwrap()).sum::<u64>(), 4 * sum_below(n / 4));
    total(producers);
    t.elapsed()
}

pub fn skynet(trees: u64) -> Duration {
    fn node(first: u64, size: u64) -> u64 {
        if size == 1 {
            return first;
        }
        total(team(10, move |i| node(first + i * (size / 10), size / 10)))
    }
    let t = Instant::now();
    for _ in 0..trees {
        assert_eq!(node(0, LEAVES), sum_below(LEAVES));
    }
    t.elapsed()
}

/// The bytes for each of `n` threads. `spawn` starts one that calls the function on the number.
pub fn parked(n: u64, before: f64, spawn: impl Fn(fn(u64) -> u64, u64) -> thread::JoinHandle<u64>) -> f64 {
    static STARTED: AtomicU64 = AtomicU64::new(0);
    static RELEASED: AtomicBool = AtomicBool::new(false);
    fn wait(i: u64) -> u64 {
        STARTED.fetch_add(1, SeqCst);
        while !RELEASED.load(SeqCst) {
            thread::park();
        }
        i
    }
    let threads: Team = (0..n).map(|i| spawn(wait, i)).collect();
    while STARTED.load(SeqCst) < n {
        thread::sleep(MS);
    }
    thread::sleep(100 * MS);
    let used = memory() - before;
    RELEASED.store(true, SeqCst);
    threads.iter().for_each(|h| h.thread().unpark());
    assert_eq!(total(threads), sum_below(n));
    used / n as f64
}

pub fn hog_latency() -> f64 {
    let end = Instant::now() + HOG_TIME;
    let hogs = team(4 * workers() as u64, move |_| hog(end));
    let mut slept = Vec::with_capacity(1000);
    while slept.is_empty() || Instant::now() < end {
        let t = Instant::now();
        thread::sleep(MS);
        slept.push(t.elapsed());
    }
    assert!(total(hogs) > 0);
    p99_lateness(slept)
}

pub fn compute() -> f64 {
    let t = Instant::now();
    assert_eq!(total(team(16, |i| spin(i, COMPUTE_STEPS))), COMPUTE_SUM);
    t.elapsed().as_secs_f64() * 1e3
}

/// Both ends of 100 connections on loopback, made with the module that is named.
macro_rules! connections {
    ($($net:ident)::+) => {{
        let listener = $($net)::+::TcpListener::bind("127.0.0.1:0").unwrap();
        let connect = |_| {
            let client = $($net)::+::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let server = listener.accept().unwrap().0;
            client.set_nodelay(true).unwrap();
            server.set_nodelay(true).unwrap();
            (client, server)
        };
        (0..100).map(connect).collect()
    }};
}

pub fn echo(n: u64) -> Duration {
    echo_over(connections!(net), n)
}

pub fn echo_std(n: u64) -> Duration {
    echo_over(connections!(std::net), n)
}

fn echo_over<S: Read + Write + Send + 'static>(pairs: Vec<(S, S)>, n: u64) -> Duration {
    let (t, mut threads) = (Instant::now(), Vec::new());
    for (mut client, mut server) in pairs {
        threads.push(thread::spawn(move || {
            let (mut buf, mut echoed) = ([0; 64], 0);
            while server.read_exact(&mut buf).is_ok() {
                server.write_all(&buf).unwrap();
                echoed += 1;
            }
            echoed
        }));
        threads.push(thread::spawn(move || {
            let mut buf = [0; 64];
            for i in 0..n / 100 {
                client.write_all(&[i as u8; 64]).unwrap();
                client.read_exact(&mut buf).unwrap();
                assert_eq!(buf, [i as u8; 64]);
            }
            0
        }));
    }
    assert_eq!(total(threads), n);
    t.elapsed()
}

/// Reads the program's own file from the page cache, 64 bytes at a time.
pub fn file_read(n: u64) -> Duration {
    let path = std::env::current_exe().unwrap();
    let (expected, mut file) = (std::fs::read(&path).unwrap(), std::fs::File::open(path).unwrap());
    let (t, mut buf) = (Instant::now(), [0; 64]);
    for _ in 0..n / 1000 {
        for piece in expected[..1000 * 64].chunks(64) {
            file.read_exact(&mut buf).unwrap();
            assert_eq!(buf, piece);
        }
        file.rewind().unwrap();
    }
    t.elapsed()
}
