//! Quantiles of a stream's recent behaviour, by stochastic approximation.
//!
//! EWSA (Chen, Lambert and Pinheiro 2000) moves each estimate on its own. monotoneSA (Cao, Li, Chen and
//! Bu 2009) inverts one increasing curve through them all, so that they never cross. Neither has a
//! guarantee. A batch is only counted, never kept, so it may be of any size.

use super::Streaming;
use super::ranks::{heap_bytes, inner_quantiles, interpolate, sample_quantiles};

/// The estimates start from a sample of at least and at most this many values.
const FIRST_SAMPLE: (usize, usize) = (10, 256);

/// How a batch moves the estimates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Smoothing {
    /// Each estimate moves on its own.
    Ewsa,
    /// The estimates move together, and keep their order.
    Monotone,
}

/// What one batch showed about an estimate.
#[derive(Clone, Copy, Debug)]
struct Tally {
    at_or_below: u64,
    near: u64,
    /// The distances down and up to the closest values that differ from the estimate.
    closest: [f64; 2],
}

impl Tally {
    const EMPTY: Self = Self { at_or_below: 0, near: 0, closest: [f64::INFINITY; 2] };
}

#[derive(Clone, Copy, Debug)]
struct Tracker {
    fraction: f64,
    estimate: f64,
    density: f64,
    tally: Tally,
    /// The previous batch's `closest`.
    closest_before: [f64; 2],
}

impl Tracker {
    /// Bounds the density, since the step is divided by it and the papers' estimate can run to 0 or infinity.
    ///
    /// No tail is taken to be thinner than a Pareto tail of index 1, `scale` from the middle. Nor is the
    /// density high where two batches running found nothing nearby, as happens when constant values change.
    fn bound_density(&mut self, observed: f64, scale: f64) {
        let side = usize::from(observed < self.fraction);
        let empty = self.tally.closest[side].min(self.closest_before[side]);
        let empty = if self.tally.closest[side].max(self.closest_before[side]).is_finite() {
            empty
        } else {
            0.0
        };
        let floor = self.fraction.min(1.0 - self.fraction) / scale.max(empty);
        self.density = self.density.max(floor).min(empty.recip()).clamp(1e-300, 1e300);
    }
}

/// Follows chosen quantiles as their distribution drifts. Call [`observe`](Self::observe) with each
/// value and [`step`](Self::step) at the end of each batch.
#[derive(Clone, Debug)]
pub struct Smoother {
    method: Smoothing,
    weight: f64,
    /// The targets and both quartiles, in ascending order.
    trackers: Vec<Tracker>,
    first: Vec<f64>,
    /// Batches so far, with the first sample. Zero until that is complete.
    steps: u64,
    /// Values within this distance of an estimate count towards its density.
    window: f64,
    batch: u64,
    batch_range: (f64, f64),
    range: (f64, f64),
}

const NO_RANGE: (f64, f64) = (f64::INFINITY, f64::NEG_INFINITY);

impl Smoother {
    /// `weight` is how much each batch counts in the estimates. Zero weighs all batches alike, for steady data.
    pub fn new(method: Smoothing, targets: &[f64], weight: f64) -> Self {
        let tracker = |fraction| Tracker {
            fraction,
            estimate: 0.0,
            density: 0.0,
            tally: Tally::EMPTY,
            closest_before: [0.0; 2],
        };
        let trackers = inner_quantiles(targets.iter().copied().chain([0.25, 0.75]))
            .into_iter()
            .map(tracker)
            .collect();
        Self {
            method,
            weight,
            trackers,
            first: Vec::new(),
            steps: 0,
            window: 0.0,
            batch: 0,
            batch_range: NO_RANGE,
            range: NO_RANGE,
        }
    }

    /// Adds a finite value to the batch.
    pub fn observe(&mut self, value: f64) {
        self.range = (self.range.0.min(value), self.range.1.max(value));
        if self.steps == 0 {
            self.first.push(value + 0.0);
            if self.first.len() == FIRST_SAMPLE.1 {
                self.start();
            }
            return;
        }
        self.batch += 1;
        self.batch_range = (self.batch_range.0.min(value), self.batch_range.1.max(value));
        for Tracker { estimate, tally, .. } in &mut self.trackers {
            let distance = (value - *estimate).abs();
            tally.at_or_below += u64::from(value <= *estimate);
            tally.near += u64::from(distance <= self.window);
            let closest = &mut tally.closest[usize::from(value > *estimate)];
            *closest = if distance > 0.0 && distance < *closest { distance } else { *closest };
        }
    }

    /// Ends the batch and moves the estimates.
    pub fn step(&mut self) {
        if self.steps == 0 && self.first.len() >= FIRST_SAMPLE.0 {
            self.start();
        } else if self.batch > 0 {
            self.steps += 1;
            let weight = if self.weight > 0.0 { self.weight } else { (self.steps as f64).recip() };
            self.move_estimates(weight);
            self.end_batch(weight);
        }
    }

    /// The estimates, interpolated for quantiles that are not targets. None before the first value.
    pub fn estimates(&self, qs: &[f64]) -> Option<Vec<f64>> {
        if self.steps == 0 {
            return (!self.first.is_empty()).then(|| sample_quantiles(&self.first, qs));
        }
        let tracked = self.trackers.iter().map(|tracker| (tracker.fraction, tracker.estimate));
        let curve: Vec<_> =
            [(0.0, self.range.0)].into_iter().chain(tracked).chain([(1.0, self.range.1)]).collect();
        Some(qs.iter().map(|&q| interpolate(&curve, q)).collect())
    }

    fn start(&mut self) {
        let first = std::mem::take(&mut self.first);
        let fractions: Vec<f64> = self.trackers.iter().map(|tracker| tracker.fraction).collect();
        for (tracker, estimate) in
            self.trackers.iter_mut().zip(sample_quantiles(&first, &fractions))
        {
            tracker.estimate = estimate;
        }
        let count = first.len() as f64;
        self.set_window(0.0, count);
        for tracker in &mut self.trackers {
            let near = first
                .iter()
                .filter(|&&value| (value - tracker.estimate).abs() <= self.window)
                .count();
            tracker.density = near as f64 / count / (2.0 * self.window);
        }
        self.steps = 1;
    }

    /// The middle and the width of the interquartile range.
    fn body(&self) -> (f64, f64) {
        let at = |fraction| {
            self.trackers.iter().find(|t| t.fraction == fraction).map_or(0.0, |t| t.estimate)
        };
        (at(0.25).midpoint(at(0.75)), (at(0.75) - at(0.25)).abs())
    }

    /// The interquartile range times the mean of `1 / sqrt(i)` for `i` above `from` and up to `to`.
    fn set_window(&mut self, from: f64, to: f64) {
        let factor = 2.0 * ((to + 0.5).sqrt() - (from + 0.5).sqrt()) / (to - from);
        self.window = (self.body().1 * factor).clamp(1e-300, 1e300);
    }

    fn move_estimates(&mut self, weight: f64) {
        let (middle, width) = self.body();
        let batch = self.batch as f64;
        // Where each estimate now stands in the distribution, by equation 9 of Cao and others.
        let mut anchors = Vec::with_capacity(self.trackers.len());
        for tracker in &mut self.trackers {
            let observed = tracker.tally.at_or_below as f64 / batch;
            tracker.bound_density(observed, width.max((tracker.estimate - middle).abs()));
            let fraction = (1.0 - weight) * tracker.fraction + weight * observed;
            anchors.push(Anchor { fraction, value: tracker.estimate, density: tracker.density });
        }
        let mut least = self.range.0;
        for (tracker, anchor) in self.trackers.iter_mut().zip(&anchors) {
            let wanted = match self.method {
                Smoothing::Ewsa => anchor.value_at(tracker.fraction),
                Smoothing::Monotone => joint_value_at(&anchors, tracker.fraction),
            };
            // When most of a batch lies to one side, nothing suggests going past the whole of it.
            let above = self.batch - tracker.tally.at_or_below;
            let most = |side: u64| side >= 5 && side * 2 > self.batch;
            let low =
                if most(tracker.tally.at_or_below) { self.batch_range.0 } else { self.range.0 };
            let high = if most(above) { self.batch_range.1 } else { self.range.1 };
            tracker.estimate = wanted.max(low).min(high).max(least);
            if self.method == Smoothing::Monotone {
                least = tracker.estimate;
            }
        }
    }

    fn end_batch(&mut self, weight: f64) {
        let batch = std::mem::take(&mut self.batch) as f64;
        for tracker in &mut self.trackers {
            let tally = std::mem::replace(&mut tracker.tally, Tally::EMPTY);
            let seen = tally.near as f64 / batch / (2.0 * self.window);
            tracker.density = (1.0 - weight) * tracker.density + weight * seen;
            tracker.closest_before = tally.closest;
        }
        self.batch_range = NO_RANGE;
        self.set_window(batch, 2.0 * batch);
    }
}

/// A point of the distribution function, with its slope.
#[derive(Clone, Copy, Debug)]
struct Anchor {
    fraction: f64,
    value: f64,
    density: f64,
}

impl Anchor {
    fn value_at(&self, fraction: f64) -> f64 {
        self.value + (fraction - self.fraction) / self.density
    }
}

/// Equations 10 to 13 of Cao and others: each anchor's line runs as far as keeps the whole curve rising.
fn joint_value_at(anchors: &[Anchor], fraction: f64) -> f64 {
    let next = anchors.partition_point(|anchor| anchor.fraction < fraction);
    if next == 0 || next == anchors.len() {
        return anchors[next.saturating_sub(1)].value_at(fraction);
    }
    let (low, high) = (anchors[next - 1], anchors[next]);
    let reach = ((high.value - low.value) / 2.0)
        .min((high.fraction - low.fraction) / (low.density + high.density));
    let curve = [
        (low.fraction, low.value),
        (low.fraction + low.density * reach, low.value + reach),
        (high.fraction - high.density * reach, high.value - reach),
        (high.fraction, high.value),
    ];
    interpolate(&curve, fraction)
}

/// A smoother that steps after every `batch` values.
#[derive(Clone, Debug)]
pub(super) struct Batched {
    smoother: Smoother,
    batch: usize,
    waiting: usize,
}

impl Batched {
    pub fn new(smoother: Smoother, batch: usize) -> Self {
        Self { smoother, batch, waiting: 0 }
    }
}

impl Streaming for Batched {
    fn insert(&mut self, value: f64) {
        self.smoother.observe(value);
        self.waiting += 1;
        if self.waiting == self.batch {
            self.waiting = 0;
            self.smoother.step();
        }
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        self.smoother.estimates(qs).unwrap_or_default()
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + heap_bytes(&self.smoother.trackers) + heap_bytes(&self.smoother.first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{fed, normal};

    const TARGETS: [f64; 3] = [0.5, 0.9, 0.99];
    const TRUTH: [f64; 3] = [0.0, 1.2816, 2.3263];

    fn batched(method: Smoothing, targets: &[f64], weight: f64, batch: usize) -> Batched {
        Batched::new(Smoother::new(method, targets, weight), batch)
    }

    /// EWSA's bias and root mean square error at the targets, over runs of normal data whose mean drifts.
    fn ewsa_errors(batch: usize, count: usize, drift: f64) -> [(f64, f64); 3] {
        const RUNS: u64 = 150;
        let mut sums = [(0.0, 0.0); 3];
        for seed in 0..RUNS {
            let mean = |index: usize| drift * (index / batch) as f64;
            let values: Vec<f64> =
                normal(count, seed).iter().enumerate().map(|(i, z)| z + mean(i)).collect();
            let answers =
                fed(batched(Smoothing::Ewsa, &TARGETS, 0.05, batch), &values).quantiles(&TARGETS);
            for ((sum, answer), truth) in sums.iter_mut().zip(answers).zip(TRUTH) {
                let error = answer - truth - mean(count - 1);
                *sum = (sum.0 + error, sum.1 + error * error);
            }
        }
        sums.map(|(sum, squares)| (sum / RUNS as f64, (squares / RUNS as f64).sqrt()))
    }

    #[test]
    fn ewsa_is_nearly_unbiased_at_p99_as_printed() {
        // The paper has 0.02 and 0.005, where averaging batch quantiles is off by -1.16 and -0.59.
        for (batch, count) in [(5, 3_000), (15, 4_000)] {
            let (bias, _) = ewsa_errors(batch, count, 0.0)[2];
            assert!(bias.abs() < 0.12, "batches of {batch}: {bias}");
        }
    }

    #[test]
    fn ewsa_follows_the_papers_drift_about_as_closely() {
        for ((_, error), printed) in
            ewsa_errors(1, 1_000, 0.006).into_iter().zip([0.23, 0.27, 0.54])
        {
            assert!(error < 1.25 * printed, "{error} against {printed}");
        }
    }

    #[test]
    fn monotone_estimates_never_cross_where_independent_ones_do() {
        let targets = [0.5, 0.7, 0.9, 0.95, 0.99];
        let crossings = |method| {
            let mut smoother = batched(method, &targets, 0.05, 1);
            let crossed = |&(index, z): &(usize, f64)| {
                smoother.insert((z + (index as f64 / 500.0).sin()).exp());
                !smoother.quantiles(&targets).is_sorted()
            };
            normal(10_000, 1).into_iter().enumerate().filter(crossed).count()
        };
        assert!(crossings(Smoothing::Ewsa) > 100);
        assert_eq!(crossings(Smoothing::Monotone), 0);
    }

    #[test]
    fn a_small_monotone_step_equals_the_independent_one() {
        let anchors = [(0.49, 0.0, 0.4), (0.91, 1.3, 0.18)]
            .map(|(fraction, value, density)| Anchor { fraction, value, density });
        for (anchor, fraction) in anchors.iter().zip([0.5, 0.9]) {
            assert!((joint_value_at(&anchors, fraction) - anchor.value_at(fraction)).abs() < 1e-12);
        }
    }

    #[test]
    fn shrinking_weights_converge() {
        let answers = fed(batched(Smoothing::Monotone, &TARGETS, 0.0, 15), &normal(100_000, 2))
            .quantiles(&TARGETS);
        assert!(answers.iter().zip(TRUTH).all(|(a, b)| (a - b).abs() < 0.05), "{answers:?}");
    }

    #[test]
    fn estimates_recover_from_constants_outliers_and_leaps() {
        let noise = normal(1_000, 3);
        let pasts = [
            vec![10.0; 2_000],
            vec![0.0; 2_000],
            noise.iter().map(|z| 5_000.0 + 100.0 * z).collect(),
            [&noise[..], &[1e300], &noise].concat(),
        ];
        for method in [Smoothing::Ewsa, Smoothing::Monotone] {
            for (index, past) in pasts.iter().enumerate() {
                let present: Vec<f64> =
                    normal(25_000, 4).iter().map(|z| 100.0 + 10.0 * z).collect();
                let answers = fed(fed(batched(method, &TARGETS, 0.05, 100), past), &present)
                    .quantiles(&TARGETS);
                let close =
                    answers.iter().zip(TRUTH).all(|(a, z)| (a - 100.0 - 10.0 * z).abs() < 3.0);
                assert!(close, "{method:?} after past {index}: {answers:?}");
            }
        }
    }
}
