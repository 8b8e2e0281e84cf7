//! The atomics, cells and kernel waits of all protocol code, so that loom explores the code that ships.
//!
//! It switches on `cfg(loom)` alone: `cfg(test)` is off here while another crate's tests are built.

#[cfg(loom)]
pub mod atomic;
#[cfg(loom)]
mod modelled;
#[cfg(not(loom))]
mod native;

#[cfg(loom)]
pub use modelled::*;
#[cfg(not(loom))]
pub use native::*;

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
