//! A channel's messages. Nothing here allocates or frees under the guard: segments come and go through the caller.
//!
//! Invariant: only a sole segment can be empty.

use std::collections::{LinkedList, VecDeque};
use std::mem;

/// The bytes of messages in an unbounded channel's first segment, and in its largest.
const FIRST_SEGMENT: usize = 128;
const LARGEST_SEGMENT: usize = 16 << 10;

/// Rings of messages, the oldest first. A bounded channel has one ring for good.
pub struct Buffer<T> {
    /// Apart from the rest, so that a channel whose receiver keeps up follows no pointer.
    oldest: VecDeque<T>,
    later: LinkedList<VecDeque<T>>,
}

/// A ring on its way into a buffer, or out of one.
pub struct Segment<T>(LinkedList<VecDeque<T>>);

impl<T> Segment<T> {
    /// An empty segment to follow one that holds `previous` messages.
    pub fn after(previous: usize) -> Self {
        let messages = |bytes: usize| (bytes / size_of::<T>().max(1)).max(1);
        Self([VecDeque::with_capacity((2 * previous).clamp(messages(FIRST_SEGMENT), messages(LARGEST_SEGMENT)))].into())
    }
}

impl<T> Buffer<T> {
    /// # Panics
    /// If there is no memory for so many.
    #[track_caller]
    pub fn with_capacity(messages: usize) -> Self {
        let mut oldest = VecDeque::new();
        if let Err(error) = oldest.try_reserve_exact(messages) {
            panic!("a sync_channel cannot hold {messages} messages ({error}); give a smaller bound, or use channel");
        }
        Self { oldest, later: LinkedList::new() }
    }

    /// How many messages a buffer of one ring holds.
    #[inline]
    pub fn len_of_ring(&self) -> usize {
        self.oldest.len()
    }

    /// Gives the message back, with the size of the newest ring, if that is full.
    #[inline]
    pub fn push(&mut self, message: T) -> Result<(), (T, usize)> {
        let newest = self.later.back_mut().unwrap_or(&mut self.oldest);
        if newest.len() == newest.capacity() {
            return Err((message, newest.len()));
        }
        newest.push_back(message);
        Ok(())
    }

    /// Puts `message` in `segment`, and adds that. Returns what the caller is to free.
    pub fn push_in(&mut self, mut segment: Segment<T>, message: T) -> Option<Segment<T>> {
        // Another sender may have made room since the caller looked.
        let Err((message, _)) = self.push(message) else { return Some(segment) };
        segment.0.iter_mut().zip([message]).for_each(|(ring, message)| ring.push_back(message));
        self.later.append(&mut segment.0);
        self.replace_oldest()
    }

    /// The oldest message, and perhaps a segment for the caller to free.
    #[inline]
    pub fn pop(&mut self) -> Option<(T, Option<Segment<T>>)> {
        Some((self.oldest.pop_front()?, self.replace_oldest()))
    }

    #[inline]
    fn replace_oldest(&mut self) -> Option<Segment<T>> {
        if !self.oldest.is_empty() {
            return None;
        }
        mem::swap(&mut self.oldest, self.later.front_mut()?);
        let rest = self.later.split_off(1);
        Some(Segment(mem::replace(&mut self.later, rest)))
    }
}
