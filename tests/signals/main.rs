//! Signal handlers and masks, alarms, and stack overflows.

#[path = "../support/mod.rs"]
mod support;

mod alarm;
mod handlers;
mod overflow;
mod waiting_handlers;
