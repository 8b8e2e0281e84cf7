//! The two ways in which a descriptor can be ready.

/// What a thread waits to do with a descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    /// To read or accept.
    Read,
    /// To write or connect.
    Write,
}
