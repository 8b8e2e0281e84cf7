//! What `tools/setpark-gdb.py` needs to find every thread in a stopped process or a core file.
//!
//! Most builds have no debug information about types, so the runtime describes its own, as JSON behind one symbol.

use crate::task::{Activity, PHASE_MASK, Phase, Reason, State, Task, table};
use std::ffi::{CString, c_char};
use std::mem::offset_of;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// Goes up when a script that reads the old description would misread the new one.
const VERSION: u32 = 1;

#[unsafe(export_name = "setpark_gdb_layout")]
static LAYOUT: AtomicPtr<c_char> = AtomicPtr::new(std::ptr::null_mut());

/// Writes the description. Call it once.
pub fn describe_layout() {
    let in_activity = |offset| offset_of!(Task, activity) + offset;
    let numbers = [
        ("version", VERSION as usize),
        ("pages", (&raw const table::SECTIONS).addr()),
        ("task_count", (&raw const table::MADE).addr()),
        ("tasks_per_page", table::SECTION_TASKS),
        ("task_size", size_of::<Task>()),
        ("phase_mask", PHASE_MASK as usize),
    ];
    let offsets = [
        ("id", offset_of!(Task, id)),
        ("name", offset_of!(Task, name)),
        ("state", offset_of!(Task, state)),
        ("kernel_thread", offset_of!(Task, kernel_thread)),
        ("phase", in_activity(offset_of!(Activity, phase))),
        ("reason", in_activity(offset_of!(Activity, reason))),
        ("object", in_activity(offset_of!(Activity, object))),
        ("registers", in_activity(offset_of!(Activity, registers))),
    ];
    // A task in any other state or phase has no live thread.
    let states = [State::New, State::Runnable, State::Running, State::Parked];
    let phases = [Phase::Going, Phase::Yielded, Phase::Preempted, Phase::Parked, Phase::Blocked];
    let json = format!(
        r#"{{{},"offsets":{{{}}},"states":{{{}}},"phases":{{{}}},"reasons":{{{}}}}}"#,
        members(numbers),
        members(offsets),
        members(states.map(|state| (state as u8, format!("{state:?}").to_lowercase()))),
        members(phases.map(|phase| (phase as u8, format!("{phase:?}").to_lowercase()))),
        members(Reason::ALL.map(|reason| (reason as u8, template(reason)))),
    );
    // ORDERING: Relaxed, as only a debugger reads it, with every thread stopped.
    LAYOUT.store(CString::new(json).unwrap_or_default().into_raw(), Relaxed);
}

/// The members of a JSON object. No key or value here needs escaping.
fn members<const N: usize>(pairs: [(impl std::fmt::Display, impl std::fmt::Debug); N]) -> String {
    pairs.map(|(key, value)| format!("\"{key}\":{value:?}")).join(",")
}

/// A Python format string that describes a wait, given its object.
fn template(reason: Reason) -> String {
    match reason {
        Reason::Join => "join of thread {}".into(),
        Reason::Socket => "descriptor {}".into(),
        Reason::Scope | Reason::Sleep | Reason::Unpark => reason.word().into(),
        _ => format!("{} at {{:#x}}", reason.word()),
    }
}
