//! Just enough HTTP/1.1 for GET requests, with a thread for each connection and a clean drain.

use setpark::cancel::{self, Token};
use setpark::net::{TcpListener, TcpStream};
use setpark::thread::{self, Priority};
use std::io::{self, BufRead, BufReader, Write};
use std::time::Duration;
use tracing::{debug, warn};

/// The most bytes in a request's head, and the most headers.
const LARGEST_HEAD: u64 = 8 << 10;
const MOST_HEADERS: usize = 64;
/// How long a client has to send its next request, or to take a response.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long to wait for descriptors or memory to come free before accepting again.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Response {
    pub status: &'static str,
    pub body: String,
}

impl Response {
    pub fn ok(body: String) -> Self {
        Self { status: "200 OK", body }
    }
}

/// Serves until `stop` is cancelled, and returns once the requests in progress have been answered.
///
/// `handler` is given each request's target. If it returns `None`, the request is never answered.
pub fn serve(listener: TcpListener, stop: &Token, handler: impl Fn(&str) -> Option<Response> + Sync) {
    let connection = |stream| converse(stream, stop, &handler).unwrap_or_else(|error| debug!(%error, "client lost"));
    thread::scope(|scope| {
        // An accept that needs no wait succeeds even under a cancelled token, and a busy server's never needs one.
        while !stop.is_cancelled()
            && let Ok(accepted) = stop.run(|| listener.accept())
        {
            let spawn = |(stream, _)| thread::Builder::new().spawn_scoped(scope, move || connection(stream));
            if let Err(error) = accepted.and_then(spawn) {
                warn!(%error, "new connections must wait");
                thread::sleep(ACCEPT_PAUSE);
            }
        }
        // New clients are refused from here on, while the scope waits for the old ones.
        drop(listener);
    });
}

fn converse(stream: TcpStream, stop: &Token, handler: impl Fn(&str) -> Option<Response>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (mut input, mut head) = (BufReader::with_capacity(1024, &stream), Vec::new());
    let this_thread = thread::current();
    loop {
        // Under load, requests in progress go ahead of new ones. So few are in progress at once: they keep their
        // deadlines, and their memory stays in the cache.
        this_thread.set_priority(Priority::Low);
        // The token ends the wait for a request, but never the work on one.
        stop.run(|| cancel::timeout(CLIENT_TIMEOUT, || read_head(&mut input, &mut head)))???;
        this_thread.set_priority(Priority::Normal);
        let (response, keep_alive) = match parse(&head) {
            Ok(request) => (handler(request.target), request.keep_alive && !stop.is_cancelled()),
            Err(status) => (Some(Response { status, body: format!("{status}\n") }), false),
        };
        let Some(Response { status, body }) = response else { continue };
        let (length, close) = (body.len(), if keep_alive { "" } else { "Connection: close\r\n" });
        let text = format!("HTTP/1.1 {status}\r\nContent-Length: {length}\r\n{close}\r\n{body}");
        cancel::timeout(CLIENT_TIMEOUT, || (&stream).write_all(text.as_bytes()))??;
        if !keep_alive {
            return Ok(());
        }
    }
}

/// Reads up to the empty line that ends a request's head, or else `LARGEST_HEAD` bytes.
fn read_head(input: impl BufRead, head: &mut Vec<u8>) -> io::Result<()> {
    let mut input = input.take(LARGEST_HEAD);
    head.clear();
    while !(head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n") || input.limit() == 0) {
        if input.read_until(b'\n', head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}

struct Request<'a> {
    target: &'a str,
    keep_alive: bool,
}

/// The request in `head`, or the status that refuses it.
fn parse(head: &[u8]) -> Result<Request<'_>, &'static str> {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(head) {
        Ok(httparse::Status::Complete(_)) => {}
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            return Err("431 Request Header Fields Too Large");
        }
        Err(_) => return Err("400 Bad Request"),
    }
    let value_of = |name| Some(request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?.value);
    let has_body = value_of("transfer-encoding").or(value_of("content-length")).is_some_and(|value| value != b"0");
    let asks_to_close = value_of("connection").is_some_and(|value| value.eq_ignore_ascii_case(b"close"));
    match (request.method, request.path) {
        (Some("GET"), Some(target)) if !has_body => {
            Ok(Request { target, keep_alive: request.version == Some(1) && !asks_to_close })
        }
        _ => Err("501 Not Implemented"),
    }
}
