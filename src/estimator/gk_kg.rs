//! GK combined with its mirror image, for weighted streams (Gribelyuk, Sawettamalya, Wu and Yu 2024).
//!
//! Of two neighbours the older absorbs the younger, so there are no bands and no tree. The rank error
//! is always at most `epsilon` times the total weight. Batches and a sweep take the place of the
//! paper's search tree and priority queue: the time per value is the same, but amortised.

use super::Streaming;
use super::ranks::{Bracket, heap_bytes, safest_quantiles};
use crate::sketch::by_value;

/// The weight that an entry absorbed on one side, and how much more may lie unseen on that side.
#[derive(Clone, Copy, Debug, Default)]
struct Side {
    absorbed: f64,
    slack: f64,
}

impl Side {
    fn load(self) -> f64 {
        self.absorbed + self.slack
    }

    /// The side that a new neighbour of this entry starts with.
    fn inherited(self) -> Self {
        Self { absorbed: 0.0, slack: self.load() }
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    value: f64,
    weight: f64,
    arrival: u64,
    below: Side,
    above: Side,
}

impl Entry {
    fn total(&self) -> f64 {
        self.below.absorbed + self.weight + self.above.absorbed
    }
}

#[derive(Debug)]
pub(super) struct GkKg {
    epsilon: f64,
    entries: Vec<Entry>,
    pending: Vec<(f64, f64)>,
    arrivals: u64,
    total: f64,
}

impl GkKg {
    pub fn new(epsilon: f64) -> Self {
        Self {
            epsilon,
            entries: Vec::new(),
            pending: Vec::with_capacity(epsilon.recip().ceil() as usize),
            arrivals: 0,
            total: 0.0,
        }
    }

    /// `weight` must be positive.
    pub fn insert_weighted(&mut self, value: f64, weight: f64) {
        self.total += weight;
        self.pending.push((value, weight));
        if self.pending.len() == self.pending.capacity() {
            self.settle();
        }
    }

    /// Inserts the batch as if it had arrived in ascending order, and combines all that can be.
    fn settle(&mut self) {
        self.pending.sort_unstable_by(by_value);
        let limit = self.epsilon * self.total;
        let mut old = std::mem::take(&mut self.entries).into_iter().peekable();
        let mut kept = Vec::with_capacity(old.len() + old.len() / 8);
        for (value, weight) in self.pending.drain(..) {
            while let Some(entry) = old.next_if(|entry| entry.value <= value) {
                push_combining(&mut kept, entry, limit);
            }
            self.arrivals += 1;
            let below = old.peek().map_or_else(Side::default, |next| next.below.inherited());
            let above = kept.last().map_or_else(Side::default, |last| last.above.inherited());
            let entry = Entry { value, weight, arrival: self.arrivals, below, above };
            push_combining(&mut kept, entry, limit);
        }
        old.for_each(|entry| push_combining(&mut kept, entry, limit));
        self.entries = kept;
    }
}

/// Appends `entry`, combining it with its left neighbour for as long as the paper's rule allows.
fn push_combining(kept: &mut Vec<Entry>, mut entry: Entry, limit: f64) {
    while let Some(left) = kept.last_mut() {
        if left.arrival < entry.arrival {
            if left.above.load() + entry.total() <= limit {
                left.above.absorbed += entry.total();
                return;
            }
            break;
        }
        if entry.below.load() + left.total() > limit {
            break;
        }
        entry.below.absorbed += left.total();
        kept.pop();
    }
    kept.push(entry);
}

impl Streaming for GkKg {
    fn insert(&mut self, value: f64) {
        self.insert_weighted(value, 1.0);
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        self.settle();
        let mut passed = 0.0;
        let bracket = |entry: &Entry| {
            let before = passed + entry.below.absorbed;
            passed += entry.total();
            Bracket {
                value: entry.value,
                most_before: before + entry.below.slack,
                least_through: before - entry.above.slack + entry.weight,
            }
        };
        let brackets: Vec<Bracket> = self.entries.iter().map(bracket).collect();
        safest_quantiles(&brackets, self.total, qs)
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + heap_bytes(&self.entries) + heap_bytes(&self.pending)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{ascending, shuffled, worst_rank_error};

    #[test]
    fn the_papers_invariants_and_size_hold() {
        let zigzag = (0..50_000).map(|i| f64::from(if i % 2 == 0 { i } else { 100_000 - i }));
        for values in [ascending(50_000), shuffled(50_000, 3), zigzag.collect()] {
            let mut sketch = GkKg::new(0.01);
            for batch in values.chunks(100) {
                batch.iter().for_each(|&value| sketch.insert(value));
                let limit = 0.01 * sketch.total;
                assert!(sketch.entries.iter().all(|e| e.below.load().max(e.above.load()) <= limit));
                assert_eq!(sketch.entries.iter().map(Entry::total).sum::<f64>(), sketch.total);
            }
            assert!(sketch.entries.len() as f64 <= 2.0 / 0.01 * 500.0_f64.ln());
            assert!(worst_rank_error(&mut sketch, &values) <= 0.01);
        }
    }

    #[test]
    fn a_weight_counts_like_that_many_copies() {
        let mut sketch = GkKg::new(0.005);
        let mut copies = Vec::new();
        for value in shuffled(5_000, 4) {
            let weight = if value % 1_000.0 == 7.0 { 3_000 } else { 1 + value as usize % 9 };
            sketch.insert_weighted(value, weight as f64);
            copies.extend(std::iter::repeat_n(value, weight));
        }
        assert!(worst_rank_error(&mut sketch, &copies) <= 0.005);
    }
}
