//! The `million` example.

use crate::support::*;

#[test]
fn the_million_example_prints_the_bytes_of_a_thread() {
    let output = text(&success_of(example("million").args(["--threads", "5000", "--linger", "0"])).stdout);
    let bytes = output.lines().find_map(|line| line.strip_suffix(" bytes a thread")?.rsplit(' ').next()?.parse().ok());
    assert!(bytes.is_some_and(|bytes: usize| (8192..32_768).contains(&bytes)), "{output}");
    assert!(output.contains("joined 5000 threads"), "{output}");
}
