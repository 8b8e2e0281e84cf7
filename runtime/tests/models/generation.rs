//! A routed call that tries again, against the close of its descriptor.

use crate::sched::modelled::check;
use loom::{cell::Cell, thread};
use shipped::Generations;
use std::rc::Rc;

#[path = "../../src/routing/descriptors/generation.rs"]
mod shipped;

#[test]
fn a_try_never_meets_the_next_file_with_its_number() {
    check(4, || {
        let number = Rc::new((Generations::default(), Cell::new("old")));
        let (generation, closed) = (number.0.current(), number.clone());
        let closer = thread::spawn(move || {
            closed.0.end(|| (thread::yield_now(), true).1);
            closed.1.set("new");
        });
        assert_ne!(number.0.during(generation, || number.1.get()), Some("new"));
        closer.join().unwrap();
    });
}
