//! The scheduler's events as `tracing` events.

use super::pump;
use crate::machine::stack::Stop;
use crate::sched::events::{self, Cause, Event, What};
use std::{io, time::Duration};
use tracing::Level;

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
    pump::ask(Duration::MAX, move |pump| pump.tracing = on)
}

/// How many events, for `tracing` or a [`Timeline`](super::Timeline), have been dropped because a ring was full.
pub fn dropped_events() -> u64 {
    events::dropped()
}

pub fn event(event: &Event, name: Option<&str>) {
    let (thread, at_ns) = (event.thread, event.at.0);
    macro_rules! emit {
        ($level:ident, $($rest:tt)*) => {
            tracing::event!(target: "setpark", Level::$level, thread, name, at_ns, $($rest)*)
        };
    }
    let id_of = |cause| if let Cause::Thread(id) = cause { Some(id) } else { None };
    match event.what {
        What::Spawned { by, place, .. } => emit!(DEBUG, by = id_of(by), place = %place, "spawn"),
        What::Resumed { .. } => {}
        What::Stopped { on, since, why, reason } => {
            let (cpu, ran_ns) = (on.cpu, at_ns - since.0);
            match why {
                Stop::Yielded => {}
                Stop::Preempted => emit!(TRACE, cpu, ran_ns, "preempt"),
                Stop::Parked => emit!(TRACE, cpu, ran_ns, reason = reason.map(|reason| reason.word()), "park"),
                Stop::Exited => emit!(DEBUG, cpu, ran_ns, "exit"),
            }
        }
        What::Woken { by } => emit!(TRACE, by = id_of(by), timeout = matches!(by, Cause::Timer), "wake"),
        What::Stolen { from, to } => emit!(TRACE, from, to, "steal"),
        What::Contended { made_at, place, waited } => {
            let waited_ns = waited.as_nanos() as u64;
            emit!(DEBUG, place = %place, made_at = %made_at, waited_ns, "contention");
        }
    }
}

pub fn loss(count: u64) {
    tracing::event!(target: "setpark", Level::WARN, count, "dropped");
}
