//! Raising and catching panics, and checking messages.

use std::panic::{self, AssertUnwindSafe, catch_unwind};
use std::{any::Any, cell::Cell, sync::Once, thread};

/// The text of a panic.
pub fn message_of(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    text.expect("the panic carries text").into()
}

/// The text of the panic that `f` must raise.
#[track_caller]
pub fn panic_of<T>(f: impl FnOnce() -> T) -> String {
    message_of(&*quietly(f).err().expect("it should have panicked"))
}

/// Catches a panic of `f` without printing it: the output of a thread in `with_runtime` is not captured.
pub fn quietly<T>(f: impl FnOnce() -> T) -> thread::Result<T> {
    thread_local!(static EXPECTED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !EXPECTED.get() {
                usual(panic);
            }
        }));
    });
    let outer = EXPECTED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(f));
    EXPECTED.set(outer);
    outcome
}

/// Panics with "on purpose", and prints nothing.
pub fn fail() {
    panic::resume_unwind(Box::new("on purpose"))
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    words.iter().for_each(|word| assert!(text.contains(word), "{word:?} is missing from {text:?}"));
}
