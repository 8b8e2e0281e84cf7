//! Which seeds to try, and how to cut a failing schedule down.
//!
//! Most bugs need only one or two preemptions, in the right places (as CHESS found). So the search runs an order with
//! none, and then again with one more at a step that raced, and so on down to three. It prefers the races that it has
//! tried least. Random walks in between reach the bugs that need more, or whose races it cannot see.

use super::plan::{MOST_POINTS, Plan, Point, mix, seed_of, walk_seed};
use std::collections::{HashMap, VecDeque};

/// How many schedules grow from one that has 0, 1 and 2 preemptions.
const CHILDREN: [usize; MOST_POINTS] = [8, 2, 1];
/// Random walks for each order: about one schedule in six.
const WALKS: usize = 8;
/// The most runs that go into removing preemptions from a failing schedule.
const MOST_CUTS: usize = 200;

pub struct Search {
    most_preemptions: usize,
    orders: u64,
    draws: u64,
    queue: VecDeque<u64>,
    /// How often each list of points has been queued, by its hash.
    tried: HashMap<u64, u32>,
}

impl Search {
    /// Its first seed is 0.
    pub fn new(most_preemptions: usize) -> Self {
        Self { most_preemptions, orders: 0, draws: 0, queue: VecDeque::new(), tried: HashMap::new() }
    }

    pub fn next_seed(&mut self) -> u64 {
        self.queue.pop_front().unwrap_or_else(|| {
            if self.most_preemptions > MOST_POINTS {
                let draws = [(); WALKS].map(|()| self.draw());
                self.queue.extend(draws.map(walk_seed));
            }
            self.orders += 1;
            seed_of(self.orders - 1, &[]).unwrap_or_default()
        })
    }

    /// Queues the children of a schedule that passed, and was preempted at `points`.
    pub fn learn(&mut self, seed: u64, points: &[Point], races: impl FnOnce() -> Vec<Point>) {
        let plan = Plan::of_seed(seed);
        if plan.is_walk() || points.len() >= self.most_preemptions.min(MOST_POINTS) {
            return;
        }
        // A run that missed one of its points would have the same children as its parent, for ever.
        if seed_of(plan.order, points) != Some(seed) {
            return;
        }
        let (parent, salt) = (points.iter().fold(0, |hash, point| mix(hash, point.0)), self.draw());
        let mut races = races();
        races.sort_by_cached_key(|race| (self.tried.get(&mix(parent, race.0)).copied(), mix(salt, race.0)));
        for &race in races.iter().take(CHILDREN[points.len()]) {
            *self.tried.entry(mix(parent, race.0)).or_default() += 1;
            self.queue.extend(seed_of(plan.order, &[points, &[race]].concat()));
        }
    }

    fn draw(&mut self) -> u64 {
        self.draws += 1;
        mix(0, self.draws)
    }
}

/// Removes points, in ever smaller runs, for as long as the schedule still fails.
///
/// `fails` runs a list, and returns the points that the run came to if it failed.
pub fn cut_down(mut points: Vec<Point>, mut fails: impl FnMut(&[Point]) -> Option<Vec<Point>>) -> Vec<Point> {
    let (mut length, mut start, mut any_cut) = (points.len(), 0, false);
    for _ in 0..MOST_CUTS {
        if start >= points.len() {
            if points.is_empty() || (length == 1 && !any_cut) {
                break;
            }
            (length, start, any_cut) = (length.min(points.len()).div_ceil(2), 0, false);
        }
        match fails(&[&points[..start], &points[points.len().min(start + length)..]].concat()) {
            Some(fewer) => (points, any_cut) = (fewer, true),
            None => start += length,
        }
    }
    points
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cutting_down_leaves_just_the_points_that_the_failure_needs() {
        for needed in [&[][..], &[Point(0)], &[Point(7), Point(8), Point(99)]] {
            let fails = |points: &[Point]| needed.iter().all(|point| points.contains(point)).then(|| points.to_vec());
            assert_eq!(cut_down((0..100).map(Point).collect(), fails), needed);
        }
    }
}
