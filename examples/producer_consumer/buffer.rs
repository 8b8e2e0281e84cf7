//! The two textbook bounded buffers.

use setpark::sync::{Condvar, Mutex, Semaphore};
use std::collections::{TryReserveError, VecDeque};

pub trait Buffer<T>: Sync {
    /// Adds an item at the back, waiting while the buffer is full.
    fn put(&self, item: T);
    /// Removes the item at the front, waiting while the buffer is empty.
    fn take(&self) -> T;
}

fn slots<T>(capacity: usize) -> Result<Mutex<VecDeque<T>>, TryReserveError> {
    let mut slots = VecDeque::new();
    slots.try_reserve_exact(capacity)?;
    Ok(Mutex::new(slots))
}

/// Each side has its own condition variable. With only one, a consumer could wake another consumer in place of the
/// producer that both are waiting for, and all would sleep for ever.
pub struct WithCondvars<T> {
    items: Mutex<VecDeque<T>>,
    capacity: usize,
    not_full: Condvar,
    not_empty: Condvar,
}

impl<T> WithCondvars<T> {
    pub fn new(capacity: usize) -> Result<Self, TryReserveError> {
        Ok(Self { items: slots(capacity)?, capacity, not_full: Condvar::new(), not_empty: Condvar::new() })
    }
}

impl<T: Send> Buffer<T> for WithCondvars<T> {
    fn put(&self, item: T) {
        let mut items = self.items.lock().unwrap();
        // A loop, not an `if`: another producer may fill the slot between our wake-up and our turn at the mutex.
        while items.len() == self.capacity {
            items = self.not_full.wait(items).unwrap();
        }
        items.push_back(item);
        drop(items);
        self.not_empty.notify_one();
    }

    fn take(&self) -> T {
        let mut items = self.items.lock().unwrap();
        while items.is_empty() {
            items = self.not_empty.wait(items).unwrap();
        }
        let item = items.pop_front().unwrap();
        drop(items);
        self.not_full.notify_one();
        item
    }
}

/// One semaphore counts the empty slots and one the full. A thread waits for its slot *before* it locks the mutex:
/// asleep with the mutex, it would keep out the very thread that could wake it.
pub struct WithSemaphores<T> {
    items: Mutex<VecDeque<T>>,
    empty: Semaphore,
    full: Semaphore,
}

impl<T> WithSemaphores<T> {
    pub fn new(capacity: usize) -> Result<Self, TryReserveError> {
        Ok(Self { items: slots(capacity)?, empty: Semaphore::new(capacity), full: Semaphore::new(0) })
    }
}

impl<T: Send> Buffer<T> for WithSemaphores<T> {
    fn put(&self, item: T) {
        self.empty.wait();
        self.items.lock().unwrap().push_back(item);
        self.full.post();
    }

    fn take(&self) -> T {
        self.full.wait();
        let item = self.items.lock().unwrap().pop_front().expect("each permit of `full` stands for an item");
        self.empty.post();
        item
    }
}
