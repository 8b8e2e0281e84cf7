//! How sockets wait where there are no green threads: in std's own calls, or in `poll` if `cancel` may end the wait.

mod inet;
mod socket;

pub use socket::{Socket, may_block};

cfg_if::cfg_if! {
    if #[cfg(unix)] {
        mod os_unix;
        mod pollable;
        mod unix;
        use os_unix as os;

        pub use pollable::Pollable;
    } else {
        mod os_windows;
        use os_windows as os;
    }
}
