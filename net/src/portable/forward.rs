//! The methods and traits that pass straight to std's socket.

/// Methods that are std's own. Those that name what they wait for, `READABLE` or `WRITABLE`, can be cancelled.
macro_rules! forward {
    ($($(#[$attribute:meta])* fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty $(, once $ready:ident)?;)*) => {$(
        #[doc = concat!("As std's `", stringify!($name), "`.")]
        $(#[$attribute])*
        pub fn $name(&self, $($argument: $type),*) -> std::io::Result<$result> {
            $crate::portable::forward::forward!(@call self.0, $($ready)?, $name($($argument),*))
        }
    )*};
    (@call $socket:expr, , $name:ident($($argument:ident),*)) => {
        $socket.std.$name($($argument),*)
    };
    (@call $socket:expr, $ready:ident, $name:ident($($argument:ident),*)) => {
        $socket.once($crate::portable::os::$ready, |socket| socket.$name($($argument),*))
    };
}

/// Declares a socket's type, with the methods and traits that all have.
macro_rules! socket {
    ($(#[$attribute:meta])* $type:ident($std:ty)) => {
        $(#[$attribute])*
        pub struct $type($crate::portable::socket::Socket<$std>);

        impl $type {
            /// Another handle to the same socket.
            pub fn try_clone(&self) -> std::io::Result<Self> {
                self.0.std.try_clone().map(|clone| Self(self.0.with_clone(clone)))
            }

            /// Makes calls fail with [`WouldBlock`](std::io::ErrorKind::WouldBlock) where they would wait, or wait again.
            pub fn set_nonblocking(&self, nonblocking: bool) -> std::io::Result<()> {
                self.0.set_nonblocking(nonblocking)
            }

            $crate::portable::forward::forward! {
                fn take_error() -> Option<std::io::Error>;
            }
        }

        impl From<$std> for $type {
            fn from(socket: $std) -> Self {
                Self($crate::portable::socket::Socket::new(socket))
            }
        }

        impl From<$type> for $std {
            fn from(socket: $type) -> Self {
                socket.0.std
            }
        }

        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.std.fmt(f)
            }
        }

        $crate::portable::os::handle_traits!($type, $std);
    };
}

/// The timeouts of a socket that carries data.
macro_rules! timeouts {
    () => {
        $crate::portable::forward::forward! {
            fn set_read_timeout(timeout: Option<std::time::Duration>) -> ();
            fn set_write_timeout(timeout: Option<std::time::Duration>) -> ();
            fn read_timeout() -> Option<std::time::Duration>;
            fn write_timeout() -> Option<std::time::Duration>;
        }
    };
}

/// `Read` and `Write` for streams and references to them.
macro_rules! stream {
    ($($type:ty),*) => {$(
        impl std::io::Read for $type {
            fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
                self.0.once($crate::portable::os::READABLE, |mut socket| socket.read(buffer))
            }

            fn read_vectored(&mut self, buffers: &mut [std::io::IoSliceMut<'_>]) -> std::io::Result<usize> {
                self.0.once($crate::portable::os::READABLE, |mut socket| socket.read_vectored(buffers))
            }
        }

        impl std::io::Write for $type {
            fn write(&mut self, buffer: &[u8]) -> std::io::Result<usize> {
                self.write_vectored(&[std::io::IoSlice::new(buffer)])
            }

            fn write_vectored(&mut self, buffers: &[std::io::IoSlice<'_>]) -> std::io::Result<usize> {
                // Only std's `write` asks the kernel not to raise SIGPIPE.
                self.0.write(buffers, |mut socket, buffers| match buffers {
                    [buffer] => socket.write(buffer),
                    _ => socket.write_vectored(buffers),
                })
            }

            fn flush(&mut self) -> std::io::Result<()> {
                Ok(())
            }
        }
    )*};
}

/// Declares the iterator over a listener's connections.
macro_rules! incoming {
    ($listener:ident, $stream:ident) => {
        /// The connections to a listener, without end.
        #[derive(Debug)]
        #[must_use = "an iterator accepts nothing until it is used"]
        pub struct Incoming<'a>(&'a $listener);

        impl $listener {
            /// The results of [`accept`](Self::accept), without end.
            pub fn incoming(&self) -> Incoming<'_> {
                Incoming(self)
            }
        }

        impl Iterator for Incoming<'_> {
            type Item = std::io::Result<$stream>;

            fn next(&mut self) -> Option<Self::Item> {
                Some(self.0.accept().map(|(stream, _)| stream))
            }
        }

        impl std::iter::FusedIterator for Incoming<'_> {}
    };
}

/// The traits for a descriptor or a Windows socket, which differ only in their names.
macro_rules! handle_traits {
    ($type:ident, $std:ty, $($os:ident)::+, $owned:ident, $borrowed:ident, $raw:ident, $As:ident::$as:ident,
     $AsRaw:ident::$as_raw:ident, $FromRaw:ident::$from_raw:ident, $IntoRaw:ident::$into_raw:ident) => {
        const _: () = {
            use $($os)::+::{$As, $AsRaw, $FromRaw, $IntoRaw, $borrowed, $owned, $raw};

            impl From<$owned> for $type {
                fn from(handle: $owned) -> Self {
                    <$std>::from(handle).into()
                }
            }

            impl From<$type> for $owned {
                fn from(socket: $type) -> Self {
                    socket.0.std.into()
                }
            }

            impl $As for $type {
                fn $as(&self) -> $borrowed<'_> {
                    self.0.std.$as()
                }
            }

            impl $AsRaw for $type {
                fn $as_raw(&self) -> $raw {
                    self.0.std.$as_raw()
                }
            }

            impl $FromRaw for $type {
                unsafe fn $from_raw(handle: $raw) -> Self {
                    // SAFETY: the caller gives us an open socket.
                    unsafe { <$std>::$from_raw(handle) }.into()
                }
            }

            impl $IntoRaw for $type {
                fn $into_raw(self) -> $raw {
                    self.0.std.$into_raw()
                }
            }
        };
    };
}

pub(super) use {forward, handle_traits, incoming, socket, stream, timeouts};
