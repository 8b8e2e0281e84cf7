//! An intrusive doubly linked list: the scheduler and code under a guard lock may not allocate.
//!
//! Invariant: a listed node is alive and unmoved, is in one list, and has its links touched only through that list.

use crate::sys::Cell;
use std::ptr::NonNull;

/// The part of a node that its list owns.
pub struct Links<T> {
    previous: Cell<Option<NonNull<T>>>,
    next: Cell<Option<NonNull<T>>>,
}

impl<T> Default for Links<T> {
    fn default() -> Self {
        Self { previous: Cell::new(None), next: Cell::new(None) }
    }
}

/// A type that can be listed.
pub trait Node: Sized {
    fn links(&self) -> &Links<Self>;
}

pub struct List<T> {
    front: Option<NonNull<T>>,
    back: Option<NonNull<T>>,
}

// SAFETY: by the invariant the links go wherever the list goes. Each node type says how it shares its other fields.
unsafe impl<T> Send for List<T> {}

impl<T: Node> List<T> {
    pub const fn new() -> Self {
        Self { front: None, back: None }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.front.is_none()
    }

    #[inline]
    pub fn front(&self) -> Option<NonNull<T>> {
        self.front
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.walk(self.front, |links| links.next.get())
    }

    #[inline]
    pub fn iter_back(&self) -> impl Iterator<Item = &T> {
        self.walk(self.back, |links| links.previous.get())
    }

    #[inline]
    fn walk(
        &self,
        mut cursor: Option<NonNull<T>>,
        step: impl Fn(&Links<T>) -> Option<NonNull<T>>,
    ) -> impl Iterator<Item = &T> {
        std::iter::from_fn(move || {
            // SAFETY: listed nodes are alive, and the borrow of `self` keeps them listed.
            let node = unsafe { cursor?.as_ref() };
            cursor = step(node.links());
            Some(node)
        })
    }

    /// The node behind `node`.
    ///
    /// # Safety
    /// `node` is in this list.
    #[inline]
    pub unsafe fn after(&self, node: NonNull<T>) -> Option<NonNull<T>> {
        // SAFETY: listed nodes are alive.
        unsafe { node.as_ref() }.links().next.get()
    }

    /// Puts `node` behind `previous`, or at the front if that is `None`.
    ///
    /// # Safety
    /// `previous` is in this list. `node` is in none, and stays alive and unmoved until it is removed.
    #[inline]
    pub unsafe fn insert(&mut self, previous: Option<NonNull<T>>, node: &T) {
        let this = Some(NonNull::from(node));
        let next = match previous {
            // SAFETY: listed nodes are alive.
            Some(previous) => unsafe { previous.as_ref() }.links().next.replace(this),
            None => std::mem::replace(&mut self.front, this),
        };
        match next {
            // SAFETY: listed nodes are alive.
            Some(next) => unsafe { next.as_ref() }.links().previous.set(this),
            None => self.back = this,
        }
        node.links().previous.set(previous);
        node.links().next.set(next);
    }

    /// # Safety
    /// As for `insert`.
    #[inline]
    pub unsafe fn push_back(&mut self, node: &T) {
        // SAFETY: `back` is in this list; the caller vouches for `node`.
        unsafe { self.insert(self.back, node) }
    }

    /// # Safety
    /// As for `insert`.
    #[inline]
    pub unsafe fn push_front(&mut self, node: &T) {
        // SAFETY: the caller vouches for `node`.
        unsafe { self.insert(None, node) }
    }

    /// # Safety
    /// `node` is in this list.
    #[inline]
    pub unsafe fn remove(&mut self, node: &T) {
        let (previous, next) = (node.links().previous.get(), node.links().next.get());
        match previous {
            // SAFETY: the neighbours of a listed node are listed, so alive.
            Some(previous) => unsafe { previous.as_ref() }.links().next.set(next),
            None => self.front = next,
        }
        match next {
            // SAFETY: as above.
            Some(next) => unsafe { next.as_ref() }.links().previous.set(previous),
            None => self.back = previous,
        }
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<NonNull<T>> {
        let front = self.front?;
        // SAFETY: the front node is in this list, so alive.
        unsafe { self.remove(front.as_ref()) };
        Some(front)
    }
}

/// The sole right to put a task in a list. Whoever makes a thread, stops it, ends its wait or unlists it has this.
#[must_use = "a thread that is not queued never runs"]
pub struct Unlisted<T: 'static>(&'static T);

impl<T> Unlisted<T> {
    /// # Safety
    /// The task is in no list, its thread is not running, and nobody else will list or run it.
    #[inline(always)]
    pub unsafe fn new(task: &'static T) -> Self {
        Self(task)
    }

    #[inline(always)]
    pub fn get(&self) -> &'static T {
        self.0
    }
}

/// A list of nodes that are never freed, as tasks are. Their `Unlisted` tokens make it safe to use.
pub struct SafeList<T>(List<T>);

impl<T: Node> SafeList<T> {
    pub const fn new() -> Self {
        Self(List::new())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }

    #[inline]
    pub fn push_back(&mut self, thread: Unlisted<T>) {
        // SAFETY: the task is in no list, and is never freed.
        unsafe { self.0.push_back(thread.0) }
    }

    #[inline]
    pub fn push_front(&mut self, thread: Unlisted<T>) {
        // SAFETY: as in `push_back`.
        unsafe { self.0.push_front(thread.0) }
    }

    /// # Safety
    /// The thread is in this list.
    #[inline]
    pub unsafe fn remove(&mut self, thread: &'static T) -> Unlisted<T> {
        // SAFETY: as the caller promised.
        unsafe { self.0.remove(thread) };
        Unlisted(thread)
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<Unlisted<T>> {
        // SAFETY: only lasting tasks are pushed.
        self.0.pop_front().map(|thread| Unlisted(unsafe { thread.as_ref() }))
    }
}

impl<T: Node + 'static> Iterator for SafeList<T> {
    type Item = Unlisted<T>;

    /// Empties the list from the front.
    #[inline]
    fn next(&mut self) -> Option<Unlisted<T>> {
        self.pop_front()
    }
}
