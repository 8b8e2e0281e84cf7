//! What a seed means.
//!
//! A seed is a whole schedule, packed into 64 bits. So a search may pick seeds by all that it has learnt, addresses
//! included, and each still replays by itself in a new process.
//!
//! | Bits     | Hold                                                                                      |
//! |----------|-------------------------------------------------------------------------------------------|
//! | 0 to 13  | the *order*, which decides who runs when a thread stops, and what `getrandom` returns     |
//! | 14 to 61 | up to three points at which to preempt, each cut to an equal share of these bits          |
//! | 62, 63   | how many points. With none, bits 14 to 61 are zero, or else seed a *random walk*          |

const ORDER_BITS: u32 = 14;
const POINT_BITS: u32 = 48;
/// The most points that fit in a seed. A fourth would leave each too few bits to tell the steps of a run apart.
pub const MOST_POINTS: usize = 3;

/// SplitMix64's output function: numbers that are alike give results that are not.
pub fn mix(left: u64, right: u64) -> u64 {
    let mut bits =
        (left.rotate_left(23) ^ right.wrapping_mul(0xd1b5_4a32_d192_ed03)).wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Names a step: a hash of its thread, its instruction, and how often that thread has been there.
///
/// Rejected: counting all of a run's steps. One more step anywhere, as in a first use, would move every later point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub order: u64,
    preemptions: Preemptions,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Preemptions {
    /// Once for each of these, at the first step whose point agrees with it in the bits of `mask`.
    At { points: Vec<Point>, mask: u64 },
    /// At random, at one step in 4 to one in 512.
    Walk { salt: u64 },
}

impl Plan {
    pub fn of_seed(seed: u64) -> Self {
        let (order, middle) = (seed % (1 << ORDER_BITS), (seed >> ORDER_BITS) % (1 << POINT_BITS));
        let count = (seed >> (ORDER_BITS + POINT_BITS)) as u32;
        if count == 0 && middle != 0 {
            return Self { order, preemptions: Preemptions::Walk { salt: middle } };
        }
        let bits = POINT_BITS / count.max(1);
        let points = (0..count).map(|index| Point(middle >> (index * bits))).collect();
        Self { order, preemptions: Preemptions::At { points, mask: (1 << bits) - 1 } }
    }

    /// A plan with any number of points, which has no seed.
    pub fn exactly(order: u64, points: &[Point]) -> Self {
        Self { order, preemptions: Preemptions::At { points: points.to_vec(), mask: u64::MAX } }
    }

    pub fn is_walk(&self) -> bool {
        matches!(self.preemptions, Preemptions::Walk { .. })
    }

    /// Whether to preempt at this step. It does not allocate.
    pub fn preempts_at(&mut self, point: Point) -> bool {
        match &mut self.preemptions {
            Preemptions::Walk { salt } => mix(*salt, point.0).is_multiple_of(4 << (*salt % 8)),
            Preemptions::At { points, mask } => {
                let found = points.iter().position(|wanted| (wanted.0 ^ point.0) & *mask == 0);
                found.map(|index| points.swap_remove(index)).is_some()
            }
        }
    }
}

/// The seed that preempts at `points`, if they fit in one.
pub fn seed_of(order: u64, points: &[Point]) -> Option<u64> {
    let count = (points.len() <= MOST_POINTS).then_some(points.len() as u32)?;
    let bits = POINT_BITS / count.max(1);
    let middle = points.iter().rev().fold(0, |packed, point| (packed << bits) | (point.0 % (1 << bits)));
    Some((order % (1 << ORDER_BITS)) | (middle << ORDER_BITS) | (u64::from(count) << (ORDER_BITS + POINT_BITS)))
}

/// The seed of a random walk.
pub fn walk_seed(random: u64) -> u64 {
    (random >> 2) | (1 << (ORDER_BITS + POINT_BITS - 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_preempts_once_at_each_of_its_points_and_nowhere_else() {
        for count in 0..=MOST_POINTS as u64 {
            let points: Vec<_> = (0..count).map(|index| Point(mix(count, index))).collect();
            let mut plan = Plan::of_seed(seed_of(77, &points).unwrap());
            assert_eq!(plan.order, 77);
            assert!((10..100).all(|other| !plan.preempts_at(Point(mix(count, other)))));
            assert!(points.iter().all(|&point| plan.preempts_at(point) && !plan.preempts_at(point)));
        }
        assert_eq!(seed_of(0, &[Point(1); MOST_POINTS + 1]), None);
    }

    #[test]
    fn any_number_makes_a_walk() {
        assert!([0, 1, u64::MAX].into_iter().all(|random| Plan::of_seed(walk_seed(random)).is_walk()));
    }
}
