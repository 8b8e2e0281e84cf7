//! The scheduler's events as `tracing` events.

use crate::sched::events::{Event, Waker, What};
use crate::sys::Stop;
use tracing::Level;

pub fn event(event: &Event, name: Option<&str>) {
    let (thread, at_ns) = (event.thread, event.at.0);
    macro_rules! emit {
        ($level:ident, $($rest:tt)*) => {
            tracing::event!(target: "setpark", Level::$level, thread, name, at_ns, $($rest)*)
        };
    }
    let id_of = |cause| if let Waker::Thread(id) = cause { Some(id) } else { None };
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
        What::Woken { by } => emit!(TRACE, by = id_of(by), timeout = matches!(by, Waker::Timer), "wake"),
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
