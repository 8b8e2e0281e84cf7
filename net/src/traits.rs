//! The methods and traits that are the same for each kind of socket.

/// Methods that are std's own, because they never wait.
macro_rules! as_in_std {
    ($($(#[$attribute:meta])* fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        $(#[$attribute])*
        pub fn $name(&self, $($argument: $type),*) -> std::io::Result<$result> {
            self.0.std().$name($($argument),*)
        }
    )*};
}

/// The methods that every socket has.
macro_rules! common_methods {
    ($std:ty) => {
        /// Another handle to the same socket, with a descriptor of its own.
        pub fn try_clone(&self) -> std::io::Result<Self> {
            self.0.try_clone(<$std>::try_clone).map(Self)
        }

        /// Makes calls fail with [`WouldBlock`](std::io::ErrorKind::WouldBlock) where they would wait, or wait again.
        /// Clones share the mode.
        pub fn set_nonblocking(&self, nonblocking: bool) -> std::io::Result<()> {
            self.0.set_nonblocking(nonblocking)
        }

        $crate::traits::as_in_std! {
            /// Takes the socket's pending error, `SO_ERROR`.
            fn take_error() -> Option<std::io::Error>;
        }
    };
}

/// The methods of every socket that carries data.
macro_rules! timeouts {
    ($std:ty) => {
        /// Makes a read that has waited for `timeout` fail with [`WouldBlock`](std::io::ErrorKind::WouldBlock), or on
        /// Windows `TimedOut`. With `None` it waits for ever. Clones share the timeout.
        ///
        /// # Errors
        /// [`InvalidInput`](std::io::ErrorKind::InvalidInput) if the timeout is zero.
        pub fn set_read_timeout(&self, timeout: Option<std::time::Duration>) -> std::io::Result<()> {
            self.0.set_timeout(setpark_runtime::internal::Direction::Read, timeout, <$std>::set_read_timeout)
        }

        /// As [`set_read_timeout`](Self::set_read_timeout), for writes. One that has written something returns that
        /// count.
        pub fn set_write_timeout(&self, timeout: Option<std::time::Duration>) -> std::io::Result<()> {
            self.0.set_timeout(setpark_runtime::internal::Direction::Write, timeout, <$std>::set_write_timeout)
        }

        $crate::traits::as_in_std! {
            /// The read timeout, as the kernel has rounded it.
            fn read_timeout() -> Option<std::time::Duration>;
            /// The write timeout, as the kernel has rounded it.
            fn write_timeout() -> Option<std::time::Duration>;
        }
    };
}

/// `Debug`, the descriptor traits, and conversions to and from std's type, for a newtype of `Socket<$std>`.
macro_rules! conversions {
    ($type:ident, $std:ty) => {
        /// The socket keeps its mode and timeouts.
        impl From<$std> for $type {
            fn from(socket: $std) -> Self {
                Self($crate::engine::Socket::foreign(socket))
            }
        }

        /// The socket keeps its mode and timeouts.
        impl From<$type> for $std {
            fn from(socket: $type) -> Self {
                socket.0.into_std()
            }
        }

        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.std().fmt(f)
            }
        }

        const _: () = {
            cfg_select! {
                unix => {
                    use std::os::fd::*;
                    $crate::traits::handle_traits! {
                        $type, $std, OwnedFd, BorrowedFd, RawFd, AsFd::as_fd, AsRawFd::as_raw_fd,
                        FromRawFd::from_raw_fd, IntoRawFd::into_raw_fd
                    }
                }
                _ => {
                    use std::os::windows::io::*;
                    $crate::traits::handle_traits! {
                        $type, $std, OwnedSocket, BorrowedSocket, RawSocket, AsSocket::as_socket,
                        AsRawSocket::as_raw_socket, FromRawSocket::from_raw_socket, IntoRawSocket::into_raw_socket
                    }
                }
            }
        };
    };
}

/// The traits by which a socket lends, gives and takes its descriptor. Windows' differ only in their names.
macro_rules! handle_traits {
    ($type:ident, $std:ty, $Owned:ident, $Borrowed:ident, $Raw:ident, $As:ident::$as:ident,
     $AsRaw:ident::$as_raw:ident, $FromRaw:ident::$from_raw:ident, $IntoRaw:ident::$into_raw:ident) => {
        impl From<$Owned> for $type {
            fn from(handle: $Owned) -> Self {
                <$std>::from(handle).into()
            }
        }

        impl From<$type> for $Owned {
            fn from(socket: $type) -> Self {
                socket.0.into_std().into()
            }
        }

        impl $As for $type {
            fn $as(&self) -> $Borrowed<'_> {
                self.0.share().$as()
            }
        }

        impl $AsRaw for $type {
            fn $as_raw(&self) -> $Raw {
                self.0.share().$as_raw()
            }
        }

        impl $FromRaw for $type {
            unsafe fn $from_raw(handle: $Raw) -> Self {
                // SAFETY: the caller gives us an open socket.
                unsafe { $Owned::$from_raw(handle) }.into()
            }
        }

        impl $IntoRaw for $type {
            fn $into_raw(self) -> $Raw {
                self.0.into_std().$into_raw()
            }
        }
    };
}

/// The iterator over a listener's connections, with any further methods of `Iterator`.
macro_rules! incoming {
    ($listener:ident, $stream:ident $(, $method:item)?) => {
        #[doc = concat!("The connections to a [`", stringify!($listener), "`], from")]
        #[doc = concat!("[`incoming`](", stringify!($listener), "::incoming).")]
        #[derive(Debug)]
        #[must_use = "an iterator accepts nothing until it is used"]
        pub struct Incoming<'a> {
            listener: &'a $listener,
        }

        impl $listener {
            /// The results of [`accept`](Self::accept), without end.
            pub fn incoming(&self) -> Incoming<'_> {
                Incoming { listener: self }
            }
        }

        impl Iterator for Incoming<'_> {
            type Item = std::io::Result<$stream>;

            fn next(&mut self) -> Option<Self::Item> {
                Some(self.listener.accept().map(|(stream, _)| stream))
            }

            $($method)?
        }
    };
}

/// `Read` and `Write` for streams and references to them.
macro_rules! read_and_write {
    ($($type:ty),*) => {$(
        impl std::io::Read for $type {
            fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
                self.0.read(buffer)
            }

            fn read_vectored(&mut self, buffers: &mut [std::io::IoSliceMut<'_>]) -> std::io::Result<usize> {
                self.0.read_vectored(buffers)
            }
        }

        impl std::io::Write for $type {
            fn write(&mut self, buffer: &[u8]) -> std::io::Result<usize> {
                self.0.write_vectored(&[std::io::IoSlice::new(buffer)])
            }

            fn write_vectored(&mut self, buffers: &[std::io::IoSlice<'_>]) -> std::io::Result<usize> {
                // std calls `writev`, which does not look at the socket when there is nothing to write.
                if buffers.iter().all(|buffer| buffer.is_empty()) { Ok(0) } else { self.0.write_vectored(buffers) }
            }

            fn flush(&mut self) -> std::io::Result<()> {
                Ok(())
            }
        }
    )*};
}

pub(crate) use {as_in_std, common_methods, conversions, handle_traits, incoming, read_and_write, timeouts};
