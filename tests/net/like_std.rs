//! One program, built against std and against setpark by a change of `use` lines, must see the same things.

use crate::support::{everywhere, within_deadline};
use crate::without_spares;

#[path = "."]
mod with_std {
    use std::{net, os::linux::net::TcpStreamExt, os::unix::net as unix, thread};
    pub mod program;
}

#[path = "."]
#[allow(clippy::duplicate_mod)]
mod with_setpark {
    use setpark::{net, net::unix, thread};
    use std::os::linux::net::TcpStreamExt;
    pub mod program;
}

fn compare(on_std: fn() -> Vec<String>, on_setpark: fn() -> Vec<String>) {
    let expected = within_deadline("std", on_std);
    assert!(!expected.is_empty());
    let check = |seen: Vec<String>| {
        seen.iter().zip(&expected).for_each(|(seen, expected)| assert_eq!(seen, expected));
        assert_eq!(seen.len(), expected.len());
    };
    check(without_spares(on_setpark));
    everywhere(|_| check(on_setpark()));
    check(within_deadline("an OS thread", on_setpark));
}

macro_rules! compare {
    ($($part:ident)*) => {$(
        #[test]
        fn $part() {
            compare(with_std::program::$part, with_setpark::program::$part);
        }
    )*};
}

compare! {
    connecting options timeouts modes vectors whole_writes resets shutdowns udp unix_streams unix_datagrams
    unix_shutdowns wrong_descriptors
}

#[test]
fn sockets_have_the_auto_traits_of_stds() {
    use setpark::net::{self, unix};
    use std::panic::{RefUnwindSafe, UnwindSafe};
    fn check<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + std::fmt::Debug>() {}
    check::<(net::TcpStream, net::TcpListener, net::Incoming, net::UdpSocket, net::Pollable<std::fs::File>)>();
    check::<(unix::UnixStream, unix::UnixListener, unix::Incoming, unix::UnixDatagram)>();
}
