//! Spawns that fail.

use crate::support::*;
use setpark::thread;
use std::sync::Arc;

#[test]
fn a_spawn_that_panics_over_its_name_drops_the_closure() {
    let shared = Arc::new(());
    let captured = Arc::clone(&shared);
    let message = panic_of(|| thread::Builder::new().name("a\0b".into()).spawn(move || drop(captured)));
    assert!(message.contains("null bytes"), "{message}");
    assert_eq!(Arc::strong_count(&shared), 1);
}

#[test]
fn the_default_stack_follows_rust_min_stack() {
    let mut child = crate::support::child_test(|| {
        let on_stack = setpark::run(|| std::hint::black_box(&[std::hint::black_box(1u8); 8 << 20]).len());
        assert_eq!(on_stack, 8 << 20);
    });
    crate::support::success_of(child.env("RUST_MIN_STACK", (32 << 20).to_string()));
}
