//! Unmodified tracing-subscriber on 100,000 threads, with `patches/sharded-slab` beneath it.

mod support;

use setpark::{Runtime, sync::Barrier, thread};
use std::collections::HashSet;
use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use support::*;
use tracing::{Dispatch, Level, debug, dispatcher, info, info_span};
use tracing_subscriber::fmt::{self, format::FmtSpan};
use tracing_subscriber::{EnvFilter, Layer, filter::Targets, layer::SubscriberExt, registry::LookupSpan};

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    /// A `fmt` layer that writes here, with nothing in a line but spans and fields.
    fn layer<S: tracing::Subscriber + for<'a> LookupSpan<'a>>(&self, events: FmtSpan) -> impl Layer<S> + use<S> {
        let log = self.clone();
        let plain = fmt::layer().without_time().with_level(false).with_target(false);
        plain.with_span_events(events).with_writer(move || log.clone())
    }

    fn lines(&self) -> Vec<String> {
        text(&self.0.lock().unwrap()).lines().map(String::from).collect()
    }
}

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// As many of 100,000 threads as the kernel allows. Before Linux 6.13, each stack takes two of a process's mappings.
fn crowd() -> usize {
    let read = |name| std::fs::read_to_string(format!("/proc/sys/{name}")).unwrap();
    let release: Vec<u32> = read("kernel/osrelease").split('.').map_while(|part| part.parse().ok()).collect();
    let mappings: usize = read("vm/max_map_count").trim().parse().unwrap();
    if release >= vec![6, 13] { 100_000 } else { 100_000.min(mappings / 3) }
}

/// Has that many threads log once all are in their spans. `extra` is what `filter` lets through beside their events.
fn log_from_spans(threads: usize, filter: &str, extra: &[&str]) {
    let (log, filter) = (Log::default(), EnvFilter::new(filter));
    let subscriber = Dispatch::new(tracing_subscriber::registry().with(log.layer(FmtSpan::NONE)).with(filter));
    let all_inside = Barrier::new(threads);
    let job = |index: usize| {
        let _subscriber = dispatcher::set_default(&subscriber);
        let _span = info_span!("job", index).entered();
        all_inside.wait();
        info!(index);
        debug!("detail");
    };
    with_runtime(Runtime::builder(), |runtime| {
        runtime.run(|| thread::scope(|scope| (0..threads).for_each(|index| _ = scope.spawn(move || job(index)))));
    });
    let lines = log.lines();
    let expected = (0..threads).map(|index| format!("job{{index={index}}}: index={index}"));
    let expected: HashSet<_> = expected.chain(extra.iter().map(|&line| line.into())).collect();
    assert_eq!(lines.len(), expected.len());
    assert!(lines.into_iter().collect::<HashSet<_>>() == expected);
}

#[test]
fn a_hundred_thousand_threads_are_in_spans_at_once() {
    log_from_spans(crowd(), "warn,tracing=info", &[]);
}

#[test]
fn a_filter_picks_one_of_many_spans_by_its_field() {
    log_from_spans(5000, "info,[job{index=4097}]=debug", &["job{index=4097}: detail"]);
}

#[test]
fn each_layer_keeps_its_own_filter_and_a_span_closes_after_its_last_child() {
    everywhere(|_| {
        let (all, terse) = (Log::default(), Log::default());
        let only_jobs = Targets::new().with_target("jobs", Level::INFO);
        let layers = all.layer(FmtSpan::CLOSE).and_then(terse.layer(FmtSpan::NONE).with_filter(only_jobs));
        let subscriber = Dispatch::new(tracing_subscriber::registry().with(layers));
        let _subscriber = dispatcher::set_default(&subscriber);
        thread::scope(|scope| {
            let batch = info_span!("batch");
            for index in 0..200 {
                let (span, subscriber) = (info_span!(target: "jobs", parent: &batch, "job", index), &subscriber);
                let job = move || span.entered().in_scope(|| info!(target: "jobs", "done"));
                scope.spawn(move || dispatcher::with_default(subscriber, job));
            }
        });
        let set_of = |line: fn(usize) -> String| (0..200).map(line).collect::<HashSet<_>>();
        assert_eq!(HashSet::from_iter(terse.lines()), set_of(|index| format!("job{{index={index}}}: done")));
        let mut lines = all.lines();
        assert_eq!((lines.pop().unwrap().as_str(), lines.len()), ("batch: close", 400));
        let closes = lines.into_iter().filter(|line| line.ends_with("close")).collect::<HashSet<_>>();
        assert_eq!(closes, set_of(|index| format!("batch:job{{index={index}}}: close")));
    });
}
