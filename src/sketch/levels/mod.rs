//! Sorted levels whose items double in weight from one to the next: the body of KLL and of REQ,
//! which differ only in what they compact and when.

mod bounds;
mod bulk;
mod compactors;
mod format;
mod weights;

use super::coins::Coins;
use super::kernels;
use crate::sketch::by_value;
pub use bulk::BulkLevels;
pub use compactors::{Compactors, Policy, doublings};

/// With more levels than this, the lowest weighs too little to matter and is folded into the next.
const MAX_LEVELS: usize = 60;
/// The range of the lowest level's weight. Beyond the upper end the total weight saturates.
const MIN_UNIT: f64 = 1e-60;
const MAX_UNIT: f64 = 1e60;

#[derive(Debug, Clone, Default)]
struct Level {
    /// Ascending.
    items: Vec<f64>,
    /// Counts compactions, which decides how deep the next one cuts. Merging takes a bitwise or.
    schedule: u64,
    /// Independent coins flipped by compactions. Each moved any rank by one item's weight at most.
    flips: u64,
    /// Runs of another weight that were resampled into this level.
    roundings: u64,
    /// The opposite of the last coin, which the next compaction uses so that their errors tend to
    /// cancel (Ivkin et al. 2019, section 3.2).
    paired_coin: Option<bool>,
}

impl Level {
    /// Decides whether a compaction promotes the second item of each pair.
    fn flip(&mut self, coins: &mut Coins) -> bool {
        self.paired_coin.take().unwrap_or_else(|| {
            let coin = coins.flip();
            self.paired_coin = Some(!coin);
            self.flips = self.flips.saturating_add(1);
            coin
        })
    }
}

#[derive(Debug, Clone)]
pub struct Levels {
    /// The weight of an item in the lowest level.
    unit: f64,
    /// The levels, lowest first.
    stack: Vec<Level>,
}

impl Levels {
    fn new() -> Self {
        Self { unit: 1.0, stack: Vec::new() }
    }

    /// The weight of an item at `height`.
    fn weight(&self, height: usize) -> f64 {
        self.unit * (1u64 << height) as f64
    }

    /// Each level, lowest first, with the weight of one of its items.
    fn weighted_levels(&self) -> impl DoubleEndedIterator<Item = (&Level, f64)> {
        self.stack.iter().enumerate().map(|(height, level)| (level, self.weight(height)))
    }

    fn item_count(&self) -> usize {
        self.stack.iter().map(|level| level.items.len()).sum()
    }

    fn total_weight(&self) -> f64 {
        self.weighted_levels().map(|(level, weight)| level.items.len() as f64 * weight).sum()
    }

    fn weight_below(&self, value: f64) -> f64 {
        let count = |level: &Level| level.items.partition_point(|&item| item < value);
        self.weighted_levels().map(|(level, weight)| count(level) as f64 * weight).sum()
    }

    /// Whether no compaction or resampling has lost anything.
    fn is_exact(&self) -> bool {
        self.stack.iter().all(|level| level.flips == 0 && level.roundings == 0)
    }

    fn heap_bytes(&self) -> usize {
        let items: usize = self.stack.iter().map(|level| level.items.capacity()).sum();
        items * size_of::<f64>() + self.stack.capacity() * size_of::<Level>()
    }

    /// Every item with its weight, ascending.
    fn points(&self) -> Vec<(f64, f64)> {
        let mut points = Vec::with_capacity(self.item_count());
        for (level, weight) in self.weighted_levels() {
            points.extend(level.items.iter().map(|&item| (item, weight)));
        }
        // The stable sort finds the levels as runs and only merges them.
        points.sort_by(by_value);
        points
    }

    /// Promotes every other item of a level, except among its `spared` largest. Returns how many
    /// items that dropped.
    fn compact(&mut self, height: usize, spared: usize, coins: &mut Coins) -> usize {
        if height + 1 == self.stack.len() {
            self.stack.push(Level::default());
        }
        let [level, next, ..] = &mut self.stack[height..] else {
            return 0;
        };
        let pairs = level.items.len().saturating_sub(spared) / 2;
        level.schedule = level.schedule.saturating_add(1);
        let coin = level.flip(coins);
        kernels::halve(&mut level.items[..2 * pairs], coin);
        kernels::merge_into(&mut next.items, &level.items[..pairs]);
        level.items.drain(..2 * pairs);
        self.limit_height(coins);
        pairs
    }
}
