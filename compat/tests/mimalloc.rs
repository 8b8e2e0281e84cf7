//! mimalloc as the global allocator, with no wrapper.

#[path = "../../tests/support/mod.rs"]
mod support;

#[path = "allocators/workloads.rs"]
mod workloads;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
