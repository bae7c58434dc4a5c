//! [`Levels`] under a policy that says what to compact and when.

use super::{Level, Levels, MAX_LEVELS};
use crate::base::codec::{DecodeError, Reader};
use crate::sketch::algorithm::{Algorithm, Envelope, Range};
use crate::sketch::coins::Coins;
use crate::sketch::estimate::{Estimate, weight_to_reach};
use crate::sketch::raw_values::RawValues;
use crate::sketch::runs::Coding;

/// The number of bits in a level's schedule, and so of the sections that it has called for.
pub fn doublings(schedule: u64) -> usize {
    (u64::BITS - schedule.leading_zeros()) as usize
}

/// When and how much a level compacts, which is all that tells KLL from REQ. A level's `schedule` counts its compactions.
pub trait Policy: Copy {
    /// How many items a level `depth` below the top may hold when the whole is full.
    fn capacity(self, schedule: u64, depth: usize) -> usize;

    /// How many of a level's largest items its next compaction leaves alone.
    fn spared(self, schedule: u64) -> usize;

    /// How many of a level's largest items every compaction has left alone.
    fn protected(self) -> usize;

    /// A level takes in at least this many items above any value for each compaction that reaches
    /// that value.
    fn stride(self, schedule: u64) -> usize;

    /// The number of parts into which the top level divides the total weight.
    fn resolution(self) -> usize;
}

#[derive(Debug, Clone)]
pub struct Compactors<P> {
    policy: P,
    pub levels: Levels,
}

impl<P: Policy> Compactors<P> {
    pub fn new(policy: P) -> Self {
        Self { policy, levels: Levels::new() }
    }

    /// Adds levels whose policy protected at least as much as this one.
    pub fn merge(&mut self, other: &Levels, coins: &mut Coins) {
        self.levels.merge(other, coins);
        self.compress(coins);
    }

    /// Compacts the lowest full levels until the whole fits. Levels share their room, so one may
    /// stay over its own capacity while others are under theirs (Ivkin et al. 2019, section 3.1).
    pub(super) fn compress(&mut self, coins: &mut Coins) {
        let Self { policy, levels } = self;
        loop {
            let height = levels.stack.len();
            let capacity =
                |index: usize, level: &Level| policy.capacity(level.schedule, height - 1 - index);
            let indexed = levels.stack.iter().enumerate();
            let budget: usize = indexed.map(|(index, level)| capacity(index, level)).sum();
            let mut items = levels.item_count();
            for index in 0..height {
                if items <= budget {
                    return;
                }
                let level = &levels.stack[index];
                if level.items.len() >= capacity(index, level) {
                    items -= levels.compact(index, policy.spared(level.schedule), coins);
                }
            }
            if items <= budget {
                return;
            }
        }
    }

    pub fn decode(policy: P, reader: &mut Reader, range: Range) -> Result<Self, DecodeError> {
        let levels = Levels::decode(reader, range, MAX_LEVELS * policy.capacity(u64::MAX, 0))?;
        Ok(Self { policy, levels })
    }
}

impl<P: Policy> Algorithm for Compactors<P> {
    fn absorb(&mut self, raw: &mut RawValues, coins: &mut Coins) {
        raw.sort();
        self.levels.absorb(raw, self.policy.resolution(), coins);
        self.compress(coins);
    }

    fn total_weight(&self) -> f64 {
        self.levels.total_weight()
    }

    fn quantile(&self, q: f64, range: Range) -> Estimate {
        self.levels.quantile(q, self.policy, range)
    }

    fn quantile_value(&self, q: f64, (_, max): Range) -> f64 {
        self.levels.select(weight_to_reach(q, self.total_weight())).unwrap_or(max)
    }

    fn fraction_below(&self, value: f64, _: Range) -> f64 {
        self.levels.weight_below(value) / self.total_weight()
    }

    fn fraction_bounds(&self, value: f64, _: Range) -> Option<(f64, f64)> {
        Some(self.levels.fraction_bounds(value, self.policy))
    }

    fn envelope(&self, range: Range) -> Option<Envelope> {
        Some(self.levels.envelope(self.policy, range))
    }

    fn points(&self, _: Range) -> Vec<(f64, f64)> {
        self.levels.points()
    }

    fn is_exact(&self) -> bool {
        self.levels.is_exact()
    }

    fn heap_bytes(&self) -> usize {
        self.levels.heap_bytes()
    }

    fn encode(&self, out: &mut Vec<u8>, _: Range, coding: Coding) {
        self.levels.encode(out, coding);
    }
}
