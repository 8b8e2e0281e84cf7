//! The `gateway` example, from outside.

mod support;

use std::io::{BufRead, BufReader, Lines, Read, Write};
use std::net::TcpStream;
use std::process::{Child, ChildStderr, Stdio};
use std::{fs, io};
use support::*;

/// A deadline that never comes, as far as a test can tell.
const ENDLESS: &str = "--deadline-ms=18446744073709551615";

struct Gateway {
    process: Child,
    address: String,
    log: Lines<BufReader<ChildStderr>>,
}

impl Gateway {
    fn start(log_level: &str, options: &[&str]) -> Self {
        let mut command = example("gateway");
        command.arg("--listen=127.0.0.1:0").args(options).env("SETPARK_CPUS", "2").env("RUST_LOG", log_level);
        let mut process = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let url = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let address = url.strip_prefix("http://").unwrap().trim_end_matches('/').into();
        Self { address, log: BufReader::new(process.stderr.take().unwrap()).lines(), process }
    }

    fn send(&self, request: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).and_then(|()| stream.write_all(request.as_bytes())).unwrap();
        stream
    }

    fn get(&self, target: &str) -> TcpStream {
        self.send(&format!("GET {target} HTTP/1.1\r\nHost: test\r\n\r\n"))
    }

    /// The next line of the log that has `part`.
    fn await_log(&mut self, part: &str) -> String {
        within_deadline(part, || self.log.by_ref().map(Result::unwrap).find(|line| line.contains(part)).unwrap())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}

/// The status and the body of the response.
fn answer(stream: &TcpStream) -> (u16, String) {
    let mut input = BufReader::new(stream);
    let head: Vec<_> = input.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok()).unwrap();
    (head[0][9..12].parse().unwrap(), io::read_to_string(input.take(length)).unwrap())
}

#[test]
fn a_page_has_a_line_from_each_back_end_and_the_first_error_ends_the_other_call() {
    let gateway = Gateway::start("off", &[ENDLESS]);
    assert_eq!(answer(&gateway.get("/")), (200, "users: ok\norders: ok\n".into()));
    let (status, body) = answer(&gateway.get("/?hang=orders&fail=users"));
    assert!(status == 502 && body.contains("/users") && body.contains("500"), "{status} {body}");
    assert!(answer(&gateway.get("/metrics")).1.contains("switches"));
}

#[test]
fn requests_that_it_cannot_serve_are_refused() {
    let gateway = Gateway::start("off", &[]);
    assert_eq!(answer(&gateway.get("/other")).0, 404);
    assert_eq!(answer(&gateway.send("POST / HTTP/1.1\r\n\r\n")).0, 501);
    assert_eq!(answer(&gateway.send("nonsense\r\n\r\n")).0, 400);
    assert_eq!(answer(&gateway.send(&format!("GET /{}", "x".repeat((8 << 10) - 5)))).0, 431);
    let refusal = output_of(example("gateway").arg("--back-end=127.0.0.1:1"));
    assert!(!refusal.status.success() && text(&refusal.stderr).contains("starts with http://"));
}

#[test]
fn requests_to_a_hung_back_end_end_at_the_deadline_and_take_no_kernel_threads() {
    let gateway = Gateway::start("off", &["--deadline-ms=500"]);
    let clients: Vec<_> = (0..200).map(|_| gateway.get("/?hang=orders")).collect();
    for client in &clients {
        assert_eq!(answer(client), (504, "no answer within 500ms\n".into()));
        let kernel_threads = fs::read_dir(format!("/proc/{}/task", gateway.process.id())).unwrap().count();
        assert!(kernel_threads < 30, "{kernel_threads}");
    }
}

#[test]
fn sigterm_lets_a_request_finish_and_waits_for_no_idle_client() {
    // The test is the back end, so the request stays in progress for as long as it likes.
    let back_end = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("--back-end=http://{}/", back_end.local_addr().unwrap());
    let mut gateway = Gateway::start("gateway=debug", &[ENDLESS, &url]);
    let (idle, busy) = (gateway.get("/other"), gateway.get("/?slow"));
    assert_eq!(answer(&idle).0, 404);
    assert!(gateway.await_log("asking").contains(r#"request{target="/?slow"}"#));
    let (mut call, _) = back_end.accept().unwrap();

    // SAFETY: the process is our child, and has not been waited for.
    unsafe { libc::kill(gateway.process.id() as i32, libc::SIGTERM) };
    assert_eq!(io::read_to_string(idle).unwrap(), "");
    within_deadline("the listener's close", || while TcpStream::connect(&gateway.address).is_ok() {});
    call.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nlate").unwrap();
    assert!(io::read_to_string(busy).unwrap().ends_with("Connection: close\r\n\r\nlate"));
    gateway.await_log("every request has been answered");
    assert!(gateway.process.wait().unwrap().success());
}
