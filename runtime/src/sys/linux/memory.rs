//! How much more memory the process may touch.
//!
//! The kernel grants a mapping whether or not it has the pages, and kills the process when it runs short. To refuse a
//! thread in time we have to ask: of the machine, and of each control group that the process is in.

use super::procfs::{self, Text};
use std::path::Path;

/// Bytes left for the running threads, or a sixteenth of the limit if that is less.
const RESERVE: usize = 64 << 20;

/// The bytes that new stacks may take, and the limit that says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Room {
    pub bytes: usize,
    pub limit: &'static str,
}

/// The files of one limit of the memory controller.
struct Controller {
    mount: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The lines of `memory.stat` that count in the usage, but that the kernel can take back.
    reclaimable: &'static [&'static str],
    /// Whether pages that are swapped out still count in the usage.
    counts_swap: bool,
    name: &'static str,
}

const VERSION_1: Controller = Controller {
    mount: "sys/fs/cgroup/memory",
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    reclaimable: &["total_active_file", "total_inactive_file"],
    counts_swap: false,
    name: "the control group's memory.limit_in_bytes",
};

const VERSION_1_WITH_SWAP: Controller = Controller {
    limit: "memory.memsw.limit_in_bytes",
    usage: "memory.memsw.usage_in_bytes",
    counts_swap: true,
    name: "the control group's memory.memsw.limit_in_bytes",
    ..VERSION_1
};

const VERSION_2: Controller = Controller {
    mount: "sys/fs/cgroup",
    limit: "memory.max",
    usage: "memory.current",
    reclaimable: &["active_file", "inactive_file", "slab_reclaimable"],
    counts_swap: false,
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
        let memberships = Text::read(format_args!("{root}/proc/self/cgroup"));
        let groups = || memberships.as_ref().map_or("", Text::as_str).lines().flat_map(groups_in);
        let read = |controller: &Controller, group: &Path, file| {
            Text::read(format_args!("{root}/{}/{}/{file}", controller.mount, group.display()))
        };
        // Version 2 limits swap by itself, and perhaps in another group than the one that limits memory.
        let swap_rooms = groups().filter_map(|(controller, group)| {
            let number = |file| read(controller, group, file)?.number();
            Some(number("memory.swap.max")?.saturating_sub(number("memory.swap.current")?))
        });
        let (total, swap) = (bytes("MemTotal:")?, swap_rooms.fold(bytes("SwapFree:").unwrap_or(0), usize::min));
        let room = Self::new(total, bytes("MemAvailable:")? + swap, "the machine's memory (MemAvailable)");
        let rooms = groups()
            .filter_map(|(controller, group)| controller.room(|file| read(controller, group, file), total, swap));
        Some(rooms.fold(room, Self::min))
    }

    fn new(total: usize, free: usize, limit: &'static str) -> Self {
        Self { bytes: free.saturating_sub(RESERVE.min(total / 16)), limit }
    }
}

/// Each group that a line of `/proc/self/cgroup` puts the process in, once for each limit that it may have.
fn groups_in(line: &str) -> impl Iterator<Item = (&'static Controller, &Path)> {
    // The line is "number:controllers:path", and version 2 names no controllers.
    let (controllers, path): (&[_], _) = match line.split_once(':').and_then(|(_, rest)| rest.split_once(':')) {
        Some(("", path)) => (&[VERSION_2], path),
        Some((names, path)) if names.split(',').any(|name| name == "memory") => {
            (&[VERSION_1, VERSION_1_WITH_SWAP], path)
        }
        _ => (&[], ""),
    };
    // A container may have only the upper part of the path, with its own group at the mount.
    let groups = Path::new(path.trim_start_matches('/')).ancestors();
    groups.flat_map(move |group| controllers.iter().map(move |controller| (controller, group)))
}

impl Controller {
    /// The room in the group whose files `read` gives, if it has this limit below the machine's `total` and free `swap`.
    fn room(&self, read: impl Fn(&'static str) -> Option<Text>, total: usize, swap: usize) -> Option<Room> {
        let limit = read(self.limit)?.number().filter(|&limit| limit < total + swap)?;
        let counts = read("memory.stat")?;
        let reclaimable: usize = self.reclaimable.iter().filter_map(|name| field(counts.as_str(), name)).sum();
        let most = limit + reclaimable + if self.counts_swap { 0 } else { swap };
        Some(Room::new(limit, most.saturating_sub(read(self.usage)?.number()?), self.name))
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

    const SWAPPING: (&str, &str) =
        ("proc/meminfo", "MemTotal: 8388608 kB\nMemAvailable: 4194304 kB\nSwapFree: 1048576 kB\n");

    #[test]
    fn swap_counts_up_to_the_tightest_limit_of_any_group() {
        let files = [
            SWAPPING,
            ("proc/self/cgroup", "0::/a/b\n"),
            ("sys/fs/cgroup/a/b/memory.swap.max", &(30 * MIB).to_string()),
            ("sys/fs/cgroup/a/b/memory.swap.current", &(10 * MIB).to_string()),
            ("sys/fs/cgroup/a/memory.max", &(160 * MIB).to_string()),
            ("sys/fs/cgroup/a/memory.current", &(150 * MIB).to_string()),
            ("sys/fs/cgroup/a/memory.stat", "anon 1\n"),
        ];
        let bytes = |files| room_with("swap", files).unwrap().0;
        assert_eq!(bytes(&files[..2]), 4096 + 1024 - 64);
        assert_eq!(bytes(&files[..4]), 4096 + 20 - 64);
        assert_eq!(bytes(&files), 160 - 150 + 20 - 10);
    }

    #[test]
    fn a_version_1_group_limits_memory_and_swap_together() {
        let files = [
            SWAPPING,
            ("proc/self/cgroup", "4:memory:/\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", &(160 * MIB).to_string()),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", &(150 * MIB).to_string()),
            ("sys/fs/cgroup/memory/memory.stat", "total_inactive_file 0\n"),
            ("sys/fs/cgroup/memory/memory.memsw.limit_in_bytes", &(320 * MIB).to_string()),
            ("sys/fs/cgroup/memory/memory.memsw.usage_in_bytes", &(250 * MIB).to_string()),
        ];
        assert_eq!(room_with("memsw", &files[..5]), Some((160 - 150 + 1024 - 10, VERSION_1.name)));
        let expected = (320 - 250 - 20, "the control group's memory.memsw.limit_in_bytes");
        assert_eq!(room_with("memsw", &files), Some(expected));
    }
}
