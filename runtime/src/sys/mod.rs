//! The CPU, the kernel and glibc, and what other platforms, loom and ThreadSanitizer put in their place.
//!
//! This is the only home of assembly, raw system calls and switches on the target. Protocol code takes its atomics,
//! cells and kernel waits from here, so that loom explores the code that ships. The switch is on `cfg(loom)` alone,
//! because `cfg(test)` is off in this crate while another crate's tests are built.

mod choice;
mod clock;
mod direction;
mod fatal;
mod registers;
pub mod sanitizer;
mod slice_clock;
mod stop;

pub use choice::choice;
pub use clock::Instant;
pub use direction::Direction;
pub use fatal::{fatal, print, warn};
pub use slice_clock::Clock;
pub use stop::Stop;

cfg_if::cfg_if! {
    if #[cfg(green)] {
        pub mod arch;
        mod backoff;
        mod linux;
        mod primitives;
        pub use backoff::Backoff;
        pub use linux::*;
        pub use primitives::*;
    } else if #[cfg(portable)] {
        mod backoff;
        mod no_green;
        mod portable;
        mod primitives;
        pub use backoff::Backoff;
        pub use no_green::*;
        pub use portable::*;
        pub use primitives::*;
    } else {
        pub mod arch;
        mod loom;
        mod no_green;
        pub use self::loom::*;
        pub use no_green::*;
    }
}

/// Whether this is a build for loom, which needs short queues and spins to keep its models small.
pub const MODELLED: bool = cfg!(loom);

/// The OS error with which a routed libc function reports a cancellation, where there are such functions.
pub const ECANCELED: Option<i32> = cfg_select! {
    portable => None,
    _ => Some(libc::ECANCELED),
};

/// The first expression, or under loom the second. Only the one that is chosen has to compile.
#[doc(hidden)]
#[macro_export]
macro_rules! real_or_modelled {
    ($real:expr, $modelled:expr) => {
        cfg_select! {
            loom => $modelled,
            _ => $real,
        }
    };
}

/// Declares a constructor that is `const` except under loom, whose atomics are made at run time.
#[doc(hidden)]
#[macro_export]
macro_rules! const_unless_loom {
    ($(#[$attribute:meta])* $visibility:vis fn $($rest:tt)*) => {
        #[cfg(not(loom))]
        $(#[$attribute])* $visibility const fn $($rest)*
        #[cfg(loom)]
        $(#[$attribute])* $visibility fn $($rest)*
    };
}

/// Declares a static that loom makes anew for each run of a model.
#[doc(hidden)]
#[macro_export]
macro_rules! model_static {
    ($(#[$attribute:meta])* static $name:ident: $type:ty = $value:expr;) => {
        #[cfg(not(loom))]
        $(#[$attribute])* static $name: $type = $value;
        #[cfg(loom)]
        ::loom::lazy_static!(static ref $name: $type = $value;);
    };
}

/// Declares a thread-local with a constant value, of which each of loom's threads has a copy.
macro_rules! model_thread_local {
    (static $name:ident: $type:ty = $value:expr;) => {
        #[cfg(not(loom))]
        thread_local!(static $name: $type = const { $value });
        #[cfg(loom)]
        ::loom::thread_local!(static $name: $type = $value);
    };
}
pub(crate) use model_thread_local;
