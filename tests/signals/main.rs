//! Signal handlers and masks, alarms, and stack overflows.

#[path = "../support/mod.rs"]
mod support;

mod alarm;
mod earlier_handlers;
mod handlers;
mod overflow;
#[cfg(feature = "routing")]
mod signal_stacks;
mod waiting_handlers;
mod wall_clock;
