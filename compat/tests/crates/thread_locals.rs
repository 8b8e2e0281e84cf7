//! rand and tracing-subscriber, which keep their state in thread-locals.

use crate::support::*;
use rand::Rng;
use setpark::thread;
use std::collections::HashSet;
use std::sync::{Arc, Mutex};

#[test]
fn no_two_threads_share_rands_generator() {
    everywhere(|_| {
        let draw = |_| {
            let mut generator = rand::rng();
            (0..200).map(|_| (generator.random::<u128>(), thread::yield_now()).0).collect::<Vec<_>>()
        };
        assert_eq!(in_threads(32, draw).iter().flatten().collect::<HashSet<_>>().len(), 6400);
    });
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        // While the subscriber has its thread-local buffer borrowed.
        thread::yield_now();
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn each_event_is_logged_in_its_own_threads_span() {
    let log = Log::default();
    let writer = log.clone();
    let format = tracing_subscriber::fmt().without_time().with_level(false).with_target(false);
    format.with_writer(move || writer.clone()).init();
    everywhere(|_| {
        in_threads(50, |index| {
            let _span = tracing::info_span!("job", index).entered();
            (0..10).for_each(|step| tracing::info!(index, step));
        });
        let lines = text(&std::mem::take(&mut *log.0.lock().unwrap()));
        let line = |n| format!("job{{index={0}}}: index={0} step={1}", n / 10, n % 10);
        assert_eq!(lines.lines().map(String::from).collect::<HashSet<_>>(), (0..500).map(line).collect());
    });
}

/// The subscriber gives each thread that makes a span one of 4,096 shards, green or not, and panics in the rest.
#[test]
fn tracing_subscriber_takes_spans_from_at_most_4096_live_threads() {
    success_of(&mut child_test(|| {
        tracing_subscriber::fmt().init();
        std::panic::set_hook(Box::new(|_| ()));
        on_cpus(2, || {
            let [made, ended] = [const { setpark::sync::Semaphore::new(0) }; 2];
            let role = |index| {
                if index == 4200 {
                    (0..4200).for_each(|_| made.wait());
                    (0..4200).for_each(|_| ended.post());
                    return false;
                }
                let span = std::panic::catch_unwind(|| tracing::info_span!("job"));
                made.post();
                ended.wait();
                span.is_ok()
            };
            let spans = in_threads(4201, role).into_iter().filter(|&made| made).count();
            assert!((4000..=4096).contains(&spans), "{spans}");
        });
    }));
}
