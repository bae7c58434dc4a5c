//! KLL as Karnin, Lang and Liberty (2016) print it: shrinking compactors above a sampler.
//!
//! The sampler stands in for every level of capacity two, so the size stops growing with the stream.
//! On its own this is the `sampler` algorithm; `kll-gk` and `linear` listen to its upper levels.

use rand::{RngExt, SeedableRng};

use super::ranks::{heap_bytes, weighted_quantiles};
use super::{Random, Streaming};
use crate::sketch::kernels::sort;

/// The paper's `c`: each level's capacity as a fraction of the next one's.
const SHRINK: f64 = 2.0 / 3.0;

/// Passes on one value, of weight `2^height`, for each `2^height` of weight that it takes in.
#[derive(Clone, Debug, Default)]
struct Sampler {
    height: usize,
    held: f64,
    weight: u64,
}

impl Sampler {
    /// `weight` must be positive and at most `2^height`.
    fn offer(&mut self, value: f64, weight: u64, random: &mut Random) -> Option<f64> {
        let (full, joint) = (1 << self.height, self.weight + weight);
        if joint <= full {
            if self.weight == 0 || random.random_range(0..joint) < weight {
                self.held = value;
            }
            self.weight = joint % full;
            return (joint == full).then_some(self.held);
        }
        let mut heavier = (value, weight);
        if weight < self.weight {
            heavier = (self.held, self.weight);
            (self.held, self.weight) = (value, weight);
        }
        (random.random_range(0..full) < heavier.1).then_some(heavier.0)
    }
}

#[derive(Clone, Debug, Default)]
struct Level {
    values: Vec<f64>,
    capacity: usize,
}

#[derive(Clone, Debug)]
pub(super) struct SamplerKll {
    k: usize,
    /// How many of the top levels keep the whole capacity `k` (section IV).
    fixed_top: usize,
    /// How many of the top levels the owner replaces. If any, it is the owner that calls `grow`.
    replaced: usize,
    sampler: Sampler,
    /// A value in `levels[h]` weighs `2^h`. Those below the sampler's height are empty.
    levels: Vec<Level>,
    random: Random,
}

impl SamplerKll {
    pub fn new(k: usize, fixed_top: usize, replaced: usize, seed: u64) -> Self {
        let (sampler, random) = (Sampler::default(), Random::seed_from_u64(seed));
        let mut kll = Self { k, fixed_top, replaced, sampler, levels: Vec::new(), random };
        if replaced == 0 {
            kll.grow();
        }
        kll
    }

    pub fn height(&self) -> usize {
        self.levels.len()
    }

    /// Adds a level on top, which shrinks all the others.
    pub fn grow(&mut self) {
        self.levels.push(Level::default());
        for (depth, level) in (self.replaced..).zip(self.levels.iter_mut().rev()) {
            let shrinks = if depth < self.fixed_top { 0 } else { depth as i32 };
            level.capacity = (self.k as f64 * SHRINK.powi(shrinks)).ceil() as usize + 1;
            level.values.shrink_to(level.capacity);
        }
    }

    /// Inserts a value, and calls `listener` with each value that reaches a height.
    pub fn push(&mut self, value: f64, listener: &mut impl FnMut(usize, f64)) {
        if self.levels.is_empty() {
            return listener(0, value);
        }
        if let Some(height) = self.sample(value, 1, listener)
            && self.is_full(height)
        {
            self.compact_upwards(listener);
        }
    }

    /// Returns the height that the sampler passed a value to, if it did.
    fn sample(
        &mut self,
        value: f64,
        weight: u64,
        listener: &mut impl FnMut(usize, f64),
    ) -> Option<usize> {
        let chosen = self.sampler.offer(value, weight, &mut self.random)?;
        let height = self.sampler.height;
        self.levels[height].values.push(chosen);
        listener(height, chosen);
        Some(height)
    }

    fn is_full(&self, height: usize) -> bool {
        self.levels.get(height).is_some_and(|level| level.values.len() >= level.capacity)
    }

    fn compact_upwards(&mut self, listener: &mut impl FnMut(usize, f64)) {
        let mut height = self.sampler.height;
        while self.is_full(height) {
            self.compact(height, listener);
            height += 1;
        }
        self.raise_sampler(listener);
    }

    /// Promotes a random alternate half of a level. An odd one out stays behind.
    fn compact(&mut self, height: usize, listener: &mut impl FnMut(usize, f64)) {
        if height + 1 == self.height() && self.replaced == 0 {
            self.grow();
        }
        let (lower, upper) = self.levels.split_at_mut(height + 1);
        let values = &mut lower[height].values;
        let staying = values.len() % 2;
        sort(&mut values[staying..]);
        let first = staying + usize::from(self.random.random::<bool>());
        for &value in values[first..].iter().step_by(2) {
            listener(height + 1, value);
            if let Some(next) = upper.first_mut() {
                next.values.push(value);
            }
        }
        values.truncate(staying);
    }

    /// Lets the sampler take over the levels that have shrunk to a capacity of two.
    fn raise_sampler(&mut self, listener: &mut impl FnMut(usize, f64)) {
        while self.sampler.height + 1 < self.height()
            && self.levels[self.sampler.height].capacity <= 2
        {
            let height = self.sampler.height;
            self.sampler.height += 1;
            for value in std::mem::take(&mut self.levels[height].values) {
                self.sample(value, 1 << height, listener);
            }
        }
    }

    /// Merges as in section III: whatever lies below the higher sampler is fed to it.
    pub fn merge(&mut self, other: &Self) {
        let deaf = &mut |_, _| ();
        while self.height() < other.height() {
            self.grow();
        }
        self.raise_sampler(deaf);
        for (value, weight) in other.items(usize::MAX) {
            let weight = weight as u64;
            if weight < 1 << self.sampler.height {
                self.sample(value, weight, deaf);
            } else {
                self.levels[weight.ilog2() as usize].values.push(value);
            }
        }
        while let Some(height) = (0..self.height()).find(|&height| self.is_full(height)) {
            self.compact(height, deaf);
        }
        self.raise_sampler(deaf);
    }

    /// The `(value, weight)` pairs held below a height.
    pub fn items(&self, below: usize) -> impl Iterator<Item = (f64, f64)> {
        let held =
            (self.sampler.weight > 0).then_some((self.sampler.held, self.sampler.weight as f64));
        let levels = self.levels.iter().take(below).zip(0..);
        levels
            .flat_map(|(level, height)| {
                level.values.iter().map(move |&v| (v, (1_u64 << height) as f64))
            })
            .chain(held)
    }
}

impl Streaming for SamplerKll {
    fn insert(&mut self, value: f64) {
        self.push(value, &mut |_, _| ());
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        weighted_quantiles(self.items(usize::MAX).collect(), qs)
    }

    fn bytes(&self) -> usize {
        let values: usize = self.levels.iter().map(|level| heap_bytes(&level.values)).sum();
        size_of::<Self>() + heap_bytes(&self.levels) + values
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{fed, shuffled, worst_rank_error};

    #[test]
    fn capacities_and_height_keep_the_papers_bounds() {
        let kll = fed(SamplerKll::new(200, 1, 0, 1), &shuffled(100_000, 1));
        let capacities: Vec<usize> = kll.levels.iter().rev().map(|level| level.capacity).collect();
        assert_eq!(capacities[..4], [201, 135, 90, 61]);
        assert!(capacities.iter().sum::<usize>() <= 600 + 2 * kll.height());
        assert!(kll.height() as f64 <= (100_000.0 / (SHRINK * 200.0)).log2() + 2.0);
    }

    #[test]
    fn the_weighted_sampler_is_unbiased() {
        let mut random = Random::seed_from_u64(5);
        let mut sampler = Sampler { height: 4, ..Sampler::default() };
        let mut passed = [0.0; 3];
        for _ in 0..20_000 {
            for (value, weight) in [(0.0, 3), (1.0, 11), (2.0, 7)] {
                if let Some(chosen) = sampler.offer(value, weight, &mut random) {
                    passed[chosen as usize] += 16.0 / 20_000.0;
                }
            }
        }
        for (passed, offered) in passed.into_iter().zip([3.0_f64, 11.0, 7.0]) {
            assert!((passed - offered).abs() < 0.2, "{passed} for {offered}");
        }
    }

    #[test]
    fn sketches_whose_samplers_differ_in_height_merge() {
        let values = shuffled(200_000, 6);
        let mut merged = SamplerKll::new(32, 1, 0, 0);
        let mut heights = Vec::new();
        for (seed, part) in
            (1..).zip([&values[..9_001], &values[9_001..190_000], &values[190_000..]])
        {
            let kll = fed(SamplerKll::new(32, 1, 0, seed), part);
            heights.push(kll.sampler.height);
            merged.merge(&kll);
        }
        assert!(heights[0] < heights[1], "{heights:?}");
        assert!(worst_rank_error(&mut merged, &values) < 4.0 / 32.0);
    }
}
