//! The timeline file, and the example that draws one.

use crate::support::{MS, SHORT_TICK, Unrouted, example, success_of, text, with_runtime};
use crate::{AWKWARD, assert_has, await_state, isolated, named};
use serde_json::Value;
use setpark::debug::{self, State, Timeline};
use setpark::sync::{Mutex, Semaphore};
use setpark::{Builder, Clock, Runtime, thread};
use std::{collections::HashMap, fs, io, ops::RangeInclusive, os::fd::AsRawFd, path::Path};

pub struct Trace(Vec<Value>);

fn nanos(micros: &Value) -> u64 {
    (micros.as_f64().unwrap() * 1000.0).round() as u64
}

fn span(slice: &Value) -> RangeInclusive<u64> {
    nanos(&slice["ts"])..=nanos(&slice["ts"]) + nanos(&slice["dur"])
}

impl Trace {
    /// Parses the file, and checks that no two slices overlap on a track or for a thread.
    pub fn read(path: &Path) -> Self {
        let trace = Self(serde_json::from_slice(&fs::read(path).unwrap()).unwrap());
        for key in ["/tid", "/args/thread"] {
            let mut spans = HashMap::<_, Vec<_>>::new();
            trace.runs().for_each(|run| spans.entry(run.pointer(key).unwrap()).or_default().push(span(run)));
            for (whose, mut spans) in spans {
                spans.sort_by_key(|span| *span.start());
                assert!(spans.windows(2).all(|pair| pair[0].end() <= pair[1].start()), "{key} {whose} overlaps");
            }
        }
        trace
    }

    fn of(builder: Builder, body: impl FnOnce(&Runtime) + Send) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        let timeline = Timeline::start(&file).unwrap();
        with_runtime(builder, |runtime| runtime.run(|| body(runtime)));
        timeline.finish().unwrap();
        Self::read(file.path())
    }

    pub fn runs(&self) -> impl Iterator<Item = &Value> {
        self.0.iter().filter(|entry| entry["cat"] == "run")
    }

    fn track_names(&self) -> Vec<&str> {
        let tracks = self.0.iter().filter(|entry| entry["name"] == "thread_name");
        tracks.map(|entry| entry["args"]["name"].as_str().unwrap()).collect()
    }

    /// Each arrow's kind, and the names of the slices at its ends.
    fn arrows(&self) -> Vec<[&str; 3]> {
        let slice_under = |end: &Value| {
            let slices = self.0.iter().filter(|entry| entry["ph"] == "X" && entry["tid"] == end["tid"]);
            &{ slices }.find(|slice| span(slice).contains(&nanos(&end["ts"]))).expect("an arrow ends in a slice")["name"]
        };
        let ends = |phase: &'static str| self.0.iter().filter(move |entry| entry["ph"] == phase);
        let arrows = ends("s").zip(ends("f")).map(|(tail, head)| {
            assert!(tail["id"] == head["id"] && nanos(&tail["ts"]) <= nanos(&head["ts"]));
            [&tail["name"], slice_under(tail), slice_under(head)].map(|name| name.as_str().unwrap())
        });
        arrows.collect()
    }
}

#[test]
fn each_run_says_why_it_ended_and_who_caused_it() {
    isolated(|| {
        let trace = Trace::of(Runtime::builder().cpus(1), |runtime| {
            let permits = Semaphore::new(0);
            thread::scope(|scope| {
                let life = || {
                    permits.wait();
                    thread::sleep(50 * MS);
                    thread::yield_now();
                    let before = runtime.metrics().preemptions;
                    while runtime.metrics().preemptions == before {}
                };
                let child = named(AWKWARD).spawn_scoped(scope, life).unwrap();
                await_state(child.thread().id(), State::Parked);
                permits.post();
                child.join().unwrap();
            });
        });
        let mut endings = trace.runs().filter(|run| run["name"] == AWKWARD).map(|run| &run["args"]["ended"]);
        for ending in ["parked: Semaphore", "parked: sleep", "yielded", "preempted", "exited"] {
            assert!(endings.any(|ended| ended == ending), "{ending} is missing");
        }
        assert!(trace.runs().all(|run| run["args"]["cpu"] == 0));
        let arrows = trace.arrows();
        for arrow in [
            ["spawn", "main", AWKWARD],
            ["wake", "main", AWKWARD],
            ["wake", "timer", AWKWARD],
            ["wake", AWKWARD, "main"],
        ] {
            assert!(arrows.contains(&arrow), "{arrow:?} is not in {arrows:?}");
        }
    });
}

#[test]
fn no_thread_is_on_two_cpus_at_once() {
    isolated(|| {
        let mut switches = 0;
        let trace = Trace::of(Runtime::builder().cpus(2).time_slice(SHORT_TICK).clock(Clock::Wall), |runtime| {
            let lock = Mutex::new(());
            while runtime.metrics().switches < 5000 || runtime.metrics().steals == 0 {
                let work = || (0..20).for_each(|_| drop((lock.lock(), thread::yield_now())));
                thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(work))));
            }
            switches = runtime.metrics().switches;
        });
        if debug::dropped_events() == 0 {
            // So the writer has not hidden an overlap by leaving a run out. A child's last may be only about to start.
            assert!(trace.runs().count() as u64 + 1 >= switches);
            assert!(trace.runs().any(|run| run["args"]["stolen_from"].is_u64()));
            assert!(trace.0.iter().any(|entry| entry["name"] == "contention"));
        }
        assert!(["CPU 0", "CPU 1"].iter().all(|name| trace.track_names().contains(name)));
    });
}

#[test]
fn a_spare_gets_a_track_beside_its_stuck_worker() {
    isolated(|| {
        let trace = Trace::of(Runtime::builder().cpus(1), |_| {
            let (reader, writer) = io::pipe().unwrap();
            let _ = thread::spawn(|| (thread::sleep(50 * MS), drop(writer)));
            io::read_to_string(Unrouted(reader)).unwrap();
        });
        assert!(trace.track_names().contains(&"CPU 0, spare 1"), "{:?}", trace.track_names());
    });
}

#[test]
fn a_socket_is_named_in_the_dump_and_wakes_its_reader_in_the_trace() {
    isolated(|| {
        let trace = Trace::of(Runtime::builder().cpus(1), |_| {
            let (mut near, far) = setpark::net::UnixStream::pair().unwrap();
            let line = format!("waits for the socket with descriptor {}\n", near.as_raw_fd());
            let reader = named("reader").spawn(move || io::read_to_string(&mut near).unwrap()).unwrap();
            await_state(reader.thread().id(), State::Parked);
            assert_has(&debug::dump().to_string(), &line);
            drop(far);
            reader.join().unwrap();
        });
        assert!(trace.runs().any(|run| run["args"]["ended"] == "parked: socket"));
        assert!(trace.arrows().contains(&["wake", "socket", "reader"]));
    });
}

#[test]
fn a_run_that_outlasts_the_trace_is_in_it() {
    isolated(|| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let timeline = Timeline::start(&file).unwrap();
        let (started, has_started) = std::sync::mpsc::channel();
        let _ = named("stuck").spawn(move || {
            let _mask = setpark::interrupt::disable();
            started.send(()).unwrap();
            std::thread::sleep(std::time::Duration::MAX);
        });
        has_started.recv().unwrap();
        timeline.finish().unwrap();
        let trace = Trace::read(file.path());
        assert!(trace.runs().any(|run| run["name"] == "stuck" && run["args"]["ended"] == "end of trace"));
    });
}

#[test]
fn a_trace_that_lost_events_says_so_and_is_still_consistent() {
    isolated(|| {
        static GATE: std::sync::Mutex<()> = std::sync::Mutex::new(());
        crate::events::listen(|_| drop(GATE.lock()));
        debug::emit_events(true).unwrap();
        let trace = Trace::of(Runtime::builder().cpus(1), |_| {
            // A subscriber that is stuck holds up the timeline too.
            let gate = GATE.lock();
            let work = || {
                while debug::dropped_events() < 101 {
                    thread::yield_now()
                }
            };
            thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(work))));
            drop(gate);
            debug::emit_events(false).unwrap();
            named("after").spawn(|| ()).unwrap().join().unwrap();
        });
        assert!(trace.0.iter().any(|entry| entry["name"] == "dropped events"));
        assert!(trace.runs().any(|run| run["name"] == "after"));
    });
}

#[test]
fn errors_name_the_file_and_lose_nothing() {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        let [first, second, missing] = ["first", "second", "no/such"].map(|name| folder.path().join(name));
        let error = Timeline::start(&missing).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::NotFound);
        assert_has(&error.to_string(), missing.to_str().unwrap());

        fs::write(&second, "kept").unwrap();
        let timeline = Timeline::start(&first).unwrap();
        assert_has(&Timeline::start(&second).unwrap_err().to_string(), first.to_str().unwrap());
        assert_eq!(fs::read_to_string(&second).unwrap(), "kept");
        drop(timeline);
        assert_eq!(Trace::read(&first).runs().count(), 0);

        let timeline = Timeline::start(&second).unwrap();
        let limit = libc::rlimit { rlim_cur: 100, rlim_max: 100 };
        // SAFETY: the limit outlives the call, and ignoring the signal turns it into an error.
        unsafe {
            libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
            libc::setrlimit(libc::RLIMIT_FSIZE, &limit);
        }
        setpark::run(thread::yield_now);
        let error = timeline.finish().unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::FileTooLarge);
        assert_has(&error.to_string(), second.to_str().unwrap());
    });
}

#[test]
fn the_example_draws_every_thread() {
    let svg = text(&success_of(&mut example("timeline")).stdout);
    assert!(svg.starts_with("<svg") && svg.ends_with("</svg>\n"));
    ["CPU 0", "CPU 1", "<title>producer", "<title>consumer", "<title>hog"]
        .iter()
        .for_each(|part| assert_has(&svg, part));
}
