//! Keeping spawners from promising more stacks than memory can hold.
//!
//! A spawn takes no page, and is some thirty times faster than a cold start. So a spawner can be millions of threads
//! ahead while memory still looks free, and none of those spawns can be undone. When this *backlog* might not fit, the
//! spawner waits for it to start, and then looks again.
//!
//! Rejected: refusing at once. Most bursts are of short threads, which reuse a few stacks.

use crate::policy::tuning::{BACKLOG_PAUSE, BACKLOG_STALL_LIMIT, CHUNKS_PER_LOOK, LIKELY_THREAD_BYTES};
use crate::sys::arch::page_size;
use crate::sys::chunk::MAX_SLOTS;
use crate::sys::{Instant, Platform, Room};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{io, time::Duration};

/// ORDERING: Relaxed, as the count guards no data.
static CREDIT: AtomicUsize = AtomicUsize::new(0);

/// Waits until there is memory for another chunk's threads. False if the chunk is no longer needed.
///
/// `backlog` counts the cold slots that are promised, or gives `None` once a slot is free.
pub fn admit_chunk(backlog: impl Fn() -> Option<usize>, sleep: impl Fn(Duration)) -> io::Result<bool> {
    if CREDIT.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(1)).is_ok() {
        return Ok(true);
    }
    // The pages of a block, and one of page tables.
    let least_bytes = Platform::get().glibc.block_size().next_multiple_of(page_size()) + page_size();
    let (mut fewest, mut give_up) = (usize::MAX, Instant::NEVER);
    loop {
        let Some(threads) = backlog().map(|backlog| backlog + MAX_SLOTS) else { return Ok(false) };
        let Some(room) = Room::measure() else { return Ok(true) };
        if threads < fewest {
            (fewest, give_up) = (threads, Instant::after(BACKLOG_STALL_LIMIT));
        }
        if threads * LIKELY_THREAD_BYTES <= room.bytes || threads == MAX_SLOTS || give_up.has_passed() {
            let left = room.bytes.checked_sub(threads * least_bytes).ok_or_else(|| exhausted(room))?;
            CREDIT.store(CHUNKS_PER_LOOK.min(left / (MAX_SLOTS * LIKELY_THREAD_BYTES)), Relaxed);
            return Ok(true);
        }
        sleep(BACKLOG_PAUSE);
    }
}

fn exhausted(Room { limit, .. }: Room) -> io::Error {
    let message = format!("no room for another thread's stack within {limit}; let some threads end first");
    io::Error::new(io::ErrorKind::OutOfMemory, message)
}
