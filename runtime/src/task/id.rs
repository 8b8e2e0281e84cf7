//! How threads are told apart, and named in reports.

use std::fmt;

/// Tells threads apart. No two in a process ever have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ThreadId(pub(crate) u64);

/// Displays as `thread 7` or `thread 7 "name"`. The name is escaped, so it cannot pass for a line of the report.
pub struct Title<'a>(pub ThreadId, pub Option<&'a str>);

impl fmt::Display for Title<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "thread {}", self.0.0)?;
        self.1.map_or(Ok(()), |name| write!(f, " {name:?}"))
    }
}
