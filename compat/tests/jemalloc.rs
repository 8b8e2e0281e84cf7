//! jemalloc as the global allocator, with no wrapper.

#[path = "../../tests/support/mod.rs"]
mod support;

#[path = "allocators/workloads.rs"]
mod workloads;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;
