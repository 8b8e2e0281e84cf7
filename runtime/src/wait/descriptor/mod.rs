//! Waiting for a descriptor to become ready.

pub(crate) mod slot;

pub use crate::sys::Direction;
pub use slot::Edges;

cfg_if::cfg_if! {
    if #[cfg(green)] {
        mod source;
        mod table;

        pub use source::{Source, is_green, pause_until};
    }
}
