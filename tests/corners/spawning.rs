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
