//! A gateway that builds each page from several back ends, with stock ureq and a thread for everything.
//!
//! ```sh
//! cargo run --release --example gateway
//! curl http://127.0.0.1:8080/                            # 200, with a line from each back end
//! curl 'http://127.0.0.1:8080/?hang=orders'              # 504, at the deadline
//! curl 'http://127.0.0.1:8080/?hang=orders&fail=users'   # 502 at once: the first error cancels the other call
//! curl http://127.0.0.1:8080/metrics
//! ```
//!
//! SIGTERM or Ctrl-C lets the requests in progress finish, and then ends it. `docs/services.md` explains the parts.

mod back_end;
mod gateway;
mod server;

use clap::Parser;
use gateway::Gateway;
use setpark::{Runtime, cancel::Token, net::TcpListener, thread};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::io::{self, Write};
use std::{process::ExitCode, time::Duration};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

/// Answers each request by asking all of its back ends at once. RUST_LOG=debug logs every request.
#[derive(Parser)]
struct Options {
    /// The address to listen on. Port 0 picks a port.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: String,
    /// How long the back ends have to answer, all together.
    #[arg(long, value_name = "MS", default_value_t = 1000)]
    deadline_ms: u64,
    /// A back end to ask, such as http://127.0.0.1:9000/users. Without any, it starts two of its own on loopback.
    #[arg(long = "back-end", value_name = "URL", value_parser = back_end_url)]
    back_ends: Vec<String>,
    /// Be a back end instead, for another gateway to ask.
    #[arg(long, conflicts_with_all = ["back_ends", "deadline_ms"])]
    as_back_end: bool,
}

fn back_end_url(text: &str) -> Result<String, String> {
    let url: ureq::http::Uri = text.trim().parse().map_err(|error| format!("{error}"))?;
    let is_plain = url.scheme_str() == Some("http") && url.query().is_none();
    is_plain.then(|| url.to_string()).ok_or_else(|| "give a URL that starts with http:// and has no query".into())
}

fn main() -> ExitCode {
    let options = Options::parse();
    match start_logging().and_then(|()| run(&options)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("gateway: {error}");
            ExitCode::FAILURE
        }
    }
}

fn start_logging() -> io::Result<()> {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env();
    let filter = filter.map_err(|error| io::Error::other(format!("RUST_LOG: {error}")))?;
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr).init();
    Ok(())
}

fn run(options: &Options) -> io::Result<()> {
    // The usual limit of 1,024 descriptors would allow about 200 clients. The runtime prepares for the limit that it
    // finds, so this comes first.
    rlimit::increase_nofile_limit(u64::MAX)?;
    limit_malloc_arenas();
    Runtime::builder().build_default()?;
    let stop = stop_on_signal()?;
    let listener = TcpListener::bind(&options.listen)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {:?}: {error}", options.listen)))?;
    let back_ends = if options.back_ends.is_empty() && !options.as_back_end {
        vec![back_end::start("users")?, back_end::start("orders")?]
    } else {
        options.back_ends.clone()
    };
    writeln!(io::stdout(), "http://{}/", listener.local_addr()?)?;

    let gateway = Gateway::new(back_ends, Duration::from_millis(options.deadline_ms));
    setpark::run(|| match options.as_back_end {
        true => server::serve(listener, &stop, back_end::answer),
        false => server::serve(listener, &stop, |target| Some(gateway.answer(target))),
    });
    tracing::info!("every request has been answered");
    Ok(())
}

/// glibc gives each kernel thread a heap of its own, up to eight for each core. Spare workers take turns at the CPUs, so
/// in time each of those heaps would grow to hold a large part of the requests.
fn limit_malloc_arenas() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if let Ok(cores) = std::thread::available_parallelism() {
        // SAFETY: the call takes no pointer, and no other thread has started.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, cores.get() as libc::c_int) };
    }
}

/// A token that the first SIGTERM or SIGINT cancels.
fn stop_on_signal() -> io::Result<Token> {
    let (mut signals, stop) = (Signals::new([SIGTERM, SIGINT])?, Token::new());
    let token = stop.clone();
    thread::Builder::new().name("signals".into()).spawn(move || {
        let signal = signals.forever().next();
        tracing::info!(signal, "draining");
        token.cancel();
    })?;
    Ok(stop)
}
