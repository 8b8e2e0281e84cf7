//! Cancellation: a deadline or a token ends the waits of a stretch of code. `docs/cancellation.md` has the rules.
//!
//! A cancellable wait takes these steps:
//! 1. It arms a `Wait`, shares it with its wakers, and calls `block` where another wait would call `sched::block`.
//! 2. `block` shortens the deadline to that of the scope, and listens to the scope's token while the thread sleeps.
//! 3. If the outcome is `Cancelled`, the thread withdraws from its wakers. If one of them came first, the wait
//!    succeeds.
//! 4. Otherwise it calls `interrupt`, which is what makes `timeout` or `Token::run` return an error, and fails.
//!
//! A wait queue does all four for a `Request` that is `cancellable`.

mod error;
mod scope;
mod token;

pub use error::{Cancelled, is_cancellation};
pub use scope::{ScopeRef, block, has_token, interrupt, is_active, limit, sleep_until, subscribe, until_woken};
pub use scope::{check, deadline, shield, sleep, timeout};
pub use token::{Subscription, Token};
