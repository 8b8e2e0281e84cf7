//! An HTTP/1.1 server in plain blocking style, with a thread for each connection.
//!
//! ```sh
//! cargo run --release --example http_server -- --listen 127.0.0.1:8080
//! curl http://127.0.0.1:8080/
//! curl 'http://127.0.0.1:8080/spin?ms=1000'   # computes without yielding, and holds nobody else up
//! ```

use clap::Parser;
use setpark::net::{Shutdown, TcpListener, TcpStream};
use setpark::thread;
use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};
use std::{hint::black_box, process::ExitCode};

/// The most bytes in a request's head, and in its body.
const LARGEST_HEAD: usize = 8 << 10;
const LARGEST_BODY: u64 = 64 << 10;
const MOST_HEADERS: usize = 64;
const LONGEST_SPIN_MS: u64 = 10_000;
/// How long to leave a full table of descriptors before accepting again.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// How long a client that is being sent away may go on writing.
const LINGER: Duration = Duration::from_secs(1);

/// Serves / and /spin?ms=N over HTTP/1.1, with a green thread for each connection.
#[derive(Parser)]
struct Options {
    /// The address to listen on. Port 0 picks a port.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: String,
    /// How long a client has to send a whole request, or to take a response.
    #[arg(long, value_name = "MS", default_value_t = 30_000, value_parser = clap::value_parser!(u32).range(1..))]
    timeout_ms: u32,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let Err(error) = setpark::Runtime::builder().build().and_then(|runtime| runtime.run(|| listen(&options)));
    eprintln!("http_server: {error}");
    ExitCode::FAILURE
}

fn listen(options: &Options) -> io::Result<std::convert::Infallible> {
    // The soft limit on descriptors is often 1,024, or 256. If it cannot be lifted, connections wait their turn.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let listener = TcpListener::bind(&options.listen)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {:?}: {error}", options.listen)))?;
    writeln!(io::stdout(), "http://{}/", listener.local_addr()?)?;
    let timeout = Duration::from_millis(options.timeout_ms.into());
    let mut last_warning: Option<Instant> = None;
    loop {
        // An error on a connection ends only that connection.
        let serve = |(stream, _)| thread::Builder::new().spawn(move || Connection::new(stream, timeout)?.serve());
        match listener.accept().and_then(serve) {
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            // Out of descriptors or memory. The client is still in the backlog, so trying again at once would spin.
            Err(error) => {
                if last_warning.is_none_or(|at| at.elapsed().as_secs() >= 10) {
                    let _ = writeln!(io::stderr(), "http_server: new connections must wait: {error}");
                    last_warning = Some(Instant::now());
                }
                thread::sleep(ACCEPT_PAUSE);
            }
        }
    }
}

/// A status code and its reason.
type Status = &'static str;

const BAD_REQUEST: Status = "400 Bad Request";
const HEAD_TOO_LARGE: Status = "431 Request Header Fields Too Large";

struct Request {
    method: String,
    target: String,
    keep_alive: bool,
    /// The bytes that it takes up, head and body.
    length: usize,
}

impl Request {
    /// The request at the start of `input`, or `None` if its head is not all there yet.
    fn parse(input: &[u8]) -> Result<Option<Self>, Status> {
        let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        let head_length = match head.parse(&input[..input.len().min(LARGEST_HEAD)]) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(httparse::Status::Partial) if input.len() < LARGEST_HEAD => return Ok(None),
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => return Err(HEAD_TOO_LARGE),
            Err(_) => return Err(BAD_REQUEST),
        };
        let values = |name: &'static str| {
            head.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value)
        };
        let is_1_1 = head.version == Some(1);
        if (is_1_1 && values("host").count() != 1) || values("content-length").count() > 1 {
            return Err(BAD_REQUEST);
        }
        if values("transfer-encoding").next().is_some() {
            return Err("411 Length Required");
        }
        let body_length = values("content-length").next().map_or(Some(0), number).ok_or(BAD_REQUEST)?;
        if body_length > LARGEST_BODY {
            return Err("413 Content Too Large");
        }
        let asks_for = |option: &[u8]| {
            let mut options = values("connection").flat_map(|value| value.split(|&byte| byte == b','));
            options.any(|given| given.trim_ascii().eq_ignore_ascii_case(option))
        };
        Ok(Some(Self {
            method: head.method.unwrap_or_default().into(),
            target: head.path.unwrap_or_default().into(),
            keep_alive: !asks_for(b"close") && (is_1_1 || asks_for(b"keep-alive")),
            length: head_length + body_length as usize,
        }))
    }

    fn answer(&self) -> (Status, String) {
        if !matches!(&*self.method, "GET" | "HEAD") {
            return ("405 Method Not Allowed", "Use GET or HEAD.\n".into());
        }
        // A proxy sends the whole URL.
        let in_url = |url| str::find(url, '/').map_or("/", |start| &url[start..]);
        let target = self.target.strip_prefix("http://").map_or(&*self.target, in_url);
        match target.split_once('?').unwrap_or((target, "")) {
            ("/", _) => ("200 OK", "Hello from a green thread.\n".into()),
            ("/spin", query) => {
                let ms = query.split('&').find_map(|pair| pair.strip_prefix("ms="));
                match ms.and_then(|ms| number(ms.as_bytes())) {
                    Some(ms @ ..=LONGEST_SPIN_MS) => ("200 OK", format!("Computed {} rounds in {ms} ms.\n", spin(ms))),
                    _ => (BAD_REQUEST, format!("Give ms a whole number from 0 to {LONGEST_SPIN_MS}.\n")),
                }
            }
            _ => ("404 Not Found", "Try / or /spin?ms=100.\n".into()),
        }
    }
}

/// Decimal digits and nothing else. One that is too large for the type becomes its largest value.
fn number(digits: &[u8]) -> Option<u64> {
    let add =
        |sum: u64, digit: &u8| Some(sum.saturating_mul(10).saturating_add(char::from(*digit).to_digit(10)?.into()));
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

/// Computes for `ms` milliseconds without ever yielding, and says how many rounds that made.
fn spin(ms: u64) -> u64 {
    let (start, mut rounds) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_millis(ms) {
        black_box((0..10_000u64).fold(rounds, |hash: u64, n| black_box(hash.rotate_left(5) ^ n)));
        rounds += 1;
    }
    rounds
}

struct Connection {
    stream: TcpStream,
    timeout: Duration,
    /// What has been read and not yet answered, which may be several requests.
    input: Vec<u8>,
}

impl Connection {
    fn new(stream: TcpStream, timeout: Duration) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self { stream, timeout, input: Vec::new() })
    }

    fn serve(mut self) -> io::Result<()> {
        loop {
            match self.next_request() {
                Ok(Some(request)) => {
                    let (status, body) = request.answer();
                    self.respond(status, &body, request.method != "HEAD", request.keep_alive)?;
                    if !request.keep_alive {
                        return self.close();
                    }
                }
                Ok(None) => return Ok(()),
                Err(status) => {
                    self.respond(status, &format!("{status}\n"), true, false)?;
                    return self.close();
                }
            }
        }
    }

    /// Reads a whole request. `None` if the client leaves, or stays silent, before it starts one.
    fn next_request(&mut self) -> Result<Option<Request>, Status> {
        let (deadline, mut shortened) = (Instant::now() + self.timeout, false);
        loop {
            if !self.input.is_empty() {
                if let Some(request) = Request::parse(&self.input)?.filter(|request| request.length <= self.input.len())
                {
                    self.input.drain(..request.length);
                    if shortened {
                        self.stream.set_read_timeout(Some(self.timeout)).map_err(|_| "500 Internal Server Error")?;
                    }
                    return Ok(Some(request));
                }
                // The timeout is for the whole request, or a client could keep its thread by sending a byte at a time.
                shortened = true;
            }
            match if shortened { self.read_before(deadline) } else { self.read() } {
                Ok(1..) => {}
                // Some clients send an empty line after a request.
                _ if self.input.trim_ascii().is_empty() => return Ok(None),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Err("408 Request Timeout"),
                _ => return Err(BAD_REQUEST),
            }
        }
    }

    fn read(&mut self) -> io::Result<usize> {
        let mut chunk = [0; 1024];
        let count = self.stream.read(&mut chunk)?;
        self.input.extend_from_slice(&chunk[..count]);
        Ok(count)
    }

    fn read_before(&mut self, deadline: Instant) -> io::Result<usize> {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.stream.set_read_timeout(Some(left))?;
        self.read()
    }

    fn respond(&mut self, status: Status, body: &str, with_body: bool, keep_alive: bool) -> io::Result<()> {
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {}\r\nConnection: {}\r\n{}\r\n{}",
            body.len(),
            if keep_alive { "keep-alive" } else { "close" },
            if status.starts_with("405") { "Allow: GET, HEAD\r\n" } else { "" },
            if with_body { body } else { "" },
        );
        self.stream.write_all(response.as_bytes())
    }

    /// Closing with unread input would reset the connection, and the client might never see the response.
    fn close(mut self) -> io::Result<()> {
        self.stream.shutdown(Shutdown::Write)?;
        let deadline = Instant::now() + LINGER;
        while self.read_before(deadline)? != 0 {
            self.input.clear();
        }
        Ok(())
    }
}
