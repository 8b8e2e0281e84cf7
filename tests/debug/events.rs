//! The scheduler's events in `tracing`.

use crate::support::{MS, with_runtime};
use crate::{AWKWARD, at, await_state, isolated, named, number};
use setpark::debug::{self, State};
use setpark::sync::atomic::{AtomicBool, Ordering::Relaxed};
use setpark::{Runtime, interrupt, thread};
use std::{collections::HashMap, fmt, sync::Mutex};
use tracing::{Event, Metadata, field::Field, span};

pub type Fields = HashMap<&'static str, String>;

/// Passes the fields of each event to a function.
struct Listener<F>(F);

impl<F: Fn(Fields) + 'static> tracing::Subscriber for Listener<F> {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "setpark"
    }

    fn event(&self, event: &Event<'_>) {
        let mut fields = Fields::new();
        event
            .record(&mut |field: &Field, value: &dyn fmt::Debug| _ = fields.insert(field.name(), format!("{value:?}")));
        self.0(fields);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        unreachable!("setpark makes no spans")
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

pub fn listen(f: impl Fn(Fields) + Send + Sync + 'static) {
    tracing::subscriber::set_global_default(Listener(f)).unwrap();
}

static HEARD: Mutex<Vec<Fields>> = Mutex::new(Vec::new());

fn hear(fields: Fields) {
    HEARD.lock().unwrap().push(fields);
}

#[test]
fn a_threads_life_is_told_in_order() {
    isolated(|| {
        listen(hear);
        debug::emit_events(true).unwrap();
        let (lock, stolen) = (setpark::sync::Mutex::new(()), AtomicBool::new(false));
        let (take, waits) = (|| drop(lock.lock()), line!());
        let [main, child] = with_runtime(Runtime::builder().cpus(2).max_spares(0), |runtime| {
            let life = || {
                stolen.store(true, Relaxed);
                take();
                thread::sleep(50 * MS);
                let before = runtime.metrics().preemptions;
                while runtime.metrics().preemptions == before {}
            };
            runtime.run(|| {
                thread::scope(|scope| {
                    let (_held, mask) = (lock.lock(), interrupt::disable());
                    let child = named(AWKWARD).spawn_scoped(scope, life).unwrap();
                    while !stolen.load(Relaxed) {
                        std::hint::spin_loop();
                    }
                    drop(mask);
                    await_state(child.thread().id(), State::Parked);
                    [thread::current().id(), child.thread().id()].map(|id| number(id).to_string())
                })
            })
        });
        let has_exited = |event: &Fields| event["thread"] == child && event["message"] == "exit";
        while !HEARD.lock().unwrap().iter().any(has_exited) {
            thread::sleep(MS);
        }
        debug::emit_events(false).unwrap();
        let heard = HEARD.lock().unwrap().clone();
        assert!(heard.is_sorted_by_key(|event| event["at_ns"].parse::<u64>().unwrap()));
        let life: Vec<_> = heard.iter().filter(|event| event["thread"] == child).collect();
        assert!(life.iter().all(|event| event["name"] == format!("{AWKWARD:?}")));
        let mut rest = life.iter();
        for (message, field, start) in [
            ("spawn", "by", main.as_str()),
            ("steal", "to", ""),
            ("park", "reason", "\"Mutex\""),
            ("wake", "by", &main),
            ("contention", "place", &at!(waits)),
            ("park", "reason", "\"sleep\""),
            ("wake", "timeout", "true"),
            ("preempt", "ran_ns", ""),
            ("exit", "cpu", ""),
        ] {
            let found = rest.any(|event| event["message"] == message && event[field].starts_with(start));
            assert!(found, "no {message} with {field} {start} in its place in {life:#?}");
        }

        setpark::run(|| ());
        debug::emit_events(false).unwrap();
        assert_eq!((HEARD.lock().unwrap().len(), debug::dropped_events()), (heard.len(), 0));
    });
}

#[test]
fn a_stuck_subscriber_stalls_no_thread_and_the_loss_is_counted() {
    isolated(|| {
        static GATE: Mutex<()> = Mutex::new(());
        listen(|fields| {
            hear(fields);
            drop(GATE.lock());
        });
        let gate = GATE.lock();
        debug::emit_events(true).unwrap();
        with_runtime(Runtime::builder().cpus(1), |runtime| {
            runtime.run(|| {
                let other = thread::spawn(|| {
                    while debug::dropped_events() < 1000 {
                        thread::yield_now()
                    }
                });
                while !other.is_finished() {
                    thread::yield_now();
                }
            });
        });
        drop(gate);
        // Twice: the first may be answered by the batch that was stuck.
        [true, false].into_iter().for_each(|on| debug::emit_events(on).unwrap());
        let counts = HEARD.lock().unwrap().iter().filter_map(|event| event.get("count")?.parse::<u64>().ok()).sum();
        assert!((1000..=debug::dropped_events()).contains(&counts), "{counts}");
    });
}

#[test]
fn a_subscriber_may_panic() {
    isolated(|| {
        listen(|fields| {
            assert_ne!(fields["message"], "spawn");
            hear(fields);
        });
        debug::emit_events(true).unwrap();
        setpark::run(|| thread::sleep(50 * MS));
        debug::emit_events(false).unwrap();
        assert!(HEARD.lock().unwrap().iter().any(|event| event["message"] == "wake"));
    });
}
