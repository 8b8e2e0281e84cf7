//! A backtrace as text: its functions and lines, without the frames inside setpark and std.

use super::unwind::DEPTH;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::{ffi::c_void, fmt, sync::OnceLock};

/// How the names of setpark's and std's functions start.
const INTERNAL_PREFIXES: [&str; 7] =
    ["setpark_runtime::", "setpark_sync::", "setpark_net::", "std::", "core::", "alloc::", "__rust"];

/// A call. Several share one address where they were inlined.
pub struct Call {
    pub function: String,
    pub line: Option<(String, u32)>,
    /// Whether it is setpark's or std's.
    pub is_internal: bool,
}

/// The calls at each address that has been looked up.
#[derive(Default)]
pub struct Symbols(HashMap<usize, Vec<Call>>);

impl Symbols {
    pub fn write_backtrace(&mut self, f: &mut fmt::Formatter<'_>, frames: &[usize]) -> fmt::Result {
        for &address in frames {
            self.0.entry(address).or_insert_with(|| calls_at(address));
        }
        let calls: Vec<&Call> = frames.iter().flat_map(|address| &self.0[address]).collect();
        let shown = if f.alternate() { calls } else { abridge(calls) };
        // Recursion repeats one call, which is written once with its count.
        for run in shown.chunk_by(|inner, outer| std::ptr::eq(*inner, *outer)) {
            write!(f, "\n      {}", run[0].function)?;
            run[0].line.as_ref().map_or(Ok(()), |(file, line)| write!(f, " at {file}:{line}"))?;
            if run.len() > 1 {
                write!(f, " ({} times)", run.len())?;
            }
        }
        if frames.len() == DEPTH {
            write!(f, "\n      and perhaps more, beyond the innermost {DEPTH}")?;
        }
        Ok(())
    }
}

/// The program's own calls, and the ones that it made into setpark or std.
fn abridge(mut calls: Vec<&Call>) -> Vec<&Call> {
    // On an OS thread, std marks where its start-up code ends.
    let start_up = calls.iter().position(|call| call.function.contains("__rust_begin_short_backtrace"));
    calls.truncate(start_up.unwrap_or(calls.len()));
    let is_program = |index: usize| calls.get(index).is_some_and(|call| !call.is_internal);
    let kept = (0..calls.len()).filter(|&index| is_program(index) || is_program(index + 1));
    let kept: Vec<_> = kept.map(|index| calls[index]).collect();
    if kept.is_empty() { calls } else { kept }
}

/// The calls at `address`, innermost first. There is at least one, even if no symbol covers the address.
pub fn calls_at(address: usize) -> Vec<Call> {
    let (here, ours) = (std::env::current_dir().unwrap_or_default(), our_sources());
    let mut calls = Vec::new();
    // `resolve` expects a return address, and steps back from it.
    backtrace::resolve(address.wrapping_add(1) as *mut c_void, |symbol| {
        let mut function = symbol.name().map_or_else(|| format!("{address:#x}"), |name| format!("{name:#}"));
        // Line tables name a function without its path, and with all of its type arguments.
        if let Some(length) = function.find('<').filter(|&length| length != 0 && !function[..length].contains(':')) {
            function.truncate(length);
        }
        let (path, file) = (function.trim_start_matches('<'), symbol.filename());
        let in_std = file.and_then(path_in_std);
        let is_internal = INTERNAL_PREFIXES.iter().any(|prefix| path.starts_with(prefix))
            || in_std.is_some()
            || file.is_some_and(|file| ours.iter().any(|folder| file.starts_with(folder)));
        let file =
            in_std.as_deref().or(file).map(|file| file.strip_prefix(&here).unwrap_or(file).display().to_string());
        calls.push(Call { function, line: file.zip(symbol.lineno()), is_internal });
    });
    if calls.is_empty() {
        calls.push(Call { function: format!("{address:#x}"), line: None, is_internal: false });
    }
    calls
}

/// The path from `library` on, if the file is std's. Where rust-src is installed, generic code names that copy.
fn path_in_std(file: &Path) -> Option<PathBuf> {
    match file.ancestors().find(|folder| folder.ends_with("lib/rustlib/src/rust")) {
        Some(installed) => file.strip_prefix(installed).ok().map(Path::to_owned),
        None => Some(file.strip_prefix("/rustc").ok()?.iter().skip(1).collect()),
    }
}

/// The source folders of setpark's three crates, as the debug information has them.
fn our_sources() -> &'static [PathBuf] {
    static FOLDERS: OnceLock<Vec<PathBuf>> = OnceLock::new();
    FOLDERS.get_or_init(|| {
        let mut this_file = None;
        // The last symbol is the function itself, and not one that was inlined at its start.
        let start = calls_at as fn(usize) -> Vec<Call> as usize;
        backtrace::resolve((start + 1) as *mut c_void, |symbol| this_file = symbol.filename().map(Path::to_owned));
        let Some(package) = this_file.as_deref().and_then(|file| file.ancestors().nth(3)) else { return Vec::new() };
        let name = package.file_name().unwrap_or_default().to_string_lossy();
        ["runtime", "sync", "net"].map(|part| package.with_file_name(name.replace("runtime", part)).join("src")).into()
    })
}
