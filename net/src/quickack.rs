//! The socket option that only Linux has.

use crate::tcp::TcpStream;
use std::io;

impl TcpStream {
    /// Sets `TCP_QUICKACK`. It stands in for std's `TcpStreamExt`, which other crates cannot implement.
    pub fn set_quickack(&self, quickack: bool) -> io::Result<()> {
        self.0.options().set_tcp_quickack(quickack)
    }

    /// Whether `TCP_QUICKACK` is set.
    pub fn quickack(&self) -> io::Result<bool> {
        self.0.options().tcp_quickack()
    }
}
