//! The way back to an instruction of a trace.
//!
//! A step can cost 15 µs in a virtual machine, so stepping up to each of 10,000 instructions would take ten minutes.
//! A breakpoint gets there at once, but stops at the first visit to an address. A later visit takes a few in a row.

use std::collections::HashMap;

/// Only steps can enter libc or repeat a string instruction. Past this many, one more shows nothing new.
const MOST_STEPS: usize = 6;
/// No breakpoint may be put on the instruction: it is not the program's, or a run at full speed does not go that way.
const OUTSIDE: usize = usize::MAX;
const AVOIDED: usize = usize::MAX - 1;

#[derive(Clone, Copy)]
pub enum Move {
    /// One instruction, under the trap flag.
    Step,
    /// At full speed, to a breakpoint at this address.
    RunTo(usize),
}

/// The address of each instruction that ran, in order.
pub struct Trace {
    pub addresses: Vec<usize>,
    /// For each, the earliest place from which a breakpoint leads to it. Or `OUTSIDE`, or `AVOIDED`.
    reached_from: Vec<usize>,
}

impl Trace {
    pub fn new(addresses: Vec<usize>, in_program: impl Fn(usize) -> bool) -> Self {
        let mut after_last_visit = HashMap::new();
        let reached_from = (addresses.iter().enumerate())
            .map(|(place, &address)| match in_program(address) {
                true => after_last_visit.insert(address, place + 1).unwrap_or(0),
                false => OUTSIDE,
            })
            .collect();
        Self { addresses, reached_from }
    }

    /// Keeps later routes away from `address`, and says how often the trace visits it.
    pub fn avoid(&mut self, address: usize) -> usize {
        let visits = self.addresses.iter().zip(&mut self.reached_from).filter(|(visited, _)| **visited == address);
        visits.map(|(_, reached_from)| *reached_from = AVOIDED).count()
    }

    /// The moves from the start to just before instruction `goal`, unless it is avoided or takes too many steps.
    pub fn route_to(&self, goal: usize) -> Option<Vec<Move>> {
        if self.reached_from[goal] == AVOIDED {
            return None;
        }
        let (mut moves, mut here, mut steps) = (Vec::new(), 0, 0);
        while here < goal {
            let mut there = goal;
            while there > here && self.reached_from[there] > here {
                there -= 1;
            }
            if there > here {
                moves.push(Move::RunTo(self.addresses[there]));
                here = there;
            } else if steps < MOST_STEPS {
                moves.push(Move::Step);
                (here, steps) = (here + 1, steps + 1);
            } else {
                return None;
            }
        }
        Some(moves)
    }
}
