//! `sha256sum` for a whole tree, as a pipeline of green threads.
//!
//! `cargo run --release --example checksum -- DIR`

mod pipeline;

use clap::{Parser, builder::RangedU64ValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use pipeline::{Entry, Hash, Pipeline};
use setpark::{Runtime, sync, thread};
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, fs::File, process::ExitCode, time::Duration};

/// A run that ends sooner than this shows no progress bar.
const LONG_RUN: Duration = Duration::from_millis(500);
const REDRAW: Duration = Duration::from_millis(100);
/// Descriptors left for libc, which opens a file now and then by itself.
const SPARE_DESCRIPTORS: usize = 2;

/// Prints what sha256sum prints for every regular file under DIR, sorted by the bytes of the path.
///
/// Symbolic links under DIR are not followed. Whatever cannot be read gets a message and exit status 1, and the rest
/// is still hashed. SETPARK_CPUS sets how many threads run at once.
#[derive(Parser)]
struct Flags {
    /// A folder, a single file, or a link to either
    dir: PathBuf,
    /// Threads that hash
    #[arg(long, default_value_t = 32, value_parser = between(1, 10_000))]
    threads: usize,
    /// The most files open at once; fewer are used if `ulimit -n` is low
    #[arg(long, default_value_t = 16, value_parser = between(1, 10_000))]
    open_files: usize,
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    (least..=most).into()
}

/// How many of `wanted` files the process can have open. Trying also counts the descriptors that it inherited.
fn openable(wanted: usize) -> usize {
    let opened: Vec<_> = (0..wanted + SPARE_DESCRIPTORS).map_while(|_| File::open("/dev/null").ok()).collect();
    opened.len().saturating_sub(SPARE_DESCRIPTORS).max(1)
}

/// Draws on standard error until `done` is posted.
fn show_progress(pipeline: &Pipeline, done: &sync::Semaphore) {
    if done.wait_timeout(LONG_RUN) {
        return;
    }
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec}");
    let bar = ProgressBar::new(0).with_style(style.expect("the template is well formed"));
    while !done.wait_timeout(REDRAW) {
        bar.update(|state| {
            state.set_len(pipeline.found.load(Relaxed));
            state.set_pos(pipeline.hashed.load(Relaxed));
        });
    }
    bar.finish_and_clear();
}

fn hash_tree(flags: &Flags) -> io::Result<Vec<Entry>> {
    let runtime = Runtime::builder().build()?;
    let (pipeline, done) = (Pipeline::new(flags.threads, openable(flags.open_files)), sync::Semaphore::new(0));
    runtime.run(|| {
        thread::scope(|scope| {
            if io::stderr().is_terminal() {
                thread::Builder::new().spawn_scoped(scope, || show_progress(&pipeline, &done))?;
            }
            let entries = pipeline.run(&flags.dir);
            done.post();
            entries
        })
    })
}

/// As in sha256sum, a line whose name needs escapes starts with a backslash.
fn write_line(out: &mut impl Write, path: &Path, hash: &Hash) -> io::Result<()> {
    let mut name = Vec::new();
    for &byte in path.as_os_str().as_bytes() {
        match byte {
            b'\\' => name.extend(br"\\"),
            b'\n' => name.extend(br"\n"),
            b'\r' => name.extend(br"\r"),
            _ => name.push(byte),
        }
    }
    if name.len() != path.as_os_str().len() {
        out.write_all(br"\")?;
    }
    hash.iter().try_for_each(|byte| write!(out, "{byte:02x}"))?;
    [b"  ", &name[..], b"\n"].into_iter().try_for_each(|part| out.write_all(part))
}

fn write_lines(entries: &[Entry]) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    for (path, hash) in entries {
        if let Ok(hash) = hash {
            write_line(&mut out, path, hash)?;
        }
    }
    out.flush()
}

/// Unlike `eprintln!`, this does not panic if nobody is listening.
fn complain(message: impl fmt::Display) -> ExitCode {
    let _ = writeln!(io::stderr(), "checksum: {message}");
    ExitCode::FAILURE
}

fn main() -> ExitCode {
    let entries = match hash_tree(&Flags::parse()) {
        Ok(entries) => entries,
        Err(error) => return complain(error),
    };
    let mut status = match write_lines(&entries) {
        Ok(()) => ExitCode::SUCCESS,
        // A reader such as `head` has seen enough, and needs no message.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => ExitCode::FAILURE,
        Err(error) => complain(format_args!("cannot write the output: {error}")),
    };
    // Last, so that they do not scroll away. The quoting keeps a name's control characters from the terminal.
    for (path, hash) in &entries {
        if let Err(error) = hash {
            status = complain(format_args!("{path:?}: {error}"));
        }
    }
    status
}
