//! What this process can do, decided once: green threads if glibc passes its checks, or else OS threads.

use super::foreign_code::ForeignCode;
use super::glibc::Glibc;
use crate::sys::arch;
use crate::sys::fatal::{fatal, warn};
use std::{env, io, sync::OnceLock};

/// All that green threads need from the machine.
pub struct Platform {
    pub glibc: Glibc,
    pub foreign_code: ForeignCode,
    /// Whether to make guard pages with `mprotect` even where the kernel has a cheaper way.
    pub mprotect_guards: bool,
    /// The most stack that the kernel needs for one signal frame, in whole pages.
    pub signal_frame: usize,
}

static DECISION: OnceLock<Result<Option<Platform>, (io::ErrorKind, String)>> = OnceLock::new();

impl Platform {
    /// The platform, or `None` if each thread is to get an OS thread.
    pub fn detect() -> io::Result<Option<&'static Self>> {
        match DECISION.get_or_init(|| Self::decide().map_err(|error| (error.kind(), error.to_string()))) {
            Ok(platform) => Ok(platform.as_ref()),
            Err((kind, message)) => Err(io::Error::new(*kind, message.clone())),
        }
    }

    /// The platform, for code that runs only once there are green threads. Signal-safe.
    #[inline]
    pub fn get() -> &'static Self {
        match DECISION.get() {
            Some(Ok(Some(platform))) => platform,
            _ => fatal("a green thread ran before the start-up checks"),
        }
    }

    /// Bytes of stack beyond those that a thread is promised: for a tick's frame and handler, and a nested second.
    pub fn tick_room(&self) -> usize {
        2 * self.signal_frame + arch::page_size()
    }

    fn decide() -> io::Result<Option<Self>> {
        let threads = choice("SETPARK_THREADS", ["green", "os"])?;
        let mprotect_guards = choice("SETPARK_GUARDS", ["auto", "mprotect"])? == Some("mprotect");
        let arch_prctl = choice("SETPARK_SWITCH", ["auto", "arch_prctl"])? == Some("arch_prctl");
        let learnt = match threads {
            Some("os") => Err("SETPARK_THREADS=os asks for it".into()),
            _ => Glibc::learn(arch::can_switch_directly() && !arch_prctl)
                .and_then(|glibc| Ok((glibc, ForeignCode::find()?))),
        };
        match learnt {
            Ok((glibc, foreign_code)) => {
                // SAFETY: `getauxval` accepts any key. Older kernels and emulators answer 0.
                let signal_frame = unsafe { libc::getauxval(libc::AT_MINSIGSTKSZ) } as usize;
                let signal_frame = signal_frame.max(arch::LEAST_SIGNAL_FRAME).next_multiple_of(arch::page_size());
                Ok(Some(Self { glibc, foreign_code, mprotect_guards, signal_frame }))
            }
            Err(why) if threads == Some("green") => Err(io::Error::new(
                io::ErrorKind::Unsupported,
                format!("SETPARK_THREADS=green, but {why}; unset it to run on OS threads"),
            )),
            Err(why) => {
                warn(format_args!("setpark: each thread gets an OS thread, because {why}"));
                Ok(None)
            }
        }
    }
}

/// Reads a variable that holds one of two words.
fn choice(name: &str, words: [&'static str; 2]) -> io::Result<Option<&'static str>> {
    let Some(value) = env::var_os(name) else { return Ok(None) };
    words.into_iter().find(|word| value == *word).map(Some).ok_or_else(|| {
        let [first, second] = words;
        io::Error::new(
            io::ErrorKind::InvalidInput,
            format!("{name} is {value:?}; set it to {first} or {second}, or unset it"),
        )
    })
}
