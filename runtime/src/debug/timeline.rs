//! The timeline: events as Chrome trace JSON, which Perfetto opens.
//!
//! Invariant: slices overlap neither on a track nor for a thread, even when events have been dropped. A run is open
//! from its `Resumed` to its own `Stopped`, and is forgotten if its worker or its thread starts another first.
//!
//! The file is a JSON array, whose closing bracket Perfetto can do without. So a killed program leaves a usable trace.

use crate::sched::events::{Event, RanOn, Waker, What};
use crate::sys::{Instant, Stop};
use std::collections::{HashMap, HashSet};
use std::fmt::{self, Write as _};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::{fs::File, mem, time::Duration};

pub fn explain(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot write a timeline to {path:?}: {error}"))
}

/// The names of the live threads that have one, by id.
pub type Names = HashMap<u64, Box<str>>;

/// The trace's process and thread ids, which stand for a runtime and for one of its rows.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Track(usize, usize);

/// What made a thread runnable.
struct Arrow {
    at: Instant,
    name: &'static str,
    /// The track of the green thread that did it. Any other cause has only a name.
    from: Result<Track, String>,
}

/// How a thread came by its next run.
#[derive(Default)]
struct Readied {
    arrow: Option<Arrow>,
    stolen_from: Option<usize>,
}

/// A run that has begun and not yet stopped.
struct Run {
    since: Instant,
    ran_on: RanOn,
    track: Track,
    readied: Readied,
}

/// Turns events, in the order of their times, into a trace file.
pub struct TraceWriter {
    pub path: PathBuf,
    /// The file, until a write fails.
    file: io::Result<BufWriter<File>>,
    origin: Instant,
    last_loss: Instant,
    arrows: u64,
    runtimes: Vec<usize>,
    /// By runtime, and by CPU and row. A CPU has a second row while a spare serves it beside its stuck worker.
    tracks: HashMap<(usize, Option<(u32, u32)>), Track>,
    /// The open runs, by thread id.
    runs: HashMap<u64, Run>,
    /// The thread of each worker's open run, by the worker's tid.
    workers: HashMap<i32, u64>,
    /// The tracks that have an open run.
    busy: HashSet<Track>,
    readied: HashMap<u64, Readied>,
}

impl TraceWriter {
    pub fn create(path: PathBuf) -> io::Result<Self> {
        let first = br#"[{"ph":"M","pid":1,"name":"process_sort_index","args":{"sort_index":1}}"#;
        let file = File::create(&path).and_then(|mut file| file.write_all(first).map(|()| file));
        Ok(Self {
            file: Ok(BufWriter::with_capacity(1 << 16, file.map_err(|error| explain(&path, &error))?)),
            path,
            origin: Instant::now(),
            last_loss: Instant(0),
            arrows: 0,
            runtimes: Vec::new(),
            tracks: HashMap::new(),
            runs: HashMap::new(),
            workers: HashMap::new(),
            busy: HashSet::new(),
            readied: HashMap::new(),
        })
    }

    fn with_file(&mut self, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if let Ok(Err(error)) = self.file.as_mut().map(write) {
            self.file = Err(error);
        }
    }

    /// Writes one entry of the array.
    fn entry(&mut self, phase: char, Track(pid, tid): Track, at: Instant, rest: fmt::Arguments<'_>) {
        let at = Micros(at.since(self.origin));
        self.with_file(|file| write!(file, ",\n{{\"ph\":\"{phase}\",\"pid\":{pid},\"tid\":{tid},\"ts\":{at},{rest}}}"));
    }

    /// The track for a CPU and a row of it. `None` gives the track that timers, sockets and OS threads share.
    fn track(&mut self, runtime: usize, row: Option<(u32, u32)>) -> Track {
        if let Some(&track) = self.tracks.get(&(runtime, row)) {
            return track;
        }
        let known = self.runtimes.iter().position(|&other| other == runtime);
        let track = Track(known.unwrap_or(self.runtimes.len()) + 1, 1_000_000 + self.tracks.len());
        let (name, order) = match row {
            Some((cpu, 0)) => (format!("CPU {cpu}"), cpu << 16),
            Some((cpu, row)) => (format!("CPU {cpu}, spare {row}"), (cpu << 16) + row),
            None => ("Timers, sockets and OS threads".into(), 1 << 30),
        };
        let mut describe = |what, arguments: fmt::Arguments<'_>| {
            self.entry('M', track, Instant(0), format_args!(r#""name":"{what}","args":{{{arguments}}}"#));
        };
        describe("thread_name", format_args!(r#""name":"{name}""#));
        describe("thread_sort_index", format_args!(r#""sort_index":{order}"#));
        if known.is_none() {
            describe("process_name", format_args!(r#""name":"setpark runtime""#));
            self.runtimes.push(runtime);
        }
        self.tracks.insert((runtime, row), track);
        track
    }

    pub fn add(&mut self, &Event { at, thread, ref what }: &Event, names: &Names) {
        if at < self.origin || self.file.is_err() {
            return;
        }
        match *what {
            What::Spawned { by, .. } => self.add_arrow(thread, at, "spawn", by, names),
            What::Woken { by } => self.add_arrow(thread, at, "wake", by, names),
            What::Stolen { from, .. } => self.readied.entry(thread).or_default().stolen_from = Some(from),
            What::Resumed { on } => self.open(thread, at, on),
            What::Stopped { since, why, reason, .. } => {
                let ended = match (why, reason) {
                    (Stop::Yielded, _) => "yielded",
                    (Stop::Preempted, _) => "preempted",
                    (Stop::Exited, _) => "exited",
                    (Stop::Parked, None) => "parked",
                    (Stop::Parked, Some(reason)) => &format!("parked: {}", reason.word()),
                };
                if let Some(run) = self.forget(thread).filter(|run| run.since == since) {
                    self.slice(thread, run, at, ended, names);
                }
            }
            What::Contended { made_at, place, waited } => {
                let Some(track) = self.runs.get(&thread).map(|run| run.track) else { return };
                let (place, made_at, waited) = (Json(place), Json(made_at), Micros(waited));
                let arguments = format_args!(r#""place":{place},"made_at":{made_at},"waited_us":{waited}"#);
                self.entry('i', track, at, format_args!(r#""s":"t","name":"contention","args":{{{arguments}}}"#));
            }
        }
    }

    /// Keeps an arrow for the next run of `thread`.
    fn add_arrow(&mut self, thread: u64, at: Instant, name: &'static str, cause: Waker, names: &Names) {
        let from = match cause {
            Waker::Thread(id) => self.runs.get(&id).map(|run| run.track).ok_or_else(|| title(id, names)),
            Waker::Timer => Err("timer".into()),
            Waker::Poller => Err("socket".into()),
            Waker::Outside => Err("OS thread".into()),
        };
        self.readied.entry(thread).or_default().arrow = Some(Arrow { at, name, from });
    }

    fn open(&mut self, thread: u64, since: Instant, ran_on: RanOn) {
        for stale in [Some(thread), self.workers.get(&ran_on.worker).copied()].into_iter().flatten() {
            self.forget(stale);
        }
        let mut row = 0;
        let track = loop {
            let track = self.track(ran_on.runtime, Some((ran_on.cpu, row)));
            if self.busy.insert(track) {
                break track;
            }
            row += 1;
        };
        let readied = self.readied.remove(&thread).unwrap_or_default();
        self.workers.insert(ran_on.worker, thread);
        self.runs.insert(thread, Run { since, ran_on, track, readied });
    }

    fn forget(&mut self, thread: u64) -> Option<Run> {
        let run = self.runs.remove(&thread)?;
        self.workers.remove(&run.ran_on.worker);
        self.busy.remove(&run.track);
        Some(run)
    }

    fn slice(&mut self, thread: u64, run: Run, until: Instant, ended: &str, names: &Names) {
        let (name, length) = (Json(title(thread, names)), Micros(until.since(run.since)));
        let stolen = run.readied.stolen_from.map(|cpu| format!(r#","stolen_from":{cpu}"#)).unwrap_or_default();
        let arguments = format_args!(r#""thread":{thread},"cpu":{},"ended":"{ended}"{stolen}"#, run.ran_on.cpu);
        let rest = format_args!(r#""dur":{length},"cat":"run","name":{name},"args":{{{arguments}}}"#);
        self.entry('X', run.track, run.since, rest);

        let Some(Arrow { at, name, from }) = run.readied.arrow else { return };
        // Each end of an arrow has to lie in a slice.
        let from = from.unwrap_or_else(|cause| {
            let track = self.track(run.ran_on.runtime, None);
            self.entry('X', track, at, format_args!(r#""dur":0.001,"cat":"cause","name":{}"#, Json(cause)));
            track
        });
        self.arrows += 1;
        let id = self.arrows;
        let arrow = format_args!(r#""id":{id},"cat":"arrow","name":"{name}""#);
        self.entry('s', from, at, arrow);
        self.entry('f', run.track, Instant(until.0.min(run.since.0 + 1)), format_args!(r#""bp":"e",{arrow}"#));
    }

    /// Flushes the file, after marking the gap if `lost` events have been dropped since the last batch.
    pub fn end_batch(&mut self, lost: u64) {
        if lost != 0 {
            self.last_loss = Instant::now();
            let rest = format_args!(r#""s":"g","name":"dropped events","args":{{"count":{lost}}}"#);
            self.entry('i', Track(1, 0), self.last_loss, rest);
        }
        self.with_file(Write::flush);
    }

    pub fn close(mut self, names: &Names) -> io::Result<()> {
        let now = Instant::now();
        for (thread, run) in mem::take(&mut self.runs) {
            // A run that began before the last gap may have ended in it.
            if run.since > self.last_loss {
                self.slice(thread, run, now, "end of trace", names);
            }
        }
        self.with_file(|file| file.write_all(b"]\n").and_then(|()| file.flush()));
        self.file.map(drop).map_err(|error| explain(&self.path, &error))
    }
}

fn title(thread: u64, names: &Names) -> String {
    names.get(&thread).map_or_else(|| format!("thread {thread}"), |name| name.to_string())
}

/// Displays as microseconds, exactly.
struct Micros(Duration);

impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:03}", self.0.as_micros() as u64, self.0.subsec_nanos() % 1000)
    }
}

/// Displays as a JSON string.
struct Json<T>(T);

impl<T: fmt::Display> fmt::Display for Json<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for character in self.0.to_string().chars() {
            match character {
                '"' | '\\' => write!(f, "\\{character}"),
                ..' ' => write!(f, "\\u{:04x}", character as u32),
                _ => f.write_char(character),
            }?;
        }
        f.write_char('"')
    }
}
