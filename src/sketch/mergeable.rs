//! The sketch that is stored for each series and window.

use std::borrow::Cow;

use super::arithmetic::{MAX_WEIGHT, MIN_WEIGHT};
use super::coins::Coins;
use super::compressed::Compressed;
use super::estimate::Estimate;
use super::kll::Kll;
use super::raw_values::RawValues;
use super::spec::{Kind, SketchSpec};

/// Values wait until there are this many, since sorting them together is what makes adding cheap.
const PENDING_LIMIT: usize = 512;
/// A longer slice is added in pieces of this length, which stay in the processor's cache.
const PIECE: usize = 1024;

/// A small, mergeable record of numbers that estimates any quantile.
#[derive(Debug, Clone)]
pub struct Sketch {
    pub(super) kind: Kind,
    pub(super) coins: Coins,
    /// Values that are not compressed yet.
    pub(super) pending: RawValues,
    pub(super) compressed: Option<Box<Compressed>>,
    /// Set once the sketch has changed kind: how far that may have moved a value, as a fraction of
    /// it. Infinite if the old kind promised nothing.
    pub(super) conversion: Option<f64>,
}

impl Sketch {
    /// An empty sketch. The same seed and the same calls always give the same answers.
    #[inline]
    pub fn new(spec: SketchSpec, seed: u64) -> Self {
        Self::with_coins(spec.0, Coins::new(seed))
    }

    #[inline]
    pub(super) fn with_coins(kind: Kind, coins: Coins) -> Self {
        Self { kind, coins, pending: RawValues::new(), compressed: None, conversion: None }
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
                self.pending.extend(piece, weight.clamp(MIN_WEIGHT, MAX_WEIGHT));
                self.flush_if_full();
            }
        }
    }

    /// Whether no value has been added.
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty() && self.compressed.is_none()
    }

    /// The smallest value with at least the fraction `q` of the weight at or below it; 0 and 1 give
    /// the exact minimum and maximum. `None` if the sketch is empty or `q` is not from 0 to 1.
    pub fn quantile(&self, q: f64) -> Option<Estimate> {
        let estimate = match q {
            0.0 => Estimate::exact(self.min()?),
            1.0 => Estimate::exact(self.max()?),
            0.0..1.0 => self.stored_form().inner_quantile(q)?,
            _ => return None,
        };
        let has_bounds = self.value_error().is_some();
        Some(if has_bounds { estimate } else { Estimate::unbounded(estimate.value) })
    }

    /// The value of [`Sketch::quantile`]. It sorts or compresses this sketch and not a copy, so the next call is cheap.
    pub(crate) fn quantile_in_place(&mut self, q: f64) -> Option<f64> {
        if self.keeps_values() {
            self.pending.sort();
        } else if !self.pending.is_empty() {
            self.flush();
        }
        match &self.compressed {
            Some(compressed) if 0.0 < q && q < 1.0 => {
                Some(compressed.algorithm().quantile_value(q, compressed.range))
            }
            _ => self.quantile(q).map(|estimate| estimate.value),
        }
    }

    /// How far a conversion may have moved a value, as a fraction of it. `None` if the sketch
    /// promises no bounds.
    pub(super) fn value_error(&self) -> Option<f64> {
        Some(self.conversion.unwrap_or(0.0)).filter(|&error| error < 1.0 && self.kind.has_bounds())
    }

    /// A quantile of a sketch in its stored form, for a `q` between 0 and 1.
    fn inner_quantile(&self, q: f64) -> Option<Estimate> {
        let Some(compressed) = &self.compressed else {
            return self.pending.sorted().quantile(q).map(Estimate::exact);
        };
        let estimate = compressed.algorithm().quantile(q, compressed.range);
        Some(
            self.conversion
                .map_or(estimate, |value_error| estimate.widened(value_error, compressed.range)),
        )
    }

    /// Whether the `q` quantile is over `threshold`. A moments sketch can mostly tell without
    /// estimating it.
    pub(crate) fn quantile_exceeds(&self, q: f64, threshold: f64) -> bool {
        let stored = self.stored_form();
        match stored.compressed.as_deref() {
            Some(compressed @ &Compressed { range: (min, max), .. }) if 0.0 < q && q < 1.0 => {
                threshold < min
                    || threshold < max
                        && compressed.algorithm().quantile_exceeds(q, threshold, (min, max))
            }
            _ => stored.quantile(q).is_some_and(|estimate| estimate.value > threshold),
        }
    }

    pub(crate) fn min(&self) -> Option<f64> {
        self.ranges().map(|range| range.0).reduce(f64::min)
    }

    pub(crate) fn max(&self) -> Option<f64> {
        self.ranges().map(|range| range.1).reduce(f64::max)
    }

    fn ranges(&self) -> impl Iterator<Item = (f64, f64)> {
        self.compressed.iter().map(|compressed| compressed.range).chain(self.pending.range())
    }

    /// Whether unlike kinds were merged, or `exact` passed its limit, so that the bounds are weaker
    /// than the spec promised.
    pub(crate) fn is_converted(&self) -> bool {
        self.conversion.is_some() || matches!(self.kind, Kind::Exact { .. }) && !self.keeps_values()
    }

    /// All values, ascending, and their common weight, if that is how the sketch is stored.
    pub(crate) fn exact_values(&self) -> Option<(Cow<'_, [f64]>, f64)> {
        let weight = self.pending.common_weight().filter(|_| self.keeps_values())?;
        Some((self.pending.sorted_values(), weight))
    }

    /// How many [`Sketch::exact_values`] there are and their weight, without sorting them.
    pub(crate) fn exact_count(&self) -> Option<(usize, f64)> {
        Some((self.pending.len(), self.pending.common_weight().filter(|_| self.keeps_values())?))
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        let compressed = self.compressed.as_ref();
        self.pending.heap_bytes()
            + compressed.map_or(0, |compressed| {
                size_of::<Compressed>() + compressed.algorithm().heap_bytes()
            })
    }

    fn keeps_values(&self) -> bool {
        self.compressed.is_none() && self.pending.len() <= self.kind.exact_limit()
    }

    /// The sketch as it is stored: all raw values, or all compressed.
    #[inline]
    pub(super) fn stored_form(&self) -> Cow<'_, Self> {
        let mut sketch = Cow::Borrowed(self);
        if !self.pending.is_empty() && !self.keeps_values() {
            sketch.to_mut().flush();
        }
        sketch
    }

    #[inline]
    pub(super) fn flush_if_full(&mut self) {
        if self.pending.len() >= PENDING_LIMIT && !self.keeps_values() {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if let Kind::Exact { .. } = self.kind {
            self.kind = Kind::Kll(Kll::DEFAULT);
            self.record_conversion(0.0);
        }
        let compressed = self.compressed.get_or_insert_with(|| Compressed::new(self.kind));
        compressed.absorb(&mut self.pending, &mut self.coins);
        self.pending.clear();
    }
}
