//! The `http_server` example, from outside.

use crate::support::{DEADLINE, MS, example, output_of, text, within_deadline};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::{fs, thread};

const GET: &str = "GET / HTTP/1.1\r\nHost: test\r\n\r\n";
const GREETING: &str = "Hello from a green thread.\n";

struct Server {
    process: Child,
    address: String,
}

impl Server {
    fn start(configure: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let mut command = example("http_server");
        command
            .args(["--listen", "127.0.0.1:0"])
            .env("SETPARK_CPUS", "1")
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut server = Self { process: configure(&mut command).spawn().unwrap(), address: String::new() };
        let url = BufReader::new(server.process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        server.address = url.strip_prefix("http://").unwrap().trim_end_matches('/').into();
        server
    }

    fn send(&self, request: &str) -> BufReader<TcpStream> {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).and_then(|()| stream.write_all(request.as_bytes())).unwrap();
        BufReader::new(stream)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}

/// The status and the body of the next response.
fn response(connection: &mut BufReader<TcpStream>) -> (u16, String) {
    let head: Vec<_> = connection.lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: ")).unwrap().parse().unwrap();
    (head[0][9..12].parse().unwrap(), io::read_to_string(connection.take(length)).unwrap())
}

#[test]
fn a_connection_is_kept_alive_until_the_client_asks_to_close() {
    let server = Server::start(|command| command);
    let with_body = "GET /spin?ms=1 HTTP/1.1\r\nHost: test\r\nContent-Length: 3\r\n\r\nabc";
    let mut connection = server.send(&[GET, with_body, "GET / HT"].concat());
    assert_eq!(response(&mut connection), (200, GREETING.into()));
    assert!(response(&mut connection).1.ends_with("in 1 ms.\n"));
    connection.get_mut().write_all(b"TP/1.1\r\nHost: test\r\nConnection: Close\r\n\r\n").unwrap();
    assert_eq!(response(&mut connection).0, 200);
    assert_eq!(io::read_to_string(connection).unwrap(), "");
    let head = io::read_to_string(server.send("HEAD / HTTP/1.0\r\n\r\n")).unwrap();
    assert!(head.starts_with("HTTP/1.1 200") && head.ends_with("\r\n\r\n"), "{head}");
}

#[test]
fn a_whole_url_and_a_stray_empty_line_are_taken() {
    let server = Server::start(|command| command);
    let mut connection = server.send("GET http://test/ HTTP/1.1\r\nHost: test\r\n\r\n\r\n");
    connection.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(response(&mut connection), (200, GREETING.into()));
    assert_eq!(io::read_to_string(connection).unwrap(), "");
}

#[test]
fn bad_requests_get_a_4xx() {
    let server = Server::start(|command| command);
    let request = |target: &str, headers: &str| format!("{target} HTTP/1.1\r\nHost: test\r\n{headers}\r\n");
    for (request, status) in [
        ("\x01\x02 nonsense\r\n\r\n".into(), 400),
        ("GET / HTTP/1.1\r\n\r\n".into(), 400),
        (request("GET /nowhere", ""), 404),
        (request("POST /", ""), 405),
        (request("GET /spin", ""), 400),
        (request("GET /spin?ms=-1", ""), 400),
        (request("GET /spin?ms=10001", ""), 400),
        (request("GET /spin?ms=99999999999999999999999", ""), 400),
        (request("GET /", "Content-Length: +1\r\n"), 400),
        (request("GET /", "Content-Length: 1\r\nContent-Length: 2\r\n"), 400),
        (request("GET /", "Content-Length: 99999999999999999999999\r\n"), 413),
        (request("GET /", "Transfer-Encoding: chunked\r\n"), 411),
        (request("GET /", &"A: b\r\n".repeat(100)), 431),
        (request(&format!("GET /{}", "x".repeat(50_000)), ""), 431),
    ] {
        assert_eq!(response(&mut server.send(&request)).0, status, "{request:.80}");
    }
}

#[test]
fn silent_and_slow_clients_time_out() {
    let server = Server::start(|command| command.args(["--timeout-ms", "300"]));
    let (silent, mut slow) = (server.send(""), server.send("GET /"));
    let mut drip = slow.get_ref().try_clone().unwrap();
    thread::spawn(move || {
        while drip.write_all(b"x").is_ok() {
            thread::sleep(50 * MS);
        }
    });
    assert_eq!(io::read_to_string(silent).unwrap(), "");
    // On a crowded machine the server can give up before the first byte has been sent.
    let status = slow.by_ref().lines().next().and_then(Result::ok);
    assert!(status.as_ref().is_none_or(|status| status.contains("408")), "{status:?}");
}

#[test]
fn requests_are_answered_while_others_compute() {
    let server = Server::start(|command| command);
    let spinners = [(); 4].map(|()| server.send("GET /spin?ms=10000 HTTP/1.1\r\nHost: test\r\n\r\n"));
    (0..5).for_each(|_| assert_eq!(response(&mut server.send(GET)).0, 200));
    for mut spinner in spinners {
        spinner.get_ref().set_nonblocking(true).unwrap();
        assert_eq!(spinner.read(&mut [0]).unwrap_err().kind(), io::ErrorKind::WouldBlock);
    }
}

#[test]
fn running_out_of_descriptors_neither_ends_nor_spins_the_server() {
    let limit = || {
        // SAFETY: the limit outlives the call.
        unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: 16, rlim_max: 16 }) };
        Ok(())
    };
    // SAFETY: `setrlimit` is a bare system call.
    let mut server = Server::start(|command| unsafe { command.pre_exec(limit) });
    let connections = [(); 30].map(|()| server.send(GET));
    let mut warnings = BufReader::new(server.process.stderr.take().unwrap()).lines();
    assert!(within_deadline("the warning", || warnings.next()).unwrap().unwrap().contains("Too many open files"));
    // CPU time in hundredths of a second, which a crowded machine can only lower.
    let ticks = || {
        let stat = fs::read_to_string(format!("/proc/{}/stat", server.process.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>()
    };
    let before = ticks();
    thread::sleep(500 * MS);
    assert!(ticks() - before < 10, "it computed for a fifth of the time");
    for mut connection in connections {
        assert_eq!(response(&mut connection).0, 200);
    }
}

#[test]
fn an_address_that_cannot_be_used_is_named() {
    let server = Server::start(|command| command);
    for address in [&server.address, "127.0.0.1"] {
        let output = output_of(example("http_server").args(["--listen", address]));
        assert_eq!(output.status.code(), Some(1));
        assert!(text(&output.stderr).contains(&format!("cannot listen on {address:?}")));
    }
}
