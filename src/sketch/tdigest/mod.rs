//! The t-digest (Dunning and Ertl): weighted centroids that shrink towards both tails.
//!
//! A centroid at quantile q weighs at most 4·N·q·(1 - q) / compression, as in the paper.
//! Centroids are formed in one pass over sorted input rather than by searching for each value.

use std::hint::select_unpredictable;

use super::algorithm::{Algorithm, Range};
use super::arithmetic::{between, by_value, fraction_between, read_weight, saturate};
use super::coins::Coins;
use super::estimate::{Estimate, weight_to_reach};
use super::raw_values::RawValues;
use super::runs::{Coding, put_run, read_run_within};
use crate::base::codec::{DecodeError, Reader, ensure, put_number, put_varint};

/// A mean and a weight.
type Centroid = (f64, f64);

#[derive(Debug, Clone)]
pub struct TDigest {
    compression: f64,
    /// Ascending.
    centroids: Vec<Centroid>,
    total: f64,
}

impl TDigest {
    pub fn new(compression: u16) -> Self {
        Self { compression: compression.into(), centroids: Vec::new(), total: 0.0 }
    }

    pub fn merge(&mut self, other: &Self, coins: &mut Coins) {
        self.add(&other.centroids, other.total, coins);
    }

    fn add(&mut self, added: &[Centroid], weight: f64, coins: &mut Coins) {
        let total = self.total + weight;
        let mut merged = interleave(&self.centroids, added);
        // Clustering always from the same end would drag the centroids one way.
        let downwards = coins.flip();
        if downwards {
            merged.reverse();
        }
        self.centroids.clear();
        let mut passed = 0.0;
        let mut rest = &merged[..];
        while let Some(&(first, mut weight)) = rest.first() {
            // The limit, with q taken at the cluster's start and 1 - q at its end.
            let slope = 4.0 / self.compression * passed;
            let room = slope * (total - passed) / (total + slope);
            let (mut moment, mut len) = (0.0, 1);
            while let Some(next) = rest.get(len).filter(|next| weight + next.1 <= room) {
                moment += (next.0 - first) * next.1;
                weight += next.1;
                len += 1;
            }
            let last = rest[len - 1].0;
            let (low, high) = if downwards { (last, first) } else { (first, last) };
            self.centroids.push(((first + moment / weight).clamp(low, high), saturate(weight)));
            passed += weight;
            rest = &rest[len..];
        }
        if downwards {
            self.centroids.reverse();
        }
        self.total = self.centroids.iter().map(|centroid| centroid.1).sum();
    }

    /// Finds the first corner of the estimated distribution that satisfies `is_past`, and the one
    /// before it. A corner is a value and the weight below it. A centroid has half its weight on
    /// either side of its mean, unless it is a single value, as the outermost ones are.
    ///
    /// The search leaves out the first `skipped` centroids, which weigh `below`.
    fn segment(
        &self,
        (skipped, mut below): (usize, f64),
        (min, max): Range,
        is_past: impl Fn((f64, f64)) -> bool,
    ) -> [(f64, f64); 2] {
        let single = self.centroids[0].1.min(self.centroids[self.centroids.len() - 1].1);
        let mut before = (min, 0.0);
        for &(mean, weight) in &self.centroids[skipped..] {
            let inset = if weight <= single { 0.0 } else { weight / 2.0 };
            let [start, end] = [inset, weight - inset].map(|inside| (mean, below + inside));
            if is_past(end) {
                return if is_past(start) { [before, start] } else { [start, end] };
            }
            (before, below) = (end, below + weight);
        }
        [before, (max, self.total)]
    }

    /// Centroids that all lie short of `target`, with a whole one to spare: their number and weight.
    /// High quantiles are the usual ones, and are found sooner from the top.
    fn short_of(&self, target: f64) -> (usize, f64) {
        let mut below = self.total;
        if target > below / 2.0 {
            for (index, centroid) in self.centroids.iter().enumerate().rev() {
                if below < target {
                    return (index, below - centroid.1);
                }
                below -= centroid.1;
            }
        }
        (0, 0.0)
    }

    pub fn decode(
        compression: u16,
        reader: &mut Reader,
        range: Range,
    ) -> Result<Self, DecodeError> {
        let mut digest = Self::new(compression);
        let len = reader.count(reader.remaining())?;
        ensure(len > 0, "a digest is empty")?;
        digest.centroids.reserve_exact(len);
        for mean in read_run_within(reader, len, range)? {
            let weight = read_weight(reader)?;
            digest.centroids.push((mean, weight));
            digest.total += weight;
        }
        Ok(digest)
    }
}

/// Merges two ascending lists, from both ends at once since each step waits for the one before.
fn interleave(ours: &[Centroid], theirs: &[Centroid]) -> Vec<Centroid> {
    let mut merged = vec![(0.0, 0.0); ours.len() + theirs.len()];
    let (mut our_low, mut their_low, mut our_high, mut their_high) =
        (0, 0, ours.len(), theirs.len());
    while our_low + 1 < our_high && their_low + 1 < their_high {
        let (a, b) = (&ours[our_low], &theirs[their_low]);
        let ours_first = a.0 <= b.0;
        merged[our_low + their_low] = *select_unpredictable(ours_first, a, b);
        our_low += usize::from(ours_first);
        their_low += usize::from(!ours_first);
        let (a, b) = (&ours[our_high - 1], &theirs[their_high - 1]);
        let ours_last = a.0 > b.0;
        merged[our_high + their_high - 1] = *select_unpredictable(ours_last, a, b);
        our_high -= usize::from(ours_last);
        their_high -= usize::from(!ours_last);
    }
    let middle = &mut merged[our_low + their_low..our_high + their_high];
    let (from_ours, from_theirs) = middle.split_at_mut(our_high - our_low);
    from_ours.copy_from_slice(&ours[our_low..our_high]);
    from_theirs.copy_from_slice(&theirs[their_low..their_high]);
    middle.sort_by(by_value);
    merged
}

impl Algorithm for TDigest {
    fn absorb(&mut self, raw: &mut RawValues, coins: &mut Coins) {
        raw.sort();
        self.add(&raw.points().collect::<Vec<_>>(), raw.total_weight(), coins);
    }

    fn total_weight(&self) -> f64 {
        self.total
    }

    fn quantile(&self, q: f64, range: Range) -> Estimate {
        let target = weight_to_reach(q, self.total);
        let [low, high] = self.segment(self.short_of(target), range, |corner| corner.1 >= target);
        Estimate::unbounded(between(low.0, high.0, fraction_between(low.1, high.1, target)))
    }

    fn fraction_below(&self, value: f64, range: Range) -> f64 {
        let [low, high] = self.segment((0, 0.0), range, |corner| corner.0 >= value);
        between(low.1, high.1, fraction_between(low.0, high.0, value)) / self.total
    }

    fn points(&self, _: Range) -> Vec<(f64, f64)> {
        self.centroids.clone()
    }

    fn heap_bytes(&self) -> usize {
        self.centroids.capacity() * size_of::<Centroid>()
    }

    fn encode(&self, out: &mut Vec<u8>, _: Range, coding: Coding) {
        put_varint(out, self.centroids.len() as u64);
        let means: Vec<_> = self.centroids.iter().map(|centroid| centroid.0).collect();
        put_run(out, &means, coding);
        self.centroids.iter().for_each(|centroid| put_number(out, centroid.1));
    }
}
