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
macro_rules! mode_and_error {
    () => {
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
macro_rules! clone_and_timeouts {
    ($std:ty) => {
        /// Another handle to the same socket, with a descriptor of its own.
        pub fn try_clone(&self) -> std::io::Result<Self> {
            self.0.share().try_clone().map(Self::from)
        }

        /// Makes a read that has waited for `timeout` fail with [`WouldBlock`](std::io::ErrorKind::WouldBlock). With
        /// `None` it waits for ever. Clones share the timeout.
        ///
        /// # Errors
        /// [`InvalidInput`](std::io::ErrorKind::InvalidInput) if the timeout is zero.
        pub fn set_read_timeout(&self, timeout: Option<std::time::Duration>) -> std::io::Result<()> {
            self.0.set_timeout(setpark_runtime::internal::poller::Direction::Read, timeout, <$std>::set_read_timeout)
        }

        /// As [`set_read_timeout`](Self::set_read_timeout), for writes. One that has written something returns that
        /// count.
        pub fn set_write_timeout(&self, timeout: Option<std::time::Duration>) -> std::io::Result<()> {
            self.0.set_timeout(setpark_runtime::internal::poller::Direction::Write, timeout, <$std>::set_write_timeout)
        }

        $crate::traits::as_in_std! {
            /// The read timeout, as the kernel has rounded it.
            fn read_timeout() -> Option<std::time::Duration>;
            /// The write timeout, as the kernel has rounded it.
            fn write_timeout() -> Option<std::time::Duration>;
        }
    };
}

/// `Debug`, the descriptor traits, and conversions to and from std's type, for a newtype of `$core<$std>`.
macro_rules! conversions {
    ($type:ident, $core:ident, $std:ty) => {
        const _: () = {
            use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};

            /// The socket keeps its mode and timeouts.
            impl From<$std> for $type {
                fn from(socket: $std) -> Self {
                    Self($core::foreign(socket))
                }
            }

            /// The socket keeps its mode and timeouts.
            impl From<$type> for $std {
                fn from(socket: $type) -> Self {
                    socket.0.into_std()
                }
            }

            impl From<OwnedFd> for $type {
                fn from(fd: OwnedFd) -> Self {
                    <$std>::from(fd).into()
                }
            }

            impl From<$type> for OwnedFd {
                fn from(socket: $type) -> Self {
                    socket.0.into_std().into()
                }
            }

            impl AsFd for $type {
                fn as_fd(&self) -> BorrowedFd<'_> {
                    self.0.share().as_fd()
                }
            }

            impl AsRawFd for $type {
                fn as_raw_fd(&self) -> RawFd {
                    self.0.share().as_raw_fd()
                }
            }

            impl FromRawFd for $type {
                unsafe fn from_raw_fd(fd: RawFd) -> Self {
                    // SAFETY: the caller gives us an open descriptor.
                    unsafe { OwnedFd::from_raw_fd(fd) }.into()
                }
            }

            impl IntoRawFd for $type {
                fn into_raw_fd(self) -> RawFd {
                    self.0.into_std().into_raw_fd()
                }
            }

            impl std::fmt::Debug for $type {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    self.0.std().fmt(f)
                }
            }
        };
    };
}

/// `Read` and `Write` for streams and references to them.
macro_rules! read_and_write {
    ($($type:ty),*) => {$(
        impl std::io::Read for $type {
            fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
                self.0.recv(buffer, 0)
            }

            fn read_vectored(&mut self, buffers: &mut [std::io::IoSliceMut<'_>]) -> std::io::Result<usize> {
                self.0.recv_vectored(buffers)
            }
        }

        impl std::io::Write for $type {
            fn write(&mut self, buffer: &[u8]) -> std::io::Result<usize> {
                self.0.send_stream(&[std::io::IoSlice::new(buffer)])
            }

            fn write_vectored(&mut self, buffers: &[std::io::IoSlice<'_>]) -> std::io::Result<usize> {
                // std calls `writev`, which does not look at the socket when there is nothing to write.
                if buffers.iter().all(|buffer| buffer.is_empty()) { Ok(0) } else { self.0.send_stream(buffers) }
            }

            fn flush(&mut self) -> std::io::Result<()> {
                Ok(())
            }
        }
    )*};
}

pub(crate) use {as_in_std, clone_and_timeouts, conversions, mode_and_error, read_and_write};
