//! Checks that each of the items `0..n` arrives exactly once. It uses none of the locks that it checks.

use std::collections::TryReserveError;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// ORDERING: Relaxed throughout, as the audit comes after the consumers have been joined.
pub struct Ledger {
    items: usize,
    /// A bit for each item.
    seen: Vec<AtomicU64>,
    /// Arrivals of an item that had been seen already, or was never sent.
    extra: AtomicUsize,
}

impl Ledger {
    pub fn new(items: usize) -> Result<Self, TryReserveError> {
        let mut seen = Vec::new();
        seen.try_reserve_exact(items.div_ceil(64))?;
        seen.resize_with(items.div_ceil(64), AtomicU64::default);
        Ok(Self { items, seen, extra: AtomicUsize::new(0) })
    }

    pub fn record(&self, item: usize) {
        let bit = 1 << (item % 64);
        if item >= self.items || self.seen[item / 64].fetch_or(bit, Relaxed) & bit != 0 {
            self.extra.fetch_add(1, Relaxed);
        }
    }

    pub fn audit(self) -> Result<(), String> {
        let arrived: usize = self.seen.into_iter().map(|word| word.into_inner().count_ones() as usize).sum();
        match (self.items - arrived, self.extra.into_inner()) {
            (0, 0) => Ok(()),
            (lost, extra) => Err(format!("of {} items, {lost} lost and {extra} extra", self.items)),
        }
    }
}
