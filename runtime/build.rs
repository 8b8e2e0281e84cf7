//! Sets `cfg(setpark_tsan)`, since `cfg(sanitize)` is unstable. Cargo also needs a build script to honour `links`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let sanitizers = std::env::var("CARGO_CFG_SANITIZE").unwrap_or_default();
    if sanitizers.split(',').any(|sanitizer| sanitizer == "thread") {
        println!("cargo::rustc-cfg=setpark_tsan");
    }
}
