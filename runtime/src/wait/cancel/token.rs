//! Tokens: one thread says "stop", and whoever listens hears of it.
//!
//! Invariant: `cancel` sets the flag before it takes the lock over the listeners, and a listener looks at the flag
//! under that lock as it joins. So either the listener sees the flag, or `cancel` finds the listener.
//!
//! A listener's wait is ended only under the lock, and its thread takes the lock to leave. So the wait, which may be on
//! that thread's stack, outlives every use. A waker or a child is moved out under the lock, and used after it.

use crate::policy::Cause;
use crate::sched;
use crate::sys::Cell;
use crate::sys::atomic::AtomicBool;
use crate::sys::atomic::Ordering::{Acquire, Release};
use crate::sys::sanitizer::Revealed;
use crate::task::list::{Links, List, Node};
use crate::task::{Masked, Rank, SpinLock, Wait};
use std::collections::LinkedList;
use std::panic::{AssertUnwindSafe, RefUnwindSafe, UnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock, Weak};
use std::{fmt, iter, task::Waker};

/// A switch that cancels every stretch of code that [runs](Self::run) under it. Its clones are the same switch.
///
/// ```
/// use setpark::cancel::{self, Cancelled, Token};
/// use std::time::Duration;
///
/// let stop = Token::new();
/// setpark::thread::scope(|scope| {
///     let sleeper = scope.spawn(|| stop.run(|| cancel::sleep(Duration::MAX)));
///     stop.cancel();
///     assert_eq!(sleeper.join().unwrap(), Err(Cancelled));
/// });
/// ```
#[derive(Clone)]
pub struct Token(Arc<Shared>);

impl UnwindSafe for Token {}
impl RefUnwindSafe for Token {}

struct Shared {
    cancelled: AtomicBool,
    audience: SpinLock<Audience>,
    /// A child keeps its parent alive, so that a grandparent can still reach it.
    parent: OnceLock<Subscription>,
}

/// A linked list, because a node can be allocated before the lock is taken.
type Callbacks = LinkedList<Box<dyn FnOnce() + Send>>;

struct Audience {
    listeners: List<Listener>,
    callbacks: Callbacks,
}

struct Listener {
    links: Links<Listener>,
    /// Present exactly while the listener is in a token's list. Under that token's lock.
    action: Cell<Option<Action>>,
}

// SAFETY: both fields are used only under the token's lock, and any thread may carry out an action.
unsafe impl Send for Listener {}
// SAFETY: as above.
unsafe impl Sync for Listener {}

impl Listener {
    fn new() -> Self {
        Self { links: Links::default(), action: Cell::new(None) }
    }
}

impl Node for Listener {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// What a cancellation does for a listener.
enum Action {
    EndWait(*const Wait),
    Wake(Waker),
    Cancel(Weak<Shared>),
}

impl Token {
    /// A token that has not been cancelled.
    #[must_use]
    pub fn new() -> Self {
        let audience = SpinLock::new(Rank::Scheduler, Audience { listeners: List::new(), callbacks: Callbacks::new() });
        Self(Arc::new(Shared { cancelled: AtomicBool::new(false), audience, parent: OnceLock::new() }))
    }

    /// A token that is cancelled when this one is. Cancelling the child leaves this one as it is.
    #[must_use]
    pub fn child(&self) -> Self {
        let child = Self::new();
        child.0.parent.get_or_init(|| child.follow(self));
        child
    }

    /// Whether this token, or one that it descends from, has been cancelled. Once true it stays true.
    #[must_use]
    pub fn is_cancelled(&self) -> bool {
        // The ancestors count too, because a cancellation takes a moment to travel down.
        let mut lineage = iter::successors(Some(self), |token| token.0.parent.get().map(|parent| &parent.token));
        lineage.any(Self::has_flag)
    }

    fn with_audience<R>(&self, masked: &Masked, f: impl FnOnce(&mut Audience) -> R) -> R {
        let _revealed = Revealed::new();
        self.0.audience.with(masked, f)
    }

    fn has_flag(&self) -> bool {
        let _revealed = Revealed::new();
        // ORDERING: Acquire pairs with the Release in `cancel`, and shows us what the canceller did before.
        self.0.cancelled.load(Acquire)
    }

    /// Cancels this token and its descendants, ends the waits under them, and then calls their callbacks.
    ///
    /// It does not wait for the cancelled code to return. It may allocate, so a signal handler must not call it.
    ///
    /// # Panics
    /// With the first panic of a callback, once all the callbacks have been called.
    pub fn cancel(&self) {
        let (mut pending, mut callbacks) = (vec![self.clone()], Callbacks::new());
        while let Some(token) = pending.pop() {
            // ORDERING: see `has_flag`.
            token.0.cancelled.store(true, Release);
            while let Some(action) = token.take_listener() {
                match action {
                    Action::EndWait(_) => {}
                    Action::Wake(waker) => waker.wake(),
                    Action::Cancel(child) => pending.extend(child.upgrade().map(Self)),
                }
            }
            token.with_audience(&Masked::new(), |audience| callbacks.append(&mut audience.callbacks));
        }
        let results = callbacks.into_iter().map(|callback| catch_unwind(AssertUnwindSafe(callback)));
        results.fold(Ok(()), Result::and).unwrap_or_else(|panic| resume_unwind(panic));
    }

    /// Takes the first listener out of the list and returns its action. If that is to end a wait, it has been done.
    fn take_listener(&self) -> Option<Action> {
        let masked = Masked::new();
        let (action, wakeup) = self.with_audience(&masked, |audience| {
            // SAFETY: a listener and its wait stay until their thread has had this lock.
            unsafe {
                let action = audience.listeners.pop_front()?.as_ref().action.take()?;
                let wakeup = if let Action::EndWait(wait) = action { Wait::cancel(wait) } else { None };
                Some((action, wakeup))
            }
        })?;
        wakeup.into_iter().for_each(|wakeup| sched::deliver(&masked, wakeup, Cause::Notified));
        Some(action)
    }

    /// Has the thread that cancels this token call `callback`. If it has been cancelled already, the caller does so
    /// now.
    ///
    /// A callback is kept for as long as the token. To keep one for a shorter time, give it to a
    /// [`child`](Self::child): when the last clone of a token is dropped, its callbacks are dropped without being
    /// called.
    pub fn on_cancel(&self, callback: impl FnOnce() + Send + 'static) {
        let mut new = Callbacks::from([Box::new(callback) as _]);
        self.with_audience(&Masked::new(), |audience| {
            if !self.has_flag() {
                audience.callbacks.append(&mut new);
            }
        });
        new.into_iter().for_each(|too_late| too_late());
    }

    /// Has this token cancelled when `leader` is, for as long as the result lives.
    pub(super) fn follow(&self, leader: &Self) -> Subscription {
        leader.subscribe(Action::Cancel(Arc::downgrade(&self.0)), || self.cancel())
    }

    /// Has `waker` woken when this token is cancelled, for as long as the result lives.
    pub(super) fn wake_on_cancel(&self, waker: Waker) -> Subscription {
        self.subscribe(Action::Wake(waker.clone()), || waker.wake())
    }

    fn subscribe(&self, action: Action, if_cancelled: impl FnOnce()) -> Subscription {
        let subscription = Subscription { token: self.clone(), listener: Arc::new(Listener::new()) };
        // SAFETY: the listener is new, and the subscription keeps it until it has removed it.
        let refused = unsafe { self.add(&Masked::new(), &subscription.listener, action) };
        if refused.is_some() {
            if_cancelled();
        }
        subscription
    }

    /// Calls `block`, during which a cancellation of this token ends `wait`.
    ///
    /// # Safety
    /// `block` does not unwind.
    pub(super) unsafe fn watch<R>(&self, masked: &mut Masked, wait: &Wait, block: impl FnOnce(&mut Masked) -> R) -> R {
        let listener = Listener::new();
        // SAFETY: the listener is new, and it and the wait stay until it has been removed below.
        if unsafe { self.add(masked, &listener, Action::EndWait(wait)) }.is_some() {
            wait.cancel_own();
        }
        let result = block(masked);
        self.remove(masked, &listener);
        result
    }

    /// Adds a listener, or gives its action back if the token has been cancelled.
    ///
    /// # Safety
    /// `listener` is in no list. It and any wait in `action` stay where they are until `remove` has returned.
    unsafe fn add(&self, masked: &Masked, listener: &Listener, action: Action) -> Option<Action> {
        self.with_audience(masked, |audience| {
            if self.has_flag() {
                return Some(action);
            }
            // SAFETY: as the caller promised.
            unsafe { audience.listeners.push_back(listener) };
            listener.action.replace(Some(action))
        })
    }

    /// Takes out a listener that was given to this token's `add`, unless `cancel` has done so.
    fn remove(&self, masked: &Masked, listener: &Listener) -> Option<Action> {
        self.with_audience(masked, |audience| {
            // SAFETY: a listener that has an action is in the list.
            listener.action.take().inspect(|_| unsafe { audience.listeners.remove(listener) })
        })
    }
}

impl Default for Token {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("is_cancelled", &self.is_cancelled()).finish()
    }
}

impl Drop for Shared {
    /// Frees the ancestors in a loop. A long line of them would overflow the stack if each dropped the next.
    fn drop(&mut self) {
        let mut next = self.parent.take();
        while let Some(parent) = next.map(|subscription| subscription.token.0.clone()) {
            next = Arc::into_inner(parent).and_then(|mut last_holder| last_holder.parent.take());
        }
    }
}

/// Keeps a listener in a token's list.
#[must_use = "nothing is heard once this is dropped"]
pub struct Subscription {
    token: Token,
    listener: Arc<Listener>,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let _unused_action = self.token.remove(&Masked::new(), &self.listener);
    }
}
