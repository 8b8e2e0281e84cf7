//! Which signal carries the tick.
//!
//! It is SIGURG, which does nothing by default and which debuggers pass on in silence. But if the program has a handler
//! for SIGURG already, or has blocked it for `sigwait` or a signalfd, the tick takes an unused real-time signal.
//!
//! If that handler asked for the signal stack, then so does the tick's: Go runs code on stacks too small for a signal's
//! frame. But a thread can lose its CPU only if its frame is on its own stack. So the handler then sends its worker a
//! second signal, the *relay*, which arrives at the same instruction once the handler has returned.
//!
//! Rejected: always sharing SIGURG. One handler cannot have two sets of flags, and `SA_RESTART` cannot be imitated.

use super::calls;
use super::signal::{self, Displaced, Handler};
use crate::sys::arch::{SignalFrame, syscall};
use std::{ffi::c_int, sync::OnceLock};

/// Programs number their real-time signals up from the lowest. Emulators, valgrind and Java take some of the highest.
const LEFT_AT_THE_TOP: c_int = 8;

/// What sent a tick. A timer's signal carries this value, which tells it from any of the program's.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u64)]
pub enum Source {
    CpuTimer = u64::from_be_bytes(*b"\0setpark"),
    WallTimer,
    Relay,
}

struct Choice {
    tick: c_int,
    relay: Option<c_int>,
    handler: Handler,
    /// It has a handler only if the program has left no signal unused.
    displaced: Displaced,
}

static CHOICE: OnceLock<Choice> = OnceLock::new();

/// Chooses the signals, and installs `handler` for them. Call it once.
pub fn install(handler: Handler) {
    let is_unused = |&signal: &c_int| signal::action_of(signal).sa_sigaction == libc::SIG_DFL;
    let mut unused = (libc::SIGRTMIN()..=libc::SIGRTMAX() - LEFT_AT_THE_TOP).rev().filter(is_unused);
    let wants_sigurg = !is_unused(&libc::SIGURG) || signal::blocked() & signal::only(libc::SIGURG) != 0;
    // The relay has the lower number, so the kernel delivers it first if both are pending.
    let (tick, relay) = match (unused.next(), unused.next()) {
        (Some(tick), Some(relay)) if wants_sigurg => (tick, Some(relay)),
        _ => (libc::SIGURG, None),
    };
    let choice = CHOICE.get_or_init(|| Choice { tick, relay, handler, displaced: Displaced::of(tick) });
    let on_stack = Displaced::of(libc::SIGURG).conditions().map_or(0, |(flags, _)| flags & libc::SA_ONSTACK);
    let blocked = choice.displaced.conditions().map_or(0, |(_, blocked)| blocked);
    signal::set_handler(tick, handler, libc::SA_RESTART | on_stack, blocked | set());
    choice.install_relay();
}

impl Choice {
    fn install_relay(&self) {
        self.relay.inspect(|&relay| signal::set_handler(relay, self.handler, libc::SA_RESTART, set()));
    }
}

/// The signal that timers send.
pub fn number() -> c_int {
    CHOICE.get().map_or(libc::SIGURG, |choice| choice.tick)
}

/// The set of the tick's signal and the relay.
pub fn set() -> u64 {
    signal::only(number()) | CHOICE.get().and_then(|choice| choice.relay).map_or(0, signal::only)
}

/// Says what sent a signal, if it is a tick. If it is not, this passes it on to any handler that ours displaced.
///
/// # Safety
/// The arguments are those that the kernel gave to the running handler.
pub unsafe fn identify(signal: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) -> Option<Source> {
    let choice = CHOICE.get()?;
    if choice.relay == Some(signal) {
        return Some(Source::Relay);
    }
    // SAFETY: as the caller promised. A timer's signal carries a value.
    unsafe {
        let value = ((*info).si_code == libc::SI_TIMER).then(|| (*info).si_value().sival_ptr as u64);
        let source = [Source::CpuTimer, Source::WallTimer].into_iter().find(|&source| value == Some(source as u64));
        if source.is_none() {
            let _revealed = crate::sys::sanitizer::Revealed::new();
            choice.displaced.call(signal, info, frame);
        }
        source
    }
}

/// Has a tick that arrived on a signal stack arrive again on the interrupted one. False if it cannot. Signal-safe.
pub fn relay(source: Source) -> bool {
    let Some(choice @ &Choice { relay: Some(relay), .. }) = CHOICE.get() else { return false };
    if source == Source::Relay {
        // Loading Go adds `SA_ONSTACK` to every handler. The relay is safe without it, as it is never sent to Go's stacks.
        choice.install_relay();
    }
    // SAFETY: the signal has our handler, and is blocked until the running one returns.
    unsafe {
        syscall(libc::SYS_tgkill, [std::process::id() as usize, calls::kernel_tid() as usize, relay as usize]) == 0
    }
}
