//! Telling dumps and timelines what a thread waits for.

use super::current;
use crate::task::{Note, Reason, Waiting};
use std::panic::Location;

/// Describes the caller's waits until the result is dropped. `object` is as in `Note`.
#[inline(always)]
#[track_caller]
pub fn waiting_for(reason: Reason, object: usize) -> Waiting<'static> {
    current().activity.describe(Note { reason, object: object as u64, place: Some(Location::caller()) })
}

/// As `waiting_for`, where the caller's place would say nothing of the program.
#[inline(always)]
pub fn waiting_unplaced(reason: Reason, object: usize) -> Waiting<'static> {
    current().activity.describe(Note { reason, object: object as u64, place: None })
}
