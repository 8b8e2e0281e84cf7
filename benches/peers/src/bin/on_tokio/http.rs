//! What `examples/http_server.rs` does for a well-formed `GET /`: the same parser, timeouts and response.

use std::{io, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

const TIMEOUT: Duration = Duration::from_secs(30);
const BODY: &str = "Hello from a green thread.\n";

pub async fn listen() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("http://{}/", listener.local_addr().unwrap());
    loop {
        tokio::spawn(serve(listener.accept().await.unwrap().0));
    }
}

/// The length of the request at the start of `input`, if it is all there.
fn parse(input: &[u8]) -> io::Result<Option<usize>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut head = httparse::Request::new(&mut headers);
    match head.parse(input).map_err(io::Error::other)? {
        httparse::Status::Complete(length) if (head.method, head.path) == (Some("GET"), Some("/")) => Ok(Some(length)),
        httparse::Status::Partial if input.len() < 8 << 10 => Ok(None),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

async fn serve(mut stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut input = Vec::with_capacity(1024);
    while timeout(TIMEOUT, stream.read_buf(&mut input)).await?? != 0 {
        while !input.is_empty()
            && let Some(length) = parse(&input)?
        {
            input.drain(..length);
            let response = format!(
                "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: {}\r\nConnection: keep-alive\r\n\r\n{BODY}",
                BODY.len()
            );
            timeout(TIMEOUT, stream.write_all(response.as_bytes())).await??;
        }
    }
    Ok(())
}
