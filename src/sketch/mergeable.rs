//! The sketch that is stored for each series and window.

use std::borrow::Cow;

use super::batch::{Batch, MAX_WEIGHT, MIN_WEIGHT};
use super::coins::Coins;
use super::kll::Kll;
use super::spec::{Kind, SketchSpec};
use super::summary::Summary;
use super::view::{Estimate, View};

/// Values wait until there are this many, since sorting them together is what makes adding cheap.
const BATCH: usize = 512;
/// A longer slice is added in pieces of this length, which stay in the processor's cache.
const PIECE: usize = 2048;

/// A mergeable summary of numbers that answers any quantile.
#[derive(Debug, Clone)]
pub struct Sketch {
    pub(super) kind: Kind,
    pub(super) coins: Coins,
    /// Values that are not in the summary yet.
    pub(super) pending: Batch,
    pub(super) summary: Option<Box<Summary>>,
}

impl Sketch {
    /// An empty sketch. The same seed and the same calls always give the same answers.
    #[inline]
    pub fn new(spec: SketchSpec, seed: u64) -> Self {
        Self {
            kind: spec.0,
            coins: Coins::new(seed),
            pending: Batch::new(),
            summary: None,
        }
    }

    /// Adds a value, unless it is NaN or infinite.
    #[inline]
    pub fn insert(&mut self, value: f64) {
        if value.is_finite() {
            self.pending.push(value);
            self.flush_if_full();
        }
    }

    /// Adds the finite ones of `values`.
    pub fn extend(&mut self, values: &[f64]) {
        self.extend_weighted(values, 1.0);
    }

    /// Adds the finite ones of `values`, each counting `weight` times. The weight is clamped to
    /// the range from 10⁻⁹ to 10¹²; if it is not positive, nothing is added.
    pub fn extend_weighted(&mut self, values: &[f64], weight: f64) {
        if weight > 0.0 {
            for piece in values.chunks(PIECE) {
                self.pending
                    .extend(piece, weight.clamp(MIN_WEIGHT, MAX_WEIGHT));
                self.flush_if_full();
            }
        }
    }

    /// Adds all that `other` summarises. An empty sketch takes on the other's spec; otherwise
    /// unequal parameters give the coarser of each.
    pub fn merge(&mut self, other: &Self) {
        if other.is_empty() {
            return;
        }
        self.coins.join(other.coins);
        let (Kind::Kll(ours), Kind::Kll(theirs)) = (self.kind, other.kind);
        self.kind = match self.is_empty() {
            true => other.kind,
            false => Kind::Kll(Kll {
                k: ours.k.min(theirs.k),
                tail: ours.tail.min(theirs.tail),
            }),
        };
        if let Some(theirs) = &other.summary {
            let ours = self.summary.get_or_insert_with(|| Box::new(Summary::new()));
            ours.merge(self.kind, theirs, &mut self.coins);
        }
        self.pending.append(&other.pending);
        self.flush_if_full();
    }

    /// Whether no value has been added.
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty() && self.summary.is_none()
    }

    /// The smallest value with at least the share `q` of the weight at or below it; 0 and 1 give
    /// the exact minimum and maximum. `None` if the sketch is empty or `q` is not from 0 to 1.
    pub fn quantile(&self, q: f64) -> Option<Estimate> {
        match q {
            0.0 => self.min().map(Estimate::exact),
            1.0 => self.max().map(Estimate::exact),
            0.0..1.0 => {
                let settled = self.settled();
                match &settled.summary {
                    Some(summary) => Some(summary.quantile(self.kind, q)),
                    None => settled.pending.sorted().quantile(q).map(Estimate::exact),
                }
            }
            _ => None,
        }
    }

    /// Whether the `q` quantile is over `threshold`.
    pub(crate) fn quantile_exceeds(&self, q: f64, threshold: f64) -> bool {
        self.quantile(q)
            .is_some_and(|estimate| estimate.value > threshold)
    }

    /// Prepares for many questions.
    #[doc(hidden)]
    pub fn view(&self) -> View {
        let mut sketch = self.settled().into_owned();
        sketch.pending.sort();
        View::new(sketch)
    }

    pub(crate) fn min(&self) -> Option<f64> {
        self.ranges().map(|range| range.0).reduce(f64::min)
    }

    pub(crate) fn max(&self) -> Option<f64> {
        self.ranges().map(|range| range.1).reduce(f64::max)
    }

    fn ranges(&self) -> impl Iterator<Item = (f64, f64)> {
        self.summary
            .iter()
            .map(|summary| summary.range)
            .chain(self.pending.range())
    }

    /// Whether unlike kinds were merged, which weakens the bounds.
    pub(crate) fn is_converted(&self) -> bool {
        false
    }

    /// All values, ascending, and their common weight, if that is how the sketch is stored.
    pub(crate) fn exact_values(&self) -> Option<(Cow<'_, [f64]>, f64)> {
        let weight = self
            .pending
            .common_weight()
            .filter(|_| self.keeps_values())?;
        Some((self.pending.sorted_values(), weight))
    }

    /// The memory held besides the sketch itself.
    #[doc(hidden)]
    pub fn heap_bytes(&self) -> usize {
        let summary = self.summary.as_ref();
        self.pending.heap_bytes()
            + summary.map_or(0, |summary| {
                size_of::<Summary>() + summary.ladder.heap_bytes()
            })
    }

    fn keeps_values(&self) -> bool {
        self.summary.is_none() && self.pending.len() <= self.kind.exact_limit()
    }

    /// The sketch as it is stored: only values, or only a summary.
    #[inline]
    pub(super) fn settled(&self) -> Cow<'_, Self> {
        let mut sketch = Cow::Borrowed(self);
        if !self.pending.is_empty() && !self.keeps_values() {
            sketch.to_mut().flush();
        }
        sketch
    }

    #[inline]
    fn flush_if_full(&mut self) {
        if self.pending.len() >= BATCH && !self.keeps_values() {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let summary = self.summary.get_or_insert_with(|| Box::new(Summary::new()));
        summary.absorb(self.kind, &mut self.pending, &mut self.coins);
        self.pending.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::codec::Reader;

    #[test]
    fn weighted_windows_survive_storage_and_merging() {
        let mut all = Sketch::new(SketchSpec::default(), 0);
        for (seed, weight) in [1.0, 10.0, 1.0 / 0.3, 0.5].into_iter().enumerate() {
            for len in [5, 1000] {
                let values: Vec<_> = (0..len)
                    .map(|index| f64::from(index) / f64::from(len))
                    .collect();
                let mut window = Sketch::new(SketchSpec::default(), seed as u64);
                window.extend_weighted(&values, weight);
                let mut bytes = Vec::new();
                window.encode(&mut bytes);
                let stored = Sketch::decode(&mut Reader::new(&bytes)).unwrap();
                assert_eq!(stored.quantile(0.3), window.quantile(0.3));
                all.merge(&stored);
            }
        }
        let (lower, upper) = all.quantile(0.5).unwrap().bounds.unwrap();
        assert!(
            (0.47..=0.5).contains(&lower) && (0.499..0.53).contains(&upper),
            "{lower} {upper}"
        );
    }
}
