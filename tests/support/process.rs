//! The kernel's view of this process: its memory, its limits and its kernel threads.

use std::path::{Path, PathBuf};
use std::{fs, mem};

/// A number from a `status` file of `/proc`.
pub fn status_field(file: impl AsRef<Path>, name: &str) -> Option<usize> {
    let text = fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok())
}

pub fn status(name: &str) -> usize {
    status_field("/proc/self/status", name).unwrap()
}

/// The bytes that the process has resident, with its page tables.
pub fn footprint() -> usize {
    (status("VmRSS") + status("VmPTE")) << 10
}

/// The bytes that libc's allocator has given out.
pub fn heap_in_use() -> usize {
    // SAFETY: the call takes no arguments.
    let heap = unsafe { libc::mallinfo2() };
    heap.uordblks + heap.hblkhd
}

/// The directories in `/proc` of the runtimes' kernel threads.
pub fn runtime_tasks() -> Vec<PathBuf> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path());
    tasks.filter(|task| fs::read_to_string(task.join("comm")).is_ok_and(|name| name.starts_with("setpark-"))).collect()
}

/// How often the runtimes' present kernel threads have gone to sleep.
pub fn kernel_sleeps() -> usize {
    runtime_tasks().iter().filter_map(|task| status_field(task.join("status"), "voluntary_ctxt_switches")).sum()
}

pub fn set_limit(resource: libc::__rlimit_resource_t, value: usize) {
    // SAFETY: all zeroes is a valid limit, and both calls touch only that.
    unsafe {
        let mut limit = mem::zeroed();
        libc::getrlimit(resource, &mut limit);
        limit.rlim_cur = limit.rlim_max.min(value as u64);
        assert_eq!(libc::setrlimit(resource, &limit), 0);
    }
}
