//! Says which engine is built, and sets `cfg(setpark_tsan)`, since `cfg(sanitize)` is unstable.
//!
//! | `cfg`      | Where                                           | Threads                             |
//! |------------|-------------------------------------------------|-------------------------------------|
//! | `green`    | x86-64 and aarch64 Linux, with a dynamic glibc  | green, or OS threads as a fallback  |
//! | `portable` | any other target                                | OS threads                          |
//! | neither    | under loom                                      | loom's                              |
//!
//! The build scripts of crates that depend on this one get the word in `DEP_SETPARK_ENGINE`.

use std::env;

/// Whether the target's `cfg` of this name has that value.
fn is(name: &str, value: &str) -> bool {
    env::var(format!("CARGO_CFG_{name}")).is_ok_and(|values| values.split(',').any(|one| one == value))
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let has_arch = (is("TARGET_ARCH", "x86_64") || is("TARGET_ARCH", "aarch64"))
        && is("TARGET_POINTER_WIDTH", "64")
        && is("TARGET_ENDIAN", "little");
    let has_glibc = is("TARGET_OS", "linux") && is("TARGET_ENV", "gnu") && !is("TARGET_FEATURE", "crt-static");
    if env::var_os("CARGO_CFG_LOOM").is_none() {
        let engine = if has_arch && has_glibc { "green" } else { "portable" };
        println!("cargo::rustc-cfg={engine}");
        println!("cargo::metadata=engine={engine}");
    }
    if is("SANITIZE", "thread") {
        println!("cargo::rustc-cfg=setpark_tsan");
    }
}
