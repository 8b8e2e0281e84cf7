//! A table with one entry for each descriptor number.
//!
//! It grows in chunks that come straight from the kernel and are never freed. So an entry never moves, a lookup takes
//! no lock, and a routed call may use the table inside an allocator or a signal handler.

use crate::sys;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::{os::fd::RawFd, ptr};

/// Entries in a chunk, and chunks in a table. Together they cover four times the kernel's default `fs.nr_open`.
const CHUNK: usize = 256;
const CHUNKS: usize = 1 << 14;

pub struct Table<T>([AtomicPtr<[T; CHUNK]>; CHUNKS]);

impl<T: Default + Sync> Table<T> {
    pub const fn new() -> Self {
        Self([const { AtomicPtr::new(ptr::null_mut()) }; CHUNKS])
    }

    /// The entry of `fd`, if it has been made.
    #[inline]
    pub fn find(&self, fd: RawFd) -> Option<&T> {
        Some(&self.chunk(fd as usize / CHUNK)?[fd as usize % CHUNK])
    }

    /// The entry of `fd`. `None` if the number is negative or past the table's end, or if memory has run out.
    #[inline]
    pub fn get(&self, fd: RawFd) -> Option<&T> {
        self.find(fd).or_else(|| self.get_slow(fd))
    }

    /// The numbers whose entries have been made.
    pub fn numbers(&self) -> impl Iterator<Item = RawFd> {
        let made = (0..CHUNKS).filter(|&index| self.chunk(index).is_some());
        made.flat_map(|index| index * CHUNK..(index + 1) * CHUNK).map(|fd| fd as RawFd)
    }

    #[inline]
    fn chunk(&self, index: usize) -> Option<&[T; CHUNK]> {
        // ORDERING: Acquire pairs with the exchange in `get_slow`, and shows us the new entries.
        // SAFETY: the pointer is null or to a whole chunk, which is never freed.
        unsafe { self.0.get(index)?.load(Acquire).as_ref() }
    }

    #[cold]
    fn get_slow(&self, fd: RawFd) -> Option<&T> {
        let (place, bytes) = (self.0.get(fd as usize / CHUNK)?, size_of::<[T; CHUNK]>());
        let chunk = sys::map(bytes).ok()? as *mut T;
        // SAFETY: the mapping is ours alone until the exchange, and has room for a chunk at a page's alignment.
        unsafe {
            (0..CHUNK).for_each(|index| chunk.add(index).write(T::default()));
            if place.compare_exchange(ptr::null_mut(), chunk.cast(), AcqRel, Acquire).is_err() {
                sys::unmap(chunk as usize, bytes);
            }
        }
        self.find(fd)
    }
}
