//! Sets `cfg(green)` or `cfg(portable)`, as the runtime's build script has decided.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if let Ok(engine) = std::env::var("DEP_SETPARK_ENGINE") {
        println!("cargo::rustc-cfg={engine}");
    }
}
