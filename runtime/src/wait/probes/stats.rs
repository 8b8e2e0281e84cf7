//! Lock statistics, after Solaris's lockstat: a row for each line that takes a lock.
//!
//! The rows are a fixed table in static memory, so counting never allocates and never waits for a preempted thread.
//! Each row has several tallies, or the counts would be a hotter lock than any that they measure.

use super::enabled::{Place, Probe};
use crate::sched;
use crate::task::Masked;
use std::collections::HashMap;
use std::panic::Location;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::{cmp::Reverse, fmt, ptr, time::Duration};

/// Rows, of which only those in use are resident, and how many a search looks at before it gives up.
const ROWS: usize = 4096;
const PROBES: usize = 64;
/// Tallies in a row. A thread picks one by its id.
const SHARDS: usize = 7;
/// The rows that `{}` shows.
const SHOWN: usize = 20;

static TABLE: [Row; ROWS] = [const { Row::new() }; ROWS];
/// Acquisitions and waits that found no row.
static MISSED: AtomicU64 = AtomicU64::new(0);

/// A row is claimed once, by setting `taken_at` and then `made_at`, and is never given up.
struct Row {
    taken_at: AtomicPtr<Location<'static>>,
    made_at: AtomicPtr<Location<'static>>,
    tallies: [Tally; SHARDS],
}

/// Acquisitions, waits, and nanoseconds spent spinning, parked and holding. ORDERING: Relaxed, as they are only counts.
#[repr(align(64))]
pub struct Tally([AtomicU64; 5]);

impl Tally {
    pub fn acquired(&self) {
        self.0[0].fetch_add(1, Relaxed);
    }

    pub fn contended(&self, spin: Duration, wait: Duration) {
        self.0[1].fetch_add(1, Relaxed);
        self.0[2].fetch_add(spin.as_nanos() as u64, Relaxed);
        self.0[3].fetch_add(wait.as_nanos() as u64, Relaxed);
    }

    pub fn released(&self, hold: Duration) {
        self.0[4].fetch_add(hold.as_nanos() as u64, Relaxed);
    }
}

impl Row {
    const fn new() -> Self {
        let tallies = [const { Tally([const { AtomicU64::new(0) }; 5]) }; SHARDS];
        Self { taken_at: AtomicPtr::new(ptr::null_mut()), made_at: AtomicPtr::new(ptr::null_mut()), tallies }
    }

    /// Whether the row is this pair's, claiming it if it is free. A pair that meets its own row half claimed takes a
    /// second, and the report adds them up.
    fn serves(&self, taken_at: Place, made_at: Place) -> bool {
        let [taken_at, made_at] = [taken_at, made_at].map(|place| ptr::from_ref(place).cast_mut());
        // ORDERING: Relaxed, as the places are constants. Release pairs with the Acquire in `places`.
        let first = self.taken_at.load(Relaxed);
        if !first.is_null() {
            return first == taken_at && self.made_at.load(Relaxed) == made_at;
        }
        let _masked = Masked::new();
        let claimed = self.taken_at.compare_exchange(first, taken_at, Relaxed, Relaxed).is_ok();
        if claimed {
            self.made_at.store(made_at, Release);
        }
        claimed
    }

    fn places(&self) -> Option<(Place, Place)> {
        // SAFETY: only `serves` stores addresses, which are those of statics.
        unsafe {
            let made_at = self.made_at.load(Acquire).as_ref()?;
            Some((self.taken_at.load(Relaxed).as_ref()?, made_at))
        }
    }
}

/// The caller's tally for a lock that was made at one place and is taken at another, if statistics are on.
pub fn tally(taken_at: Place, made_at: Place) -> Option<&'static Tally> {
    if !Probe::Stats.is_on() {
        return None;
    }
    let key = ptr::from_ref(taken_at).addr() ^ ptr::from_ref(made_at).addr().rotate_left(20);
    let first = ((key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize;
    let row = (first..first + PROBES).map(|index| &TABLE[index % ROWS]).find(|row| row.serves(taken_at, made_at));
    if row.is_none() {
        MISSED.fetch_add(1, Relaxed);
    }
    row.map(|row| &row.tallies[sched::current().id() as usize % SHARDS])
}

/// The locks that were made at one line, as they were taken at another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockSite {
    /// Where they were taken.
    pub taken_at: &'static Location<'static>,
    /// Where they were made.
    pub made_at: &'static Location<'static>,
    /// How often one was taken.
    pub acquisitions: u64,
    /// How often a thread had to wait for one, whether or not it then timed out.
    pub contended: u64,
    /// The time that threads spent trying for them on a CPU.
    pub spin: Duration,
    /// The time that threads spent parked on them, until they ran again.
    pub wait: Duration,
    /// The time that they were held for.
    pub hold: Duration,
}

/// What [`lock_stats`] found. It displays as a table of the 20 worst sites, or with `{:#}` of all.
#[derive(Clone, Debug)]
pub struct LockStats {
    sites: Vec<LockSite>,
    missed: u64,
}

impl LockStats {
    /// Worst first: by spin and wait time together, and then by hold time.
    pub fn sites(&self) -> &[LockSite] {
        &self.sites
    }
}

/// Turns lock statistics on or off, for every `Mutex` and `RwLock` in the process. The counts so far are kept.
///
/// ```
/// use setpark::{debug, sync::Mutex};
///
/// let total = Mutex::new(0);
/// debug::record_lock_stats(true);
/// for _ in 0..10 {
///     *total.lock().unwrap() += 1;
/// }
/// let stats = debug::lock_stats();
/// assert_eq!(stats.sites()[0].acquisitions, 10);
/// println!("{stats}");
/// ```
pub fn record_lock_stats(on: bool) {
    Probe::Stats.set(on);
}

/// The statistics that have been [recorded](record_lock_stats) since the last [reset](reset_lock_stats).
pub fn lock_stats() -> LockStats {
    // By the places' contents: one line of generic code can have several addresses.
    let mut sums = HashMap::<_, [u64; 5]>::new();
    for (row, places) in TABLE.iter().filter_map(|row| Some((row, row.places()?))) {
        let sum = sums.entry(places).or_default();
        for tally in &row.tallies {
            sum.iter_mut().zip(&tally.0).for_each(|(sum, count)| *sum = sum.saturating_add(count.load(Relaxed)));
        }
    }
    let site = |((taken_at, made_at), [acquisitions, contended, times @ ..]): (_, [u64; 5])| {
        let [spin, wait, hold] = times.map(Duration::from_nanos);
        LockSite { taken_at, made_at, acquisitions, contended, spin, wait, hold }
    };
    let mut sites: Vec<_> = sums.into_iter().map(site).filter(|site| site.acquisitions + site.contended != 0).collect();
    sites.sort_by_key(|site| (Reverse((site.spin + site.wait, site.hold)), site.taken_at));
    LockStats { sites, missed: MISSED.load(Relaxed) }
}

/// Sets every lock statistic to zero.
pub fn reset_lock_stats() {
    let tallies = TABLE.iter().filter(|row| row.places().is_some()).flat_map(|row| &row.tallies);
    tallies.flat_map(|tally| &tally.0).chain([&MISSED]).for_each(|count| count.store(0, Relaxed));
}

impl fmt::Display for LockStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = if f.alternate() { self.sites.len() } else { self.sites.len().min(SHOWN) };
        let width = self.sites[..shown].iter().map(|site| site.taken_at.to_string().len()).max().unwrap_or(0);
        write!(f, "  acquired  contended     spin     wait     hold  {:width$}  made at", "taken at")?;
        for LockSite { taken_at, made_at, acquisitions, contended, spin, wait, hold } in &self.sites[..shown] {
            let taken_at = taken_at.to_string();
            write!(f, "\n{acquisitions:>10} {contended:>10} {spin:>8.1?} {wait:>8.1?} {hold:>8.1?}")?;
            write!(f, "  {taken_at:width$}  {made_at}")?;
        }
        if shown < self.sites.len() {
            write!(f, "\nand {} more sites", self.sites.len() - shown)?;
        }
        if self.missed != 0 {
            write!(f, "\n{} acquisitions and waits are left out: the table of {ROWS} sites is full", self.missed)?;
        }
        Ok(())
    }
}
