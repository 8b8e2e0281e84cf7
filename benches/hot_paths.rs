//! Hot paths.

fn main() {
    divan::main();
}
