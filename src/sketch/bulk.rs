//! Merging a great many sketches into one.

use super::coins::Coins;
use super::compressed::Compressed;
use super::kernels;
use super::levels::BulkLevels;
use super::mergeable::Sketch;
use super::spec::SketchSpec;

/// A run of values shorter than this is not worth halving.
const FEWEST_HALVED: usize = 32;

/// Quicker than [`Sketch::merge`] for each, and no less accurate.
///
/// That holds for raw values of the default spec with the weight of the first. All else is merged as usual: halving
/// the levels of compressed sketches early saves no time at equal accuracy.
pub struct BulkMerge {
    levels: Option<(BulkLevels, (f64, f64))>,
    others: Sketch,
    coins: Coins,
}

impl BulkMerge {
    /// The same seed and the same calls always give the same sketch.
    pub fn new(seed: u64) -> Self {
        let others = Sketch::new(SketchSpec::default(), seed);
        Self { levels: None, others, coins: Coins::new(!seed) }
    }

    /// Adds finite, ascending `values` of the default spec, each with a `weight` that a sketch can have.
    pub fn add_sorted(&mut self, values: &[f64], weight: f64) {
        let (Some(&min), Some(&max)) = (values.first(), values.last()) else { return };
        // A total that a sketch would keep exactly must stay exact.
        let is_few = self.others.compressed.is_none()
            && self.others.pending.len() + values.len() <= SketchSpec::default().0.exact_limit();
        if self.levels.is_none() && is_few || !self.widen(weight, (min, max)) {
            let mut sketch = Sketch::with_coins(SketchSpec::default().0, self.coins);
            sketch.extend_weighted(values, weight);
            return self.others.merge(&sketch);
        }
        if let Some((levels, _)) = &mut self.levels {
            levels.add_values(values, &mut self.coins);
        }
    }

    /// Adds all the values of `sketch`.
    pub fn add(&mut self, sketch: &Sketch) {
        let is_default = sketch.kind == SketchSpec::default().0 && sketch.conversion.is_none();
        match sketch.exact_values() {
            Some((values, weight)) if is_default && values.len() >= FEWEST_HALVED => {
                self.add_sorted(&values, weight);
            }
            _ => self.others.merge(sketch),
        }
    }

    /// Makes the levels' range hold `(min, max)`. False if they do not take items that weigh `unit`.
    fn widen(&mut self, unit: f64, (min, max): (f64, f64)) -> bool {
        let (levels, range) =
            self.levels.get_or_insert_with(|| (BulkLevels::new(unit), (min, max)));
        let takes = levels.unit() == unit;
        if takes {
            *range = (range.0.min(min), range.1.max(max));
        }
        takes
    }

    /// The sketch of all that was added.
    pub fn finish(self) -> Sketch {
        let Self { levels, mut others, mut coins } = self;
        let Some((mut levels, mut range)) = levels else { return others };
        let kind = SketchSpec::default().0;
        if others.kind == kind
            && others.pending.common_weight() == Some(levels.unit())
            && let Some((min, max)) = kernels::range(others.pending.values())
        {
            range = (range.0.min(min), range.1.max(max));
            levels.add_values(&others.pending.sorted_values(), &mut coins);
            others.pending.clear();
        }
        let compressed = Some(Compressed::of_kll(levels.finish(&mut coins), range));
        let mut sketch = Sketch { compressed, ..Sketch::with_coins(kind, coins) };
        sketch.merge(&others);
        sketch
    }
}
