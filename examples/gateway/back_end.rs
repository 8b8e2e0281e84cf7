//! A back end to try the gateway against, which fails or hangs when the query says so.

use crate::server::{self, Response};
use setpark::{cancel::Token, net::TcpListener, thread};
use std::io;

/// Starts one on loopback, to run until the process ends, and returns its URL.
pub fn start(name: &str) -> io::Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let url = format!("http://{}/{name}", listener.local_addr()?);
    thread::Builder::new().name(name.into()).spawn(|| server::serve(listener, &Token::new(), answer))?;
    Ok(url)
}

/// Answers `/NAME`, unless the query has `fail=NAME` or `hang=NAME`.
pub fn answer(target: &str) -> Option<Response> {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let name = path.trim_start_matches('/');
    let is_told_to = |verb| query.split('&').any(|pair| pair.split_once('=') == Some((verb, name)));
    if is_told_to("hang") {
        None
    } else if is_told_to("fail") {
        Some(Response { status: "500 Internal Server Error", body: format!("{name}: failed\n") })
    } else {
        Some(Response::ok(format!("{name}: ok\n")))
    }
}
