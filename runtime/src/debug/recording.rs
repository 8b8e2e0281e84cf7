//! Starting and stopping the two users of the scheduler's events: `tracing` and the timeline.

use super::event_thread;
use super::timeline::{TraceWriter, explain};
use crate::sched::events;
use std::{io, mem, path::Path, time::Duration};

/// Starts or stops sending the scheduler's events to the global [`tracing`] subscriber, with the target `setpark`.
///
/// An OS thread emits them some 20 ms after the fact. Stopping waits until it has emitted all the events so far, so a
/// subscriber must not call this.
///
/// | Message      | Level | Fields beyond `thread`, `name` and `at_ns`     |
/// |--------------|-------|------------------------------------------------|
/// | `spawn`      | DEBUG | `by`, `place`                                  |
/// | `exit`       | DEBUG | `cpu`, `ran_ns`                                |
/// | `contention` | DEBUG | `place`, `made_at`, `waited_ns`                |
/// | `park`       | TRACE | `cpu`, `ran_ns`, `reason`                      |
/// | `preempt`    | TRACE | `cpu`, `ran_ns`                                |
/// | `wake`       | TRACE | `by`, `timeout`                                |
/// | `steal`      | TRACE | `from`, `to`                                   |
///
/// Events that come faster than they can be emitted are [dropped](dropped_events). A WARN event `dropped` then gives
/// their `count`.
///
/// # Errors
/// If that thread cannot be started.
pub fn emit_events(on: bool) -> io::Result<()> {
    event_thread::ask(Duration::MAX, move |sinks| sinks.tracing = on)
}

/// How many events, for `tracing` or a [`Timeline`], have been dropped because a ring was full.
pub fn dropped_events() -> u64 {
    events::dropped()
}

/// A recording of which thread ran when, on every runtime of the process. There is one at a time.
///
/// The file is Chrome trace JSON, which <https://ui.perfetto.dev> opens. Dropping this finishes it too, but hides any
/// error.
///
/// ```
/// let path = std::env::temp_dir().join(format!("timeline-{}.json", std::process::id()));
/// let timeline = setpark::debug::Timeline::start(&path)?;
/// setpark::run(setpark::thread::yield_now);
/// timeline.finish()?;
/// assert!(std::fs::read_to_string(&path)?.contains("yielded"));
/// # std::fs::remove_file(&path)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "the recording ends when this is dropped"]
pub struct Timeline(());

impl Timeline {
    /// Creates or empties the file, and starts recording.
    ///
    /// # Errors
    /// If the file cannot be written, or another timeline is being recorded. The message names the file.
    pub fn start(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref().to_owned();
        let started = event_thread::ask(Duration::MAX, move |sinks| {
            if let Some(other) = &sinks.timeline {
                let error = format!("another timeline is being recorded, in {:?}", other.path);
                return Err(explain(&path, &io::Error::new(io::ErrorKind::ResourceBusy, error)));
            }
            sinks.timeline = Some(TraceWriter::create(path)?);
            Ok(())
        });
        started?.map(Self)
    }

    /// Stops recording and completes the file.
    ///
    /// # Errors
    /// If any write has failed. The message names the file.
    pub fn finish(self) -> io::Result<()> {
        mem::forget(self);
        finish(Duration::MAX)
    }
}

impl Drop for Timeline {
    fn drop(&mut self) {
        let _ = finish(Duration::MAX);
    }
}

/// Finishes the timeline that is being recorded, if there is one.
pub fn finish(timeout: Duration) -> io::Result<()> {
    event_thread::ask(timeout, |sinks| sinks.timeline.take().map_or(Ok(()), |writer| writer.close(&sinks.names)))?
}
