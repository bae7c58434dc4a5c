//! Relative rank error from elastic compactors (Gribelyuk, Sawettamalya, Wu and Yu 2025).
//!
//! Range `i` holds the values whose rank is near `k * 2^i`, and hands its overflow to the next. Values
//! are negated inside, so that the accurate end is the high one.
//!
//! A compactor here compacts only when it overflows, where the paper's does at every insert. So it
//! needs `log2(k) + 3` spare blocks, not `5 log2(k) + 5 log2(log2(n))`.

use rand::{Rng, RngExt, SeedableRng};

use super::ranks::heap_bytes;
use super::{Random, Streaming};
use crate::sketch::kernels::sort;
use crate::sketch::weight_to_reach;

#[derive(Clone, Debug, Default)]
struct Compactor {
    values: Vec<f64>,
    /// The paper's `z`, a binary fraction whose first bit belongs to the first block.
    progress: u128,
}

impl Compactor {
    /// Steps `z` to the next multiple of `2^-blocks`, and returns how many blocks escape this compaction.
    fn advance(&mut self, blocks: u32) -> usize {
        let step = 1 << (u128::BITS - blocks);
        // Should the schedule ever run out, starting it again is the paper's reset.
        self.progress = (self.progress & !(step - 1)).wrapping_add(step).max(step);
        (u128::BITS - self.progress.trailing_zeros()) as usize
    }

    fn shrink_to(&mut self, blocks: u32, k: usize, next: &mut Vec<f64>, random: &mut Random) {
        if self.values.len() < (blocks as usize + 1) * k {
            return;
        }
        let protected = self.advance(blocks) * k + self.values.len() % 2;
        self.values.select_nth_unstable_by(protected, f64::total_cmp);
        let tail = &mut self.values[protected..];
        sort(tail);
        next.extend(tail.iter().skip(usize::from(random.random::<bool>())).step_by(2));
        self.values.truncate(protected);
        self.values.shrink_to((blocks as usize + 2) * k);
    }
}

/// The paper's sub-sketch `H_i`: a sampler, a chain of compactors, and last a buffer that never compacts.
#[derive(Clone, Debug)]
struct Range {
    /// No value of this range is smaller, and none of the one before is larger.
    floor: f64,
    /// A value in `chain[j]` weighs `2^(base + j)`; the sampler passes one in `2^base`.
    base: usize,
    chain: Vec<Compactor>,
    /// Values sampled since the last time step.
    fresh: usize,
    /// The potentials of the next range's intervals that ended during this range's present one.
    ended: f64,
}

impl Range {
    fn new(index: usize, k: usize) -> Self {
        let base = index.saturating_sub(k.ilog2() as usize);
        let chain = vec![Compactor::default(); index - base + 1];
        Self { floor: f64::NEG_INFINITY, base, chain, fresh: 0, ended: 0.0 }
    }

    fn weight(&self) -> u64 {
        self.chain
            .iter()
            .zip(self.base..)
            .map(|(c, height)| (c.values.len() as u64) << height)
            .sum()
    }

    fn shrink_to(&mut self, blocks: u32, k: usize, random: &mut Random) {
        for index in 1..self.chain.len() {
            let (lower, upper) = self.chain.split_at_mut(index);
            lower[index - 1].shrink_to(blocks, k, &mut upper[0].values, random);
        }
    }

    /// Algorithm 4: moves the largest values to `next` until `keep` of the weight is left.
    fn spill(&mut self, keep: u64, next: &mut Self, random: &mut Random) {
        let mut weight = self.weight();
        self.chain.iter_mut().for_each(|compactor| sort(&mut compactor.values));
        // The lightest values weigh half of what `next` keeps, so every other one survives.
        let mut survives: bool = random.random();
        while weight > keep {
            let tops =
                self.chain.iter().enumerate().filter_map(|(j, c)| Some((j, *c.values.last()?)));
            let Some((index, value)) = tops.max_by(|a, b| a.1.total_cmp(&b.1)) else {
                break;
            };
            self.chain[index].values.pop();
            let height = self.base + index;
            weight -= 1 << height;
            next.floor = value;
            survives ^= height < next.base;
            if survives || height >= next.base {
                next.chain[height.saturating_sub(next.base)].values.push(value);
            }
        }
        self.chain.iter_mut().for_each(|compactor| compactor.values.shrink_to_fit());
    }
}

#[derive(Clone, Debug)]
pub(super) struct Elastic {
    /// The block size, `1 / epsilon`. A power of two.
    k: usize,
    ranges: Vec<Range>,
    count: u64,
    random: Random,
}

impl Elastic {
    pub fn new(k: usize, seed: u64) -> Self {
        Self { k, ranges: vec![Range::new(0, k)], count: 0, random: Random::seed_from_u64(seed) }
    }

    /// The potential of a range's present interval (section 4.4). Empty ranges have 1.
    fn potential(&self, index: usize) -> f64 {
        1.0 + self.ranges.iter().skip(index).map(|range| range.ended).sum::<f64>()
    }

    /// One of the paper's time steps, taken when a range has sampled a batch.
    fn step(&mut self, first: usize) {
        if let Some(last) = self.ranges.last_mut() {
            last.ended += 1.0;
        }
        for index in first.. {
            let [own, child] =
                [index, index + 1].map(|i| (self.potential(i) as u128).next_power_of_two().ilog2());
            let blocks = (own - child + self.k.ilog2() + 3).min(u128::BITS - 1);
            self.ranges[index].shrink_to(blocks, self.k, &mut self.random);
            let rank = (self.k as u64) << index;
            if self.ranges[index].weight() <= 3 * rank {
                return;
            }
            self.reset(index + 1);
            let (lower, upper) = self.ranges.split_at_mut(index + 1);
            lower[index].spill(2 * rank, &mut upper[0], &mut self.random);
        }
    }

    /// Ends a range's interval, creating the range if need be.
    fn reset(&mut self, index: usize) {
        if index == self.ranges.len() {
            self.ranges.push(Range::new(index, self.k));
        }
        self.ranges[index - 1].ended += self.potential(index);
        let range = &mut self.ranges[index];
        range.ended = 0.0;
        range.chain.iter_mut().for_each(|compactor| compactor.progress = 0);
    }
}

impl Streaming for Elastic {
    fn insert(&mut self, value: f64) {
        self.count += 1;
        let value = 0.0 - value;
        // Half of all values belong to the last range, a quarter to the one before.
        let index = self.ranges.iter().rposition(|range| range.floor <= value).unwrap_or(0);
        let range = &mut self.ranges[index];
        if self.random.next_u64().trailing_zeros() as usize >= range.base {
            range.chain[0].values.push(value);
            range.fresh = (range.fresh + 1) & (self.k - 1);
            if range.fresh == 0 {
                self.step(index);
            }
        }
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        let mut items: Vec<(f64, u64)> = Vec::new();
        for range in &self.ranges {
            for (compactor, height) in range.chain.iter().zip(range.base..) {
                items.extend(compactor.values.iter().map(|&value| (value, 1 << height)));
            }
        }
        items.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut total = 0;
        for (_, weight) in &mut items {
            total += *weight;
            *weight = total;
        }
        // Sampling keeps the total only on average, so ranks count from the accurate end.
        let answer = |&q: &f64| {
            let larger =
                self.count.saturating_sub(weight_to_reach(q, self.count as f64).ceil() as u64);
            -items[items.partition_point(|item| item.1 <= larger).min(items.len() - 1)].0
        };
        qs.iter().map(answer).collect()
    }

    fn bytes(&self) -> usize {
        let compactors = self.ranges.iter().flat_map(|range| &range.chain);
        let values: usize =
            compactors.map(|c| size_of::<Compactor>() + heap_bytes(&c.values)).sum();
        size_of::<Self>() + heap_bytes(&self.ranges) + values
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{ascending, fed, shuffled};

    #[test]
    fn a_fixed_size_gives_the_papers_schedule() {
        let mut compactor = Compactor::default();
        let compacted = [(); 8].map(|()| 7 - compactor.advance(6));
        assert_eq!(compacted, [1, 2, 1, 3, 1, 2, 1, 4]);
    }

    #[test]
    fn progress_never_passes_the_running_sum_of_resizes() {
        let (mut compactor, mut sum) = (Compactor::default(), 0.0);
        for blocks in shuffled(200, 1).into_iter().map(|v| 7 + v as u32 % 70) {
            assert!(compactor.advance(blocks) <= blocks as usize);
            sum += 0.5_f64.powi(blocks as i32);
            assert!(compactor.progress as f64 / 2.0_f64.powi(128) <= sum * (1.0 + 1e-12));
        }
    }

    #[test]
    fn ranges_are_disjoint_and_weigh_one_to_three_times_their_rank() {
        for values in [ascending(100_000), shuffled(100_000, 2)] {
            let sketch = fed(Elastic::new(16, 3), &values);
            assert!(sketch.ranges.len() > 10);
            for (index, pair) in sketch.ranges.windows(2).enumerate() {
                let rank = 16 << index;
                let unstepped = (pair[0].fresh as u64) << pair[0].base;
                assert!((rank..=3 * rank + unstepped).contains(&pair[0].weight()), "range {index}");
                let mut held = pair[0].chain.iter().flat_map(|compactor| &compactor.values);
                assert!(held.all(|value| (pair[0].floor..=pair[1].floor).contains(value)));
            }
        }
    }
}
