//! The rules on which words may stand where. Comments and strings do not count, and unit tests do.

use super::names::flatten;
use crate::{RUNTIME, Sources, tokens_of};
use proc_macro2::{TokenStream, TokenTree};
use std::collections::BTreeSet;

/// Each switch doubles the ways in which its file can be read, so they are gathered in `sys/`.
pub const MAX_SWITCHES: usize = 20;

const LOCKS: [&str; 9] =
    ["Condvar", "LazyLock", "Mutex", "Once", "OnceLock", "RawSpinLock", "RwLock", "Semaphore", "SpinLock"];

fn is_in(file: &str, layer: &str) -> bool {
    file.starts_with(&format!("{RUNTIME}{layer}/"))
}

/// Calls `visit` on each word, with the tokens before and after it inside the same brackets.
fn each_word(tokens: TokenStream, visit: &mut impl FnMut(&[TokenTree], &str, &[TokenTree])) {
    let tokens = Vec::from_iter(tokens);
    for (index, token) in tokens.iter().enumerate() {
        match token {
            TokenTree::Ident(word) => visit(&tokens[..index], &word.to_string(), &tokens[index + 1..]),
            TokenTree::Group(group) => each_word(group.stream(), visit),
            _ => {}
        }
    }
}

fn starts_with(tokens: &[TokenTree], texts: &[&str]) -> bool {
    tokens.len() >= texts.len() && tokens.iter().zip(texts).all(|(token, text)| token.to_string() == *text)
}

fn ends_with(tokens: &[TokenTree], texts: &[&str]) -> bool {
    starts_with(&tokens[tokens.len().saturating_sub(texts.len())..], texts)
}

fn is_mark(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == mark)
}

/// A fault for each word of the chosen files that `judge` objects to.
fn forbidden(
    sources: &Sources,
    chosen: impl Fn(&str) -> bool,
    judge: impl Fn(&[TokenTree], &str, &[TokenTree]) -> Option<&'static str>,
) -> Vec<String> {
    let mut faults = BTreeSet::new();
    for (file, text) in sources.iter().filter(|(file, _)| chosen(file)) {
        each_word(tokens_of(file, text), &mut |before, word, after| {
            faults.extend(judge(before, word, after).map(|what| format!("{file} {what}: `{word}`")));
        });
    }
    faults.into_iter().collect()
}

pub fn impure_policy(sources: &Sources) -> Vec<String> {
    let judge = |before: &[TokenTree], word: &str, after: &[TokenTree]| {
        let is_called = matches!(after.first(), Some(TokenTree::Group(_)));
        let reads_a_clock = match word {
            "now" => ends_with(before, &[":", ":"]),
            "elapsed" => ends_with(before, &[":", ":"]) || ends_with(before, &["."]) && is_called,
            // This gives a deadline that counts from the present.
            "after" => ends_with(before, &["Instant", ":", ":"]),
            _ => ["SystemTime", "clock_gettime"].contains(&word),
        };
        match word {
            "unsafe" => Some("has unsafe code"),
            _ if word == "atomic" || word.starts_with("Atomic") => Some("has an atomic"),
            _ if LOCKS.contains(&word) => Some("has a lock"),
            _ => reads_a_clock.then_some("reads a clock"),
        }
    };
    forbidden(sources, |file| is_in(file, "policy"), judge)
}

pub fn machine_code_outside_sys(sources: &Sources) -> Vec<String> {
    let judge = |_: &[TokenTree], word: &str, after: &[TokenTree]| match word {
        "asm" | "global_asm" | "naked_asm" => Some("has assembly outside sys/"),
        "arch" if starts_with(after, &[":", ":"]) => {
            // One segment, or the braces of a `use`.
            let tree = syn::parse2(after.iter().skip(2).take(1).cloned().collect()).ok()?;
            let names_it = flatten(&tree, &[]).iter().any(|(_, path)| path == &["syscall"]);
            names_it.then_some("makes a raw system call outside sys/")
        }
        _ => None,
    };
    forbidden(sources, |file| !is_in(file, "sys"), judge)
}

pub fn too_many_switches(sources: &Sources) -> Vec<String> {
    let outside = sources.iter().filter(|(file, _)| !is_in(file, "sys"));
    let counts: Vec<_> = outside.map(|(file, text)| (file, switches(tokens_of(file, text)))).collect();
    let total: usize = counts.iter().map(|(_, count)| count).sum();
    let files = counts.iter().filter(|(_, count)| *count > 0).map(|(file, count)| format!("\n    {count} in {file}"));
    let files: String = files.collect();
    let fault = format!("{total} loom or platform switches are outside sys/, and {MAX_SWITCHES} are allowed:{files}");
    Vec::from_iter((total > MAX_SWITCHES).then_some(fault))
}

/// Counts the conditions of `cfg`, `cfg!`, `cfg_attr` and `cfg_select!` that name loom or a platform.
fn switches(tokens: TokenStream) -> usize {
    let mut count = 0;
    each_word(tokens, &mut |_, word, after| {
        let Some(TokenTree::Group(group)) = after.iter().find(|token| !is_mark(token, '!')) else { return };
        let inside = || Vec::from_iter(group.stream());
        count += match word {
            "cfg" | "cfg_attr" => inside().split(|token| is_mark(token, ',')).take(1).filter(|c| is_switch(c)).count(),
            "cfg_select" => {
                let arms = inside();
                let arrows = (0..arms.len()).filter(|&at| starts_with(&arms[at..], &["=", ">"]));
                arrows.filter(|&at| is_switch(condition_before(&arms[..at]))).count()
            }
            _ => 0,
        };
    });
    count
}

/// The condition that ends `tokens`: `key = "value"`, `all(..)` and the like, or one word.
fn condition_before(tokens: &[TokenTree]) -> &[TokenTree] {
    let length = match tokens.last() {
        Some(TokenTree::Literal(_)) => 3,
        Some(TokenTree::Group(_)) => 2,
        _ => 1,
    };
    &tokens[tokens.len().saturating_sub(length)..]
}

fn is_switch(condition: &[TokenTree]) -> bool {
    let mut found = false;
    each_word(condition.iter().cloned().collect(), &mut |_, word, _| {
        found |= ["loom", "green", "unix", "windows"].contains(&word) || word.starts_with("target_");
    });
    found
}
