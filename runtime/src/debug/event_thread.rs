//! The event thread: an OS thread that empties the event rings into `tracing` and the timeline.
//!
//! It owns all of their state, and other threads send it requests. So a subscriber never runs on a thread of the
//! program, which may hold any lock or be half way through its exit.

use super::emit;
use super::timeline::{Names, TraceWriter};
use crate::routing::threads::without_adoption;
use crate::sched::events::{READER, Reader, What};
use crate::sched::{census, events};
use crate::sys::{Instant, Stop, fork::Process, sanitizer::Hidden};
use crate::wait::probes::Probe;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::{io, thread, time::Duration};

/// How often the rings are emptied, unless one fills faster.
const PERIOD: Duration = Duration::from_millis(20);

type Request = Box<dyn FnOnce(&mut Sinks) + Send>;

/// The channel to the thread, and the process that started it. The child of a `fork` has no such thread.
static MAILBOX: OnceLock<(Sender<Request>, Process)> = OnceLock::new();

/// Where the events go. Only the event thread touches this.
#[derive(Default)]
pub struct Sinks {
    pub timeline: Option<TraceWriter>,
    pub tracing: bool,
    reader: Reader,
    pub names: Names,
    /// The count of dropped events when it was last passed on.
    dropped: u64,
}

/// Runs `request` on the event thread, once that has passed on all the events so far, and waits for the result.
pub fn ask<T: Send + 'static>(
    timeout: Duration,
    request: impl FnOnce(&mut Sinks) -> T + Send + 'static,
) -> io::Result<T> {
    let (reply, answer) = mpsc::channel();
    // A thread that has gone drops the request, and that ends the wait below.
    let _ = mailbox()?.send(Box::new(move |sinks| {
        let result = request(sinks);
        sinks.start_or_stop();
        let _ = reply.send(result);
    }));
    READER.ring();
    answer.recv_timeout(timeout).map_err(|_| io::Error::other("the thread that reads setpark's events did not answer"))
}

fn mailbox() -> io::Result<&'static Sender<Request>> {
    static STARTING: Mutex<()> = Mutex::new(());
    let (sender, owner) = match MAILBOX.get() {
        Some(mailbox) => mailbox,
        None => {
            let _starting = STARTING.lock().unwrap_or_else(PoisonError::into_inner);
            if let Some(mailbox) = MAILBOX.get() {
                return Ok(&mailbox.0);
            }
            let (sender, requests) = mpsc::channel();
            let builder = thread::Builder::new().name("setpark-events".into());
            without_adoption(|| builder.spawn(move || serve(&requests))).map_err(|error| {
                io::Error::new(error.kind(), format!("no thread could be started to read events: {error}"))
            })?;
            MAILBOX.get_or_init(|| (sender, Process::current()))
        }
    };
    if *owner != Process::current() {
        return Err(io::Error::new(io::ErrorKind::Unsupported, "the child of a fork cannot record events"));
    }
    Ok(sender)
}

fn serve(requests: &Receiver<Request>) {
    let mut sinks = Sinks::default();
    loop {
        let due: Vec<_> = requests.try_iter().collect();
        if events::is_recording() {
            sinks.pass_on();
        }
        due.into_iter().for_each(|request| request(&mut sinks));
        READER.wait(if events::is_recording() { Instant::after(PERIOD) } else { Instant::NEVER });
    }
}

impl Sinks {
    /// Starts or stops the recording, so that it is on exactly while `tracing` or a timeline wants events.
    fn start_or_stop(&mut self) {
        let wanted = self.tracing || self.timeline.is_some();
        if wanted == events::is_recording() {
            return;
        }
        let _hidden = Hidden::new();
        Probe::Events.set(wanted);
        if wanted {
            events::start();
            // Recording has begun, so a thread that this census misses will have its name in a spawn event.
            let named = |member: census::Member| Some((member.task().id(), member.name()?.into()));
            self.names = census::members().filter_map(named).collect();
        } else {
            events::stop();
            (self.reader, self.names) = Default::default();
        }
    }

    fn pass_on(&mut self) {
        // The events, and the names in them, come through code that TSan does not see.
        let _hidden = Hidden::new();
        let lost = events::dropped() - self.dropped;
        self.dropped += lost;
        // A subscriber's panic has been printed, and must not end the timeline too.
        let trace = |emit: &dyn Fn()| self.tracing.then(|| catch_unwind(AssertUnwindSafe(emit)));
        for mut event in self.reader.read() {
            if let What::Spawned { name, .. } = &mut event.what {
                self.names.extend(name.take().map(|name| (event.thread, name)));
            }
            if let Some(timeline) = &mut self.timeline {
                timeline.add(&event, &self.names);
            }
            trace(&|| emit::event(&event, self.names.get(&event.thread).map(|name| &**name)));
            if let What::Stopped { why: Stop::Exited, .. } = event.what {
                self.names.remove(&event.thread);
            }
        }
        if lost != 0 {
            trace(&|| emit::loss(lost));
        }
        if let Some(timeline) = &mut self.timeline {
            timeline.end_batch(lost);
        }
    }
}
