//! Waiting for descriptors. `setpark::net` and the routed functions both come here.
//!
//! | File        | Its job                                                            |
//! |-------------|--------------------------------------------------------------------|
//! | `retry`     | the loop: try a call without blocking, wait, and try again         |
//! | `several`   | the same for `poll`, which waits for any of several descriptors    |
//! | `transfer`  | a write that goes on until it is whole                             |
//! | `slot`      | the threads that wait for one descriptor, and its count of edges   |
//! | `turn`      | one thread at a time waits for a busy file, so that no herd wakes  |
//! | `watch`     | the process's slots, and the epoll sets that report to them        |
//! | `in_kernel` | the wait of a thread that cannot park                              |

pub(crate) mod slot;
pub(crate) mod turn;

cfg_if::cfg_if! {
    if #[cfg(green)] {
        mod in_kernel;
        mod retry;
        mod several;
        mod table;
        mod transfer;
        mod watch;

        pub use crate::sys::Direction;
        pub use crate::sys::descriptor::*;
        pub use retry::{accept, may_block, retry, retry_at_peer};
        pub use transfer::{MOST_BUFFERS, Transfer};
        pub use watch::Source;
        #[cfg(feature = "routing")]
        pub(crate) use {several::wait_for_any, table::Table, watch::confirm, watch::forget};
    }
}
