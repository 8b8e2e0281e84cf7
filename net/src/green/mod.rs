//! How sockets wait where there are green threads: each call is made so that it cannot block, and the thread parks.

mod calls;
mod inet;
mod pollable;
mod socket;
mod terminal;
mod unix;

pub use pollable::Pollable;
pub use setpark_runtime::internal::poller::may_block;
pub use socket::Socket;
