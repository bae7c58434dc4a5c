//! Merges thousands of sorted runs into KLL levels, without merging most of their items.
//!
//! A compaction needs only a sorted run, not a whole level. So once enough weight lies above a value, the part of
//! a new run below it is halved as it arrives, from level to level, by stepping through it in longer strides. What
//! is left is sorted in batches. Each halving counts as the flip that it is, so the bounds cover it.
//!
//! The levels are wider than KLL's until the end, which pays for the error of the early halvings.

use super::{Compactors, Level, Levels, Policy};
use crate::sketch::coins::Coins;
use crate::sketch::kernels;
use crate::sketch::kll::Kll;

/// The policy until the end.
const WIDE: Kll = Kll { k: 2 * Kll::DEFAULT.k, ..Kll::DEFAULT };
/// Waiting items are sorted into the levels once there are this many.
const BATCH: usize = 1024;
/// A level halves runs only below this many of its items' weights from the top, so the tail keeps its accuracy.
const FEWEST_ABOVE: f64 = 256.0;
/// It also leaves this many for each halving. The bounds assume a [`Policy::stride`] for each pair of them.
const ABOVE_PER_HALVING: f64 = 2.5;
/// A level's halvings may add a standard error of about the total weight over this.
const RESOLUTION: f64 = 768.0;

/// What a level has beside its sorted items.
#[derive(Clone)]
struct Intake {
    waiting: Vec<f64>,
    /// A run's items up to this are halved.
    limit: f64,
    /// How many runs have been halved, and how many `limit` allows for.
    halvings: u64,
    allowed: u64,
}

impl Levels {
    /// The largest item that has `weight` at or above it in its own level, which is from `lowest` up.
    fn value_under(&self, weight: f64, lowest: usize) -> Option<f64> {
        let of_level = |height: usize| {
            let items = &self.stack[height].items;
            let count = (weight / self.weight(height)) as usize + 1;
            Some(items[items.len().checked_sub(count)?])
        };
        (lowest..self.stack.len()).filter_map(of_level).reduce(f64::max)
    }
}

/// Levels of the default KLL that take runs in bulk.
pub struct BulkLevels {
    sorted: Compactors<Kll>,
    /// One for each level.
    intakes: Vec<Intake>,
    waiting: usize,
    /// The total weight when the limits were last set.
    limits_weight: f64,
}

impl BulkLevels {
    /// Empty levels, of which the lowest has items that weigh `unit`.
    pub fn new(unit: f64) -> Self {
        let mut sorted = Compactors::new(WIDE);
        sorted.levels.unit = unit;
        Self { sorted, intakes: Vec::new(), waiting: 0, limits_weight: 0.0 }
    }

    /// The weight of an item in the lowest level.
    pub fn unit(&self) -> f64 {
        self.sorted.levels.unit
    }

    /// Adds ascending values that each weigh the unit.
    pub fn add_values(&mut self, values: &[f64], coins: &mut Coins) {
        self.add_run(values, coins);
        self.sort_if_full(coins);
    }

    /// All that was added, under the default policy.
    pub fn finish(mut self, coins: &mut Coins) -> Compactors<Kll> {
        self.sort_waiting();
        let mut finished = Compactors::new(Kll::DEFAULT);
        finished.levels = self.sorted.levels;
        finished.compress(coins);
        // A query holds one of these for each step.
        finished.levels.stack.iter_mut().for_each(|level| level.items.shrink_to_fit());
        finished
    }

    fn add_run(&mut self, run: &[f64], coins: &mut Coins) {
        // What is left of the run is `len` items, `stride` apart.
        let (mut first, mut stride, mut len, mut height) = (0, 1, run.len(), 0);
        loop {
            if height >= self.intakes.len() {
                self.grow_to(height);
            }
            let intake = &mut self.intakes[height];
            let (item, before) = (|index: usize| run[first + index * stride], len);
            if intake.halvings >= intake.allowed {
                intake.waiting.extend((0..len).map(item));
                self.waiting += len;
                return;
            }
            while len > 0 && (len % 2 == 1 || item(len - 1) > intake.limit) {
                len -= 1;
                intake.waiting.push(item(len));
            }
            self.waiting += before - len;
            if len == 0 {
                return;
            }
            intake.halvings += 1;
            first += stride * usize::from(self.sorted.levels.stack[height].flip(coins));
            (stride, len, height) = (2 * stride, len / 2, height + 1);
        }
    }

    fn grow_to(&mut self, height: usize) {
        let closed = Intake { waiting: Vec::new(), limit: f64::MIN, halvings: 0, allowed: 0 };
        self.intakes.resize(height + 1, closed);
        let stack = &mut self.sorted.levels.stack;
        stack.resize(stack.len().max(height + 1), Level::default());
    }

    fn sort_waiting(&mut self) {
        for (intake, level) in self.intakes.iter_mut().zip(&mut self.sorted.levels.stack) {
            kernels::sort(&mut intake.waiting);
            kernels::merge_into(&mut level.items, &intake.waiting);
            intake.waiting.clear();
        }
        self.waiting = 0;
    }

    fn sort_if_full(&mut self, coins: &mut Coins) {
        if self.waiting < BATCH {
            return;
        }
        self.sort_waiting();
        self.sorted.compress(coins);
        let weight = self.sorted.levels.total_weight();
        let is_spent = |intake: &Intake| intake.allowed > 0 && intake.halvings >= intake.allowed;
        if weight >= 1.5 * self.limits_weight || self.intakes.iter().any(is_spent) {
            self.set_limits(weight);
        }
    }

    fn set_limits(&mut self, total: f64) {
        self.limits_weight = total;
        self.grow_to(self.sorted.levels.stack.len() - 1);
        let levels = &self.sorted.levels;
        // A level that begins to halve gets about as many runs as the one below it.
        let mut expected = 32;
        for (height, intake) in self.intakes.iter_mut().enumerate() {
            let (level, weight) = (&levels.stack[height], levels.weight(height));
            let most = (total / (RESOLUTION * weight)).powi(2) as u64;
            let allowed = (intake.halvings + expected.max(intake.halvings)).min(most);
            let above = weight * FEWEST_ABOVE.max(ABOVE_PER_HALVING * allowed as f64);
            // No compaction may reach a level's protected items.
            let protected = level.items.len().checked_sub(WIDE.protected());
            intake.allowed = 0;
            if let Some(protected) = protected
                && allowed > intake.halvings
                && let Some(limit) = levels.value_under(above, height)
            {
                (intake.limit, intake.allowed) = (limit.min(level.items[protected]), allowed);
                expected = allowed - intake.halvings;
            }
        }
    }
}
