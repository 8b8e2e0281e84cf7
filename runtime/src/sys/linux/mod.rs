//! The kernel and glibc.

mod asleep;
mod caller_stack;
mod calls;
pub mod chunk;
pub mod descriptor;
mod descriptor_table;
pub mod elf;
pub mod epoll;
mod foreign_code;
pub mod fork;
pub mod glibc;
mod host;
#[cfg(feature = "routing")]
mod interpose;
pub mod kernel_thread;
mod memory;
mod peek;
mod platform;
pub mod procfs;
mod pthread;
pub mod sandbox;
pub mod signal;
pub mod signal_stack;
mod stack;
mod tail_call;
mod thread_exit;
pub mod tick;
pub mod tick_signal;

pub use asleep::Asleep;
pub use caller_stack::caller_stack_size;
pub use calls::*;
pub use descriptor_table::grow_descriptor_table;
pub use epoll::Epoll;
pub use host::Host;
#[cfg(feature = "routing")]
pub(crate) use interpose::{Original, forward_to_kernel, jump_to_body, original, route, weak_symbol};
pub use memory::Room;
pub use peek::Peek;
pub use platform::Platform;
pub use stack::Stack;
pub(crate) use tail_call::{call_and_jump, route_by_tail_call};
pub use thread_exit::at_thread_exit;
