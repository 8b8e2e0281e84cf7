//! The request path of `examples/gateway`, as one would write it for tokio: hyper serves, and hyper's pooled client
//! asks the back ends.

use clap::Parser;
use futures_util::future::try_join_all;
use http_body_util::{BodyExt, Empty, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{Request, Response, StatusCode, server::conn::http1, service::service_fn};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use std::{convert::Infallible, error::Error, io, net::SocketAddr, time::Duration};
use tracing::{Instrument, debug, info_span, warn};
use tracing_subscriber::EnvFilter;

/// The most connections that wait to be accepted. tokio's default would drop some of the 2,000 that come at once.
const BACKLOG: u32 = 4096;

/// The options mean what the example's do.
#[derive(Parser)]
struct Options {
    #[arg(long)]
    listen: SocketAddr,
    #[arg(long)]
    deadline_ms: u64,
    #[arg(long = "back-end")]
    back_ends: Vec<String>,
}

struct Gateway {
    options: Options,
    client: Client<HttpConnector, Empty<Bytes>>,
}

#[tokio::main]
async fn main() -> io::Result<()> {
    tracing_subscriber::fmt().with_env_filter(EnvFilter::from_default_env()).with_writer(io::stderr).init();
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    let client = Client::builder(TokioExecutor::new()).build(connector);
    let gateway: &Gateway = Box::leak(Box::new(Gateway { options: Options::parse(), client }));

    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.bind(gateway.options.listen)?;
    let listener = socket.listen(BACKLOG)?;
    println!("http://{}/", listener.local_addr()?);
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let service = service_fn(|request: Request<Incoming>| {
            let span = info_span!("request", target = request.uri().path_and_query().map(|target| target.as_str()));
            gateway.page(request).instrument(span)
        });
        // The timer gives a client 30 s to send its next request, as the example does.
        let mut server = http1::Builder::new();
        tokio::spawn(
            server.timer(TokioTimer::new()).auto_date_header(false).serve_connection(TokioIo::new(stream), service),
        );
    }
}

impl Gateway {
    async fn page(&self, request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
        let (query, deadline) = (request.uri().query().unwrap_or(""), Duration::from_millis(self.options.deadline_ms));
        let parts = try_join_all(self.options.back_ends.iter().map(|back_end| self.fetch(back_end, query)));
        let (status, why) = match tokio::time::timeout(deadline, parts).await {
            Ok(Ok(parts)) => return Ok(Response::new(parts.concat().into())),
            Ok(Err(error)) => (StatusCode::BAD_GATEWAY, error.to_string()),
            Err(_) => (StatusCode::GATEWAY_TIMEOUT, format!("no answer within {deadline:?}")),
        };
        warn!(%status, why);
        let mut response = Response::new((why + "\n").into());
        *response.status_mut() = status;
        Ok(response)
    }

    async fn fetch(&self, back_end: &str, query: &str) -> Result<Bytes, Box<dyn Error + Send + Sync>> {
        debug!(back_end, "asking");
        let response = self.client.get(format!("{back_end}?{query}").parse()?).await?;
        if !response.status().is_success() {
            return Err(format!("{back_end}: {}", response.status()).into());
        }
        Ok(response.into_body().collect().await?.to_bytes())
    }
}
