//! Copying memory that another thread may unmap at any moment. The kernel makes the copy, so that cannot fault.

use super::sandbox;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use std::io::{self, IoSliceMut};
use std::{fs::File, os::unix::fs::FileExt};

/// A way to read this process's memory.
#[derive(Default)]
pub struct Peek {
    /// `/proc/self/mem`, once it has been needed.
    file: Option<File>,
}

impl Peek {
    /// Copies from `address` to `buffer`, and says how many bytes: none if the address is not mapped.
    pub fn read(&mut self, address: usize, buffer: &mut [u8]) -> io::Result<usize> {
        let source = [RemoteIoVec { base: address, len: buffer.len() }];
        let copied = match &self.file {
            Some(file) => file.read_at(buffer, address as u64),
            // A filter may kill the process for `process_vm_readv`. The file cannot come first: a process that has
            // changed its user may not open it.
            None if sandbox::is_filtered() => {
                self.file.insert(File::open("/proc/self/mem")?).read_at(buffer, address as u64)
            }
            None => process_vm_readv(Pid::this(), &mut [IoSliceMut::new(buffer)], &source).map_err(io::Error::from),
        };
        copied.or_else(|error| match error.raw_os_error() {
            Some(libc::EFAULT | libc::EIO | libc::EINVAL) => Ok(0),
            _ => Err(error),
        })
    }
}
