//! The same sockets where there are no green threads. Each is std's own, with waits that `cancel` can end.

mod forward;
mod socket;
mod tcp;
mod udp;

pub use tcp::{Incoming, TcpListener, TcpStream};
pub use udp::UdpSocket;

cfg_if::cfg_if! {
    if #[cfg(unix)] {
        mod os_unix;
        mod pollable;
        pub mod unix;
        use os_unix as os;

        pub use pollable::Pollable;
        #[doc(no_inline)]
        pub use unix::{UnixDatagram, UnixListener, UnixStream};
    } else {
        mod os_windows;
        use os_windows as os;
    }
}
