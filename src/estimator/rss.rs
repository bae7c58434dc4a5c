//! Random subset sums: quantiles under inserts and deletes (Gilbert, Kotidis, Muthukrishnan and Strauss 2005).
//!
//! The universe of whole numbers is halved again and again. The coarse halvings are counted exactly (the
//! paper's section 4.6); each finer one keeps the totals of random subsets of its intervals. All of it is
//! sums, so order does not matter and sketches with one seed add up.
//!
//! Two changes reduce the error. A subset that lacks an interval says as much about it as one that has it,
//! so both are used. And a query walks down the halvings, making each two halves add up to their whole.

use rand::{Rng, SeedableRng};

use super::ranks::heap_bytes;
use super::{Random, Streaming};
use crate::sketch::weight_to_reach;

/// An estimate is the median of this many means.
const GROUPS: usize = 3;

/// Changes reach the subset sums in batches of this many, since those to one interval can be summed first.
const BATCH: usize = 4_096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RssShape {
    /// Keys have this many bits, at most 30.
    pub bits: u32,
    /// This many leading bits are counted exactly.
    pub exact_bits: u32,
    /// Random subsets for each further bit, in each of the three groups.
    pub subsets: usize,
}

/// Whether the subset with this seed has the interval: the seed times a column of the extended Hamming code.
fn contains(seed: u32, level: u32, interval: u32) -> bool {
    let mut bits = seed & (1 << level | interval);
    // Folded by hand, because this vectorises on processors without a vector population count.
    for shift in [16, 8, 4, 2, 1] {
        bits ^= bits >> shift;
    }
    bits & 1 == 1
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rss {
    shape: RssShape,
    seed: u64,
    total: i64,
    cells: Vec<i64>,
    /// The subset sums of each level finer than the cells, one level after another.
    sums: Vec<i64>,
    /// `(key, change)` pairs that are in `cells` but not yet in `sums`.
    pending: Vec<(u32, i32)>,
}

impl Rss {
    pub fn new(shape: RssShape, seed: u64) -> Self {
        let sums = vec![0; (shape.bits - shape.exact_bits) as usize * GROUPS * shape.subsets];
        Self {
            shape,
            seed,
            total: 0,
            cells: vec![0; 1 << shape.exact_bits],
            sums,
            pending: Vec::new(),
        }
    }

    /// The exact count of the keys that share their leading bits with `key`.
    pub fn count_near(&self, key: u32) -> i64 {
        self.cells[(key >> (self.shape.bits - self.shape.exact_bits)) as usize]
    }

    /// The seeds of one level's subsets. Making them again for each batch saves keeping them.
    ///
    /// All are odd: a query only asks how two halves differ, and an even seed takes both or neither.
    fn seeds(&self, level: u32) -> Vec<u32> {
        let mut random = Random::seed_from_u64(self.seed ^ u64::from(level) << 56);
        (0..GROUPS * self.shape.subsets).map(|_| random.next_u32() | 1).collect()
    }

    fn span(&self, level: u32) -> std::ops::Range<usize> {
        let (index, width) =
            ((level - self.shape.exact_bits - 1) as usize, GROUPS * self.shape.subsets);
        index * width..(index + 1) * width
    }

    /// Inserts copies of a key or, if `copies` is negative, deletes them.
    pub fn change(&mut self, key: u32, copies: i32) {
        self.cells[(key >> (self.shape.bits - self.shape.exact_bits)) as usize] +=
            i64::from(copies);
        self.total += i64::from(copies);
        self.pending.push((key, copies));
        if self.pending.len() >= BATCH {
            self.settle();
        }
    }

    /// Brings the subset sums up to date, and frees the batch.
    pub fn settle(&mut self) {
        if self.pending.is_empty() {
            return;
        }
        let mut changes = std::mem::take(&mut self.pending);
        changes.sort_unstable_by_key(|change| change.0);
        for level in (self.shape.exact_bits + 1..=self.shape.bits).rev() {
            let (seeds, span) = (self.seeds(level), self.span(level));
            let shift = self.shape.bits - level;
            for run in changes.chunk_by(|a, b| a.0 >> shift == b.0 >> shift) {
                let (interval, change) =
                    (run[0].0 >> shift, run.iter().map(|c| i64::from(c.1)).sum::<i64>());
                for (sum, &seed) in self.sums[span.clone()].iter_mut().zip(&seeds) {
                    *sum += change & -i64::from(contains(seed, level, interval));
                }
            }
        }
    }

    /// Adds a sketch of the same shape and seed.
    pub fn merge(&mut self, other: &Self) {
        self.total += other.total;
        let own = self.cells.iter_mut().chain(&mut self.sums);
        own.zip(other.cells.iter().chain(&other.sums)).for_each(|(own, other)| *own += other);
        self.pending.extend(&other.pending);
        self.settle();
    }

    /// Estimates how many more keys the interval `left` has than the one after it.
    fn imbalance(&self, level: u32, left: u32) -> f64 {
        let seeds = self.seeds(level);
        let groups = self.sums[self.span(level)]
            .chunks(self.shape.subsets)
            .zip(seeds.chunks(self.shape.subsets));
        let mean = |(sums, seeds): (&[i64], &[u32])| {
            let mut sum = 0.0;
            for (&inside, &seed) in sums.iter().zip(seeds) {
                let excess = (2 * inside - self.total) as f64;
                sum += if contains(seed, level, left) { excess } else { -excess };
            }
            sum / sums.len() as f64
        };
        let mut means: Vec<f64> = groups.map(mean).collect();
        means.sort_by(f64::total_cmp);
        means[GROUPS / 2]
    }

    /// The smallest key that is estimated to have `rank` keys at or below it.
    pub fn key_at(&mut self, mut rank: f64) -> u32 {
        self.settle();
        let (mut key, mut count) = (0, 0.0);
        for (cell, &cell_count) in (0..).zip(&self.cells).filter(|cell| *cell.1 > 0) {
            rank -= count;
            (key, count) = (cell, cell_count as f64);
            if rank <= count {
                break;
            }
        }
        for level in self.shape.exact_bits + 1..=self.shape.bits {
            key *= 2;
            let left = ((count + self.imbalance(level, key)) / 2.0).round().clamp(0.0, count);
            if left > 0.0 && (rank <= left || left == count) {
                count = left;
            } else {
                (key, rank, count) = (key + 1, rank - left, count - left);
            }
        }
        key
    }
}

/// Random subset sums of floats, whose keys are their sign, exponent and first few binary digits.
#[derive(Clone, Debug)]
pub(super) struct FloatRss {
    sums: Rss,
}

impl FloatRss {
    const SIGN_AND_EXPONENT: u32 = 12;

    pub fn new(digits: u32, subsets: usize, seed: u64) -> Self {
        let shape = RssShape {
            bits: Self::SIGN_AND_EXPONENT + digits,
            exact_bits: Self::SIGN_AND_EXPONENT,
            subsets,
        };
        Self { sums: Rss::new(shape, seed) }
    }

    /// Inserts copies of a value or, if `copies` is negative, deletes them.
    pub fn change(&mut self, value: f64, copies: i32) {
        let ordered = if value < 0.0 { !value.to_bits() } else { value.to_bits() | 1 << 63 };
        self.sums.change((ordered >> (64 - self.sums.shape.bits)) as u32, copies);
    }

    /// The value nearest zero that has this key.
    fn value_of(&self, key: u32) -> f64 {
        let shift = 64 - self.sums.shape.bits;
        let ordered = u64::from(key) << shift;
        f64::from_bits(if ordered >> 63 == 1 {
            ordered & !(1 << 63)
        } else {
            !ordered >> shift << shift
        })
    }

    pub fn merge(&mut self, other: &Self) {
        self.sums.merge(&other.sums);
    }
}

impl Streaming for FloatRss {
    fn insert(&mut self, value: f64) {
        self.change(value, 1);
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        let answer = |&q: &f64| {
            let key = self.sums.key_at(weight_to_reach(q, self.sums.total as f64));
            self.value_of(key)
        };
        qs.iter().map(answer).collect()
    }

    fn bytes(&self) -> usize {
        size_of::<Self>()
            + heap_bytes(&self.sums.cells)
            + heap_bytes(&self.sums.sums)
            + BATCH * size_of::<(u32, i32)>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{fed, shuffled};

    const SHAPE: RssShape = RssShape { bits: 12, exact_bits: 2, subsets: 64 };

    fn summed(changes: impl IntoIterator<Item = (u32, i32)>) -> Rss {
        let mut rss = Rss::new(SHAPE, 1);
        changes.into_iter().for_each(|(key, copies)| rss.change(key, copies));
        rss.settle();
        rss
    }

    #[test]
    fn the_generator_is_the_papers_matrix() {
        let row = |seed| {
            (0..8)
                .map(|column| if contains(seed, 3, column) { '1' } else { '0' })
                .collect::<String>()
        };
        assert_eq!([8, 4, 2, 1].map(row), ["11111111", "00001111", "00110011", "01010101"]);
    }

    #[test]
    fn four_survivors_of_a_million_are_recovered() {
        let keys = (0..1_000_000_u32).map(|i| i.wrapping_mul(2_654_435_761) >> 20);
        let mut counts = vec![0; 1 << SHAPE.bits];
        keys.clone().for_each(|key| counts[key as usize] += 1);
        let mut rss = summed((0..).zip(counts.clone()));
        keys.clone().take(4).for_each(|key| counts[key as usize] -= 1);
        (0..).zip(counts).for_each(|(key, count)| rss.change(key, -count));
        let mut survivors: Vec<u32> = keys.take(4).collect();
        survivors.sort_unstable();
        assert_eq!([1.0, 2.0, 3.0, 4.0].map(|rank| rss.key_at(rank))[..], survivors);
    }

    #[test]
    fn splitting_and_merging_changes_nothing_even_when_deletes_go_elsewhere() {
        let inserts: Vec<(u32, i32)> =
            shuffled(3_000, 2).into_iter().map(|key| (key as u32, 1)).collect();
        let mut merged = summed(inserts[..1_000].iter().map(|&(key, _)| (key, -1)));
        merged.merge(&summed(inserts.iter().copied()));
        assert_eq!(merged, summed(inserts[1_000..].iter().rev().copied()));
    }

    #[test]
    fn floats_keep_their_order_and_small_whole_numbers_their_value() {
        let values = [-300.0, -1.5, 0.0, 0.25, 7.0, 511.0];
        let qs = [0.1, 0.3, 0.5, 0.6, 0.8, 0.9];
        assert_eq!(fed(FloatRss::new(8, 128, 1), &values).quantiles(&qs), values);
    }
}
