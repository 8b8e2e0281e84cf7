//! Sets `cfg(green)` where green threads are built, and `cfg(setpark_tsan)`, since `cfg(sanitize)` is unstable.
//!
//! Cargo also needs a build script to honour `links`.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var_os("CARGO_CFG_LOOM").is_none() {
        println!("cargo::rustc-cfg=green");
    }
    let sanitizers = env::var("CARGO_CFG_SANITIZE").unwrap_or_default();
    if sanitizers.split(',').any(|sanitizer| sanitizer == "thread") {
        println!("cargo::rustc-cfg=setpark_tsan");
    }
}
