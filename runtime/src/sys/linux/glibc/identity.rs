//! The tids of green threads. glibc knows the owner of a recursive mutex or an rwlock by its tid, in shared memory too.
//!
//! The kernel's tids are below 2^22, and no two live processes have the same pid. So a green thread's tid is its
//! process's pid in the low 22 bits, under a *column* from 1 to 127. That names the first 127 threads. Each later *row*
//! of 127 flips some bits of the pid, the highest first, as those are the last in which two live pids would differ.
//!
//! Two processes of up to 2^k rows can therefore share a tid only if their pids differ by a multiple of 2^(22-k).
//!
//! Rejected: a random base, which guarantees nothing. Thirty bits cannot hold both a pid and a million threads.

const PID_BITS: u32 = 22;
/// A clock id has room for 29 bits of a tid. With more, `pthread_getcpuclockid` could name some kernel thread's clock.
const COLUMNS: u32 = 127;

/// The tid of the block with this `number`, which is below 2^28.
pub fn tid_of(process_id: u32, number: u32) -> i32 {
    let (row, column) = (number / COLUMNS, number % COLUMNS + 1);
    (column << PID_BITS | process_id ^ row.reverse_bits() >> (u32::BITS - PID_BITS)) as i32
}

#[cfg(test)]
mod tests {
    use super::tid_of;
    use std::collections::HashSet;

    fn all_differ(process_ids: &[u32], threads: u32) -> bool {
        let mut seen = HashSet::new();
        let mut tids = process_ids.iter().flat_map(|&id| (0..threads).map(move |number| tid_of(id, number)));
        tids.all(|tid| (1 << 22..1 << 29).contains(&tid) && seen.insert(tid))
    }

    #[test]
    fn tids_differ_within_the_stated_bounds() {
        assert!(all_differ(&[1, 1 + (1 << 21), (1 << 22) - 1], 127));
        assert!(all_differ(&[1, 2, 1 + (1 << 14), 32_767], 127 << 7));
        assert!(all_differ(&[500_000, 500_001], 200_000));
    }
}
