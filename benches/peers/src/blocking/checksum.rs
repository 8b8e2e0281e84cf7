//! The `checksum` example's own pipeline, on whichever threads `rt` supplies.

#[path = "../../../../examples/checksum/pipeline.rs"]
mod pipeline;

use crate::rt::{run, sync, thread};
use std::{env, path::PathBuf, time::Instant};

pub fn measure() {
    let folder = PathBuf::from(env::args_os().nth(2).expect("this workload needs a folder"));
    let pass = || {
        let t = Instant::now();
        // The example's defaults.
        let entries = run(|| pipeline::Pipeline::new(32, 16).run(&folder)).unwrap();
        (t.elapsed(), entries.into_iter().map(|(path, hash)| (path, hash.unwrap())).collect::<Vec<_>>())
    };
    // The first fills the page cache.
    let ((_, first), (took, second)) = (pass(), pass());
    assert!(!first.is_empty() && first == second);
    peers::report("checksum", took.as_secs_f64() * 1e3);
}
