//! ureq's client against a server on `std::net`.

use crate::{check, on_few_kernel_threads, support::*};
use setpark::{cancel, sync::Barrier, thread};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;

/// Answers each request on the connection with its own path, after calling `before` with that.
fn echo_paths(mut stream: &TcpStream, before: impl Fn(&str)) {
    let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
    while let Some(first) = lines.next() {
        lines.find(String::is_empty);
        let path = first.split(' ').nth(1).unwrap();
        before(path);
        let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{path}", path.len());
        // A client whose deadline has passed is gone.
        let _ = stream.write_all(response.as_bytes());
    }
}

#[test]
fn five_thousand_ureq_clients_wait_at_once() {
    const CLIENTS: usize = 5000;
    // With ureq's default of 128 KiB, the buffers alone would take 1.3 GB.
    const BUFFER: usize = 4 << 10;
    check(&mut on_few_kernel_threads(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        // std's backlog of 128 would drop most of this burst, and the kernel retries ever more slowly.
        // SAFETY: the call takes no pointers.
        assert_eq!(unsafe { libc::listen(listener.as_raw_fd(), CLIENTS as i32) }, 0);
        let (address, all_asked) = (listener.local_addr().unwrap(), &Barrier::new(CLIENTS));
        let config = ureq::Agent::config_builder().input_buffer_size(BUFFER).output_buffer_size(BUFFER).build();
        let client =
            |index| config.new_agent().get(format!("http://{address}/{index}")).call()?.body_mut().read_to_string();
        thread::scope(|scope| {
            scope.spawn(|| {
                for stream in listener.incoming().take(CLIENTS) {
                    scope.spawn(move || echo_paths(&stream.unwrap(), |_| _ = all_asked.wait()));
                }
            });
            let paths = in_threads(CLIENTS, |index| client(index).unwrap());
            assert!(paths.into_iter().eq((0..CLIENTS).map(|index| format!("/{index}"))));
        });
    }));
}

#[test]
fn a_deadline_ends_a_ureq_call_and_its_late_reply_reaches_nobody() {
    check(&mut on_few_kernel_threads(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        const CLIENTS: usize = 100;
        // Each client and each late reply meet here.
        static ALL_GAVE_UP: Barrier = Barrier::new(2 * CLIENTS);
        let hold_back = |path: &str| _ = (path == "/late").then(|| ALL_GAVE_UP.wait());
        thread::spawn(move || {
            listener.incoming().for_each(|stream| _ = thread::spawn(move || echo_paths(&stream.unwrap(), hold_back)));
        });
        in_threads(CLIENTS, |_| {
            let agent = ureq::agent();
            let get = |path| agent.get(format!("http://{address}{path}")).call()?.body_mut().read_to_string();
            assert_eq!(get("/first").unwrap(), "/first");
            assert!(cancel::timeout(20 * MS, || get("/late")).is_err());
            ALL_GAVE_UP.wait();
            assert_eq!(get("/next").unwrap(), "/next");
        });
    }));
}
