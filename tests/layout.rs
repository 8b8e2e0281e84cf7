//! The rules of the source's layout, which `docs/architecture.md` explains.
//!
//! Each rule is a function from source files to a list of faults. The tests here apply the rules to the workspace, and
//! those in `made_up` show that each rule finds what it should.

mod layout {
    pub mod imports;
    pub mod made_up;
    pub mod names;
    pub mod words;
}

use layout::{imports, words};
use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, process::Command};

/// The text of each file, by its path from the workspace's root.
type Sources = BTreeMap<String, String>;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const RUNTIME: &str = "runtime/src/";

/// The Rust files in the `src` folder of each library crate of the workspace.
fn workspace() -> Sources {
    let mut cargo = Command::new(env!("CARGO"));
    let output = cargo.args(["metadata", "--no-deps", "--format-version=1"]).current_dir(ROOT).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let mut sources = Sources::new();
    for package in metadata["packages"].as_array().unwrap() {
        let folder = Path::new(package["manifest_path"].as_str().unwrap()).with_file_name("src");
        if folder.join("lib.rs").exists() {
            read_folder(&folder, &mut sources);
        }
    }
    assert!(sources.contains_key(&format!("{RUNTIME}lib.rs")), "the runtime's source was not found");
    sources
}

fn read_folder(folder: &Path, sources: &mut Sources) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            read_folder(&path, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let name = path.strip_prefix(ROOT).unwrap().to_str().unwrap().replace('\\', "/");
            sources.insert(name, fs::read_to_string(path).unwrap());
        }
    }
}

fn tokens_of(file: &str, text: &str) -> proc_macro2::TokenStream {
    text.parse().unwrap_or_else(|error| panic!("{file} is not Rust: {error}"))
}

#[track_caller]
fn assert_kept(rule: fn(&Sources) -> Vec<String>) {
    let faults = rule(&workspace());
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn every_file_is_in_a_layer() {
    assert_kept(imports::outside_the_layers);
}

#[test]
fn imports_point_down_the_layers() {
    assert_kept(imports::upward);
}

#[test]
fn no_folders_files_import_each_other_in_a_circle() {
    assert_kept(imports::circles);
}

#[test]
fn policy_is_pure() {
    assert_kept(words::impure_policy);
}

#[test]
fn assembly_and_raw_system_calls_stay_in_sys() {
    assert_kept(words::machine_code_outside_sys);
}

#[test]
fn few_platform_switches_are_outside_sys() {
    assert_kept(words::too_many_switches);
}
