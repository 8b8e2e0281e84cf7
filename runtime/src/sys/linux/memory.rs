//! How much more memory the process may touch.
//!
//! The kernel grants a mapping whether or not it has the pages, and kills the process when it runs short. To refuse a
//! thread in time we have to ask: of the machine, and of each control group that the process is in.

use super::procfs::{self, Text};
use std::{fmt, path::Path};

/// Bytes left for the running threads, or a sixteenth of the limit if that is less.
const RESERVE: usize = 64 << 20;

/// The bytes that new stacks may take, and the limit that says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Room {
    pub bytes: usize,
    pub limit: &'static str,
}

/// The files of one version of the memory controller.
struct Controller {
    mount: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The lines of `memory.stat` that count in the usage, but that the kernel can take back.
    reclaimable: &'static [&'static str],
    name: &'static str,
}

const VERSION_1: Controller = Controller {
    mount: "sys/fs/cgroup/memory",
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    reclaimable: &["total_active_file", "total_inactive_file"],
    name: "the control group's memory.limit_in_bytes",
};

const VERSION_2: Controller = Controller {
    mount: "sys/fs/cgroup",
    limit: "memory.max",
    usage: "memory.current",
    reclaimable: &["active_file", "inactive_file", "slab_reclaimable"],
    name: "the control group's memory.max",
};

impl Room {
    /// The room under the tightest limit. `None` without `/proc` or a kernel thread to read it.
    pub fn measure() -> Option<Self> {
        procfs::apart(|| Self::under(""))?
    }

    fn under(root: &str) -> Option<Self> {
        let machine = Text::read(format_args!("{root}/proc/meminfo"))?;
        let bytes = |name| field(machine.as_str(), name).map(|kib| kib << 10);
        let (total, swap) = (bytes("MemTotal:")?, bytes("SwapFree:").unwrap_or(0));
        let mut room = Self::new(total, bytes("MemAvailable:")? + swap, "the machine's memory (MemAvailable)");
        // Each line is "number:controllers:path", and version 2 names no controllers.
        let memberships = Text::read(format_args!("{root}/proc/self/cgroup"));
        for line in memberships.as_ref().map_or("", Text::as_str).lines() {
            let (controller, path) = match line.split_once(':').and_then(|(_, rest)| rest.split_once(':')) {
                Some(("", path)) => (VERSION_2, path),
                Some((names, path)) if names.split(',').any(|name| name == "memory") => (VERSION_1, path),
                _ => continue,
            };
            // A container may have only the upper part of the path, with its own group at the mount.
            let groups = Path::new(path.trim_start_matches('/')).ancestors();
            let rooms = groups.map(|group| {
                controller.room(format_args!("{root}/{}/{}", controller.mount, group.display()), total, swap)
            });
            room = rooms.flatten().fold(room, Self::min);
        }
        Some(room)
    }

    fn new(total: usize, free: usize, limit: &'static str) -> Self {
        Self { bytes: free.saturating_sub(RESERVE.min(total / 16)), limit }
    }
}

impl Controller {
    /// The room in one group, if its limit is below the machine's `total`. It may use the free `swap`, up to its
    /// own limit on that.
    fn room(&self, group: fmt::Arguments<'_>, total: usize, swap: usize) -> Option<Room> {
        let number = |file| Text::read(format_args!("{group}/{file}"))?.number();
        let limit = number(self.limit).filter(|&limit| limit < total)?;
        let counts = Text::read(format_args!("{group}/memory.stat"))?;
        let reclaimable: usize = self.reclaimable.iter().filter_map(|name| field(counts.as_str(), name)).sum();
        let own_swap = || Some(number("memory.swap.max")?.saturating_sub(number("memory.swap.current")?));
        let swap = swap.min(own_swap().unwrap_or(swap));
        Some(Room::new(limit, (limit + reclaimable + swap).saturating_sub(number(self.usage)?), self.name))
    }
}

/// The number after the word `name`, which starts a line of `text`.
fn field(text: &str, name: &str) -> Option<usize> {
    text.lines()
        .map(str::split_whitespace)
        .find_map(|mut words| (words.next()? == name).then(|| words.next())??.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    const MIB: usize = 1 << 20;
    const MACHINE: (&str, &str) = ("proc/meminfo", "MemTotal: 8388608 kB\nMemAvailable: 4194304 kB\nSwapFree: 0 kB\n");

    fn room_with(test: &str, files: &[(&str, &str)]) -> Option<(usize, &'static str)> {
        let root = std::env::temp_dir().join(format!("setpark-{test}-{}", std::process::id()));
        for (path, text) in files {
            fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            fs::write(root.join(path), text).unwrap();
        }
        let room = Room::under(root.to_str().unwrap());
        fs::remove_dir_all(root).unwrap();
        room.map(|room| (room.bytes / MIB, room.limit))
    }

    #[test]
    fn the_machine_is_the_limit_where_no_group_has_one() {
        let files = [MACHINE, ("proc/self/cgroup", "0::/a\n"), ("sys/fs/cgroup/a/memory.max", "max\n")];
        assert_eq!(room_with("machine", &files), Some((4096 - 64, "the machine's memory (MemAvailable)")));
        assert_eq!(room_with("no-proc", &files[1..]), None);
    }

    #[test]
    fn a_parent_groups_limit_counts_and_its_file_cache_is_free() {
        let files = [
            MACHINE,
            ("proc/self/cgroup", "0::/a/b\n"),
            ("sys/fs/cgroup/a/b/memory.max", "max\n"),
            ("sys/fs/cgroup/a/memory.max", &(160 * MIB).to_string()),
            ("sys/fs/cgroup/a/memory.current", &(150 * MIB).to_string()),
            ("sys/fs/cgroup/a/memory.stat", &format!("anon 1\ninactive_file {}\nactive_file {MIB}\n", 30 * MIB)),
        ];
        assert_eq!(room_with("parent", &files), Some((160 - 150 + 31 - 10, VERSION_2.name)));
    }

    #[test]
    fn a_version_1_container_finds_its_group_at_the_mount() {
        let files = [
            MACHINE,
            ("proc/self/cgroup", "5:cpu,cpuacct:/\n4:memory:/docker/1f\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", &(2048 * MIB).to_string()),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", &(2040 * MIB).to_string()),
            ("sys/fs/cgroup/memory/memory.stat", "total_inactive_file 0\n"),
        ];
        assert_eq!(room_with("container", &files), Some((0, VERSION_1.name)));
    }
}
