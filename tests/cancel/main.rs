//! Deadlines and tokens: which waits they end, what they report, and that nothing is lost.

#[path = "../support/mod.rs"]
mod support;

mod groups;
mod scopes;
mod tokens;
mod waits;

use setpark::cancel::{self, Cancelled, Token};
use std::time::Duration;
use support::{MS, everywhere, within_deadline};

const HOUR: Duration = Duration::from_secs(3600);

/// Runs `f` in a green thread of each kind of runtime, and then in an OS thread.
fn on_any_thread(f: impl Fn() + Sync) {
    everywhere(|_| f());
    within_deadline("on an OS thread", f);
}

fn sleep_for_ever() -> Result<(), Cancelled> {
    cancel::sleep(Duration::MAX)
}

/// Calls `f` once for each way in which a scope is cancelled, and checks that each time the scope ended a wait.
fn cancelled_in_every_way(f: impl Fn()) {
    assert_eq!(cancel::timeout(Duration::ZERO, &f), Err(Cancelled));
    assert_eq!(cancel::timeout(2 * MS, &f), Err(Cancelled));
    let token = Token::new();
    std::thread::scope(|scope| {
        scope.spawn(|| (std::thread::sleep(2 * MS), token.cancel()));
        assert_eq!(token.run(&f), Err(Cancelled));
    });
    assert_eq!(token.run(&f), Err(Cancelled));
}
