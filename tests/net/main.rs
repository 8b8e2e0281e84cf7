//! Sockets, the adapter, the poller under them, and the HTTP server. All traffic stays on loopback.

#[path = "../support/mod.rs"]
mod support;

mod adapter;
mod adapter_edges;
mod cancelled;
mod herds;
mod http;
mod like_std;
mod process;
mod scheduling;
mod sharing;

use setpark::net::{TcpListener, TcpStream};
use setpark::{Runtime, thread};
use support::{MS, with_runtime};

/// The two ends of a TCP connection.
fn pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0)
}

/// Runs `f` on one CPU with no spare worker, where a wait that blocks in the kernel stops every thread.
fn without_spares<T: Send>(f: impl FnOnce() -> T + Send) -> T {
    with_runtime(Runtime::builder().cpus(1).max_spares(0), |runtime| runtime.run(f))
}

/// Makes it likely that the other threads are waiting by now. A test is right whether or not they are.
fn let_others_wait() {
    thread::sleep(5 * MS);
}

/// `length` bytes in which a lost or repeated run would show.
fn pattern(length: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).collect();
    let mut bytes = period.repeat(length / period.len() + 1);
    bytes.truncate(length);
    bytes
}
