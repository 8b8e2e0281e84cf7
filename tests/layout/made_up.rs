//! Each rule on small made-up sources: it finds the faults that it should, names their files, and allows the rest.

use super::imports::{circles, outside_the_layers, upward};
use super::words::{MAX_SWITCHES, impure_policy, machine_code_outside_sys, too_many_switches};
use crate::{RUNTIME, Sources};

type Rule = fn(&Sources) -> Vec<String>;

/// The faults in a runtime of these files. It also has an empty `lib.rs`, and an empty `mod.rs` in each folder.
fn faults(rule: Rule, files: &[(&str, &str)]) -> Vec<String> {
    let mut sources = Sources::from([(format!("{RUNTIME}lib.rs"), String::new())]);
    for (file, text) in files {
        for (end, _) in file.match_indices('/') {
            sources.entry(format!("{RUNTIME}{}/mod.rs", &file[..end])).or_default();
        }
        sources.insert(format!("{RUNTIME}{file}"), text.to_string());
    }
    rule(&sources)
}

#[track_caller]
fn assert_allowed(rule: Rule, files: &[(&str, &str)]) {
    assert_eq!(faults(rule, files), [""; 0], "in {files:?}");
}

#[track_caller]
fn assert_found(rule: Rule, files: &[(&str, &str)], named: &[&str]) {
    let faults = faults(rule, files).join("\n");
    assert!(named.iter().all(|file| faults.contains(file)), "{named:?} are not all in {faults:?}, for {files:?}");
}

#[test]
fn a_loose_file_or_an_unknown_folder_is_found() {
    assert_allowed(outside_the_layers, &[("internal.rs", ""), ("sim/seed.rs", ""), ("sys/linux/fork.rs", "")]);
    assert_found(outside_the_layers, &[("park.rs", "")], &["park.rs"]);
    assert_found(outside_the_layers, &[("misc/park.rs", "")], &["misc/park.rs"]);
}

#[test]
fn an_upward_path_is_found_however_it_is_written() {
    for text in [
        "use crate::sched::cpu::Cpu;",
        "use crate::{sys, sched::{self as up}};",
        "pub use super::super::sched::cpu::*;",
        "mod inner { use super::super::super::sched; }",
        "fn f() { crate::sched::cpu::wake::<u8>() }",
        "fn f() { for _ in 0..crate::sched::cpu::COUNT {} }",
        "fn f() { assert!(crate::sched::cpu::idle()) }",
        "macro_rules! m { () => { $crate::sched::cpu::wake() } }",
        "cfg_if! { if #[cfg(green)] { use crate::sched; } }",
        "#[cfg(not(test))] mod real { use crate::sched; }",
        "#[cfg(any(test, loom))] mod real { use crate::sched; }",
        "use crate::Cpu;",
        "fn f() { crate::exported!() }",
    ] {
        let sched = ("sched/cpu.rs", "pub struct Cpu; #[macro_export] macro_rules! exported { () => {} }");
        let files = [("lib.rs", "pub use sched::cpu::Cpu;"), sched, ("task/id.rs", text)];
        assert_found(upward, &files, &["task/id.rs", "sched/"]);
    }
}

#[test]
fn downward_paths_comments_and_tests_are_allowed() {
    let text = r#"
        /// See [`crate::api::run`].
        use crate::{Id, sys::Instant};
        pub(in crate::sched) const NAME: &str = "crate::api";
        #[cfg(all(test, green))] mod tests { use crate::api; }
        #[cfg(test)] mod more;"#;
    let others =
        [("lib.rs", "pub use task::Id;"), ("task/mod.rs", "pub struct Id;"), ("api/run.rs", "use crate::debug;")];
    let tests = [("sched/cpu/more.rs", "use crate::api;"), ("sched/models/idle.rs", "use crate::api;")];
    let rest = [("sched/cpu.rs", text), ("sim/mod.rs", "use crate::debug;"), ("debug/mod.rs", ""), ("sys/mod.rs", "")];
    assert_allowed(upward, &[&others[..], &tests, &rest].concat());
}

#[test]
fn a_circle_is_found_and_a_diamond_is_not() {
    let (a, b) = (("wait/a.rs", "use super::{b::B, c::C};"), ("wait/b.rs", "use crate::wait::c::C;"));
    assert_allowed(circles, &[a, b, ("wait/c.rs", "#[cfg(test)] mod tests { use crate::wait::a; }")]);
    let ring = [("wait/a.rs", "use super::b::B;"), b, ("wait/c.rs", "fn f() { super::a::g() }")];
    assert_found(circles, &ring, &["wait/a.rs", "wait/b.rs", "wait/c.rs"]);
    assert_eq!(faults(circles, &ring).len(), 1);
}

#[test]
fn re_exports_are_seen_through() {
    for index in [
        "pub use {a::A, b::B};",
        "pub use self::{a::*, b::*};",
        "cfg_if! { if #[cfg(green)] { pub use a::A; pub(crate) use b::B; } }",
    ] {
        let index = ("wait/mod.rs", index);
        for uses_b in ["use super::B;", "use crate::wait; fn f(_: wait::B) {}", "use super::*; fn f(_: B) {}"] {
            let text = format!("{uses_b} pub struct A;");
            assert_allowed(circles, &[index, ("wait/a.rs", &text), ("wait/b.rs", "pub struct B;")]);
            let files = [index, ("wait/a.rs", &text), ("wait/b.rs", "use super::A; pub struct B;")];
            assert_found(circles, &files, &["wait/a.rs", "wait/b.rs"]);
        }
    }
}

#[test]
fn the_code_of_a_mod_rs_can_be_part_of_a_circle() {
    let file = ("wait/a.rs", "use super::Shared; pub fn start() {}");
    assert_allowed(circles, &[("wait/mod.rs", "pub use a::start; pub struct Shared;"), file]);
    for index in ["pub use a::start; pub struct Shared; fn f() { start() }", "pub struct Shared(a::Part);"] {
        assert_found(circles, &[("wait/mod.rs", index), file], &["wait/mod.rs", "wait/a.rs"]);
    }
}

#[test]
fn a_subfolder_is_one_node_and_is_checked_inside() {
    let around = [("wait/a.rs", "use super::q::x;"), ("wait/q/x.rs", ""), ("wait/q/y.rs", "use crate::wait::a;")];
    assert_found(circles, &around, &["wait/a.rs", "wait/q/x.rs", "wait/q/y.rs"]);
    assert_found(circles, &[("wait/q/x.rs", "use super::y;"), ("wait/q/y.rs", "use super::x;")], &["q/x.rs", "q/y.rs"]);
    assert_allowed(circles, &[("wait/models/x.rs", "use super::y;"), ("wait/models/y.rs", "use super::x;")]);
}

#[test]
fn policy_may_be_given_a_time_and_nothing_impure() {
    let pure =
        "/// No unsafe code or Mutex.\nfn due(now: Instant, run: Run) -> bool { run.elapsed > now.since(run.start) }";
    assert_allowed(impure_policy, &[("policy/a.rs", pure), ("sched/a.rs", "unsafe fn f(_: AtomicU8) {}")]);
    for text in [
        "fn f() { unsafe {} }",
        "static N: AtomicU8 = AtomicU8::new(0);",
        "use std::sync::atomic;",
        "struct S(SpinLock<u8>);",
        "fn f() { Instant::now(); }",
        "fn f() { Instant::after(MS); }",
        "fn f(start: Instant) { start.elapsed(); }",
    ] {
        assert_found(impure_policy, &[("policy/a.rs", text)], &["policy/a.rs"]);
    }
}

#[test]
fn assembly_and_raw_system_calls_are_found_outside_sys() {
    for text in [
        r#"fn f() { std::arch::asm!("nop") }"#,
        r#"global_asm!("");"#,
        "fn f() { arch::syscall(0) }",
        "use crate::sys::arch::{Registers, syscall as call};",
    ] {
        assert_found(machine_code_outside_sys, &[("routing/a.rs", text)], &["routing/a.rs"]);
        assert_allowed(machine_code_outside_sys, &[("sys/a.rs", text)]);
    }
    assert_allowed(machine_code_outside_sys, &[("routing/a.rs", "fn syscall() { arch::page_size(); }")]);
}

#[test]
fn each_kind_of_switch_counts_and_other_conditions_do_not() {
    let others = r#"#[cfg(test)] #[cfg(feature = "loom")] #[cfg_attr(test, green)] fn f() { cfg!(debug_assertions); }"#;
    let full = format!("{others} {}", "#[cfg(loom)] fn f() {}".repeat(MAX_SWITCHES));
    assert_allowed(too_many_switches, &[("task/a.rs", &full), ("sys/a.rs", &full)]);
    for text in [
        "#![cfg(not(green))]",
        "#[cfg_attr(all(test, unix), inline)] fn f() {}",
        "fn f() { assert!(cfg!(windows)) }",
        r#"cfg_if! { if #[cfg(target_os = "linux")] {} else {} }"#,
        r#"cfg_select! { target_os = "linux" => {} _ => {} }"#,
        "cfg_select! { test => {} not(loom) => {} }",
    ] {
        assert_found(too_many_switches, &[("task/a.rs", &full), ("wait/b.rs", text)], &["1 in runtime/src/wait/b.rs"]);
    }
}
