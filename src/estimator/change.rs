//! Detects that a distribution has changed (Kilpi and Varjonen, sections 3 and 4).
//!
//! A first sample chooses histogram bins. Extended P² then follows their boundaries, and each reading
//! tests how far those moved and how the new values fell. After a change it all starts again.
//!
//! The paper counts values between the moving boundaries, which misfires on tied values such as whole
//! milliseconds. We count between the learned ones, and compare with all counts since learning.

use super::Streaming;
use super::mdl::best_cuts;
use super::p2::Markers;
use super::ranks::{exact_quantile, inner_quantiles, sample_quantiles};
use crate::sketch::half_gap;
use crate::sketch::kernels::sort;

/// How many values choose the bins.
const LEARNING_VALUES: usize = 1_000;
/// A reading waits until it has this many values.
const LEAST_READING: u64 = 100;
/// A reading weighs no more than this many values, or a busy series would report every slight wobble.
const MOST_READING: f64 = 500.0;
/// How many of the latest values describe the new distribution.
const RECENT_VALUES: usize = 128;

/// The quantiles by which a [`Change`] is described.
pub const CHANGE_QUANTILES: [f64; 2] = [0.5, 0.95];

/// A change of distribution, described by its [`CHANGE_QUANTILES`].
#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    /// The quantiles from the end of learning until the previous reading.
    pub before: Vec<f64>,
    /// The quantiles of the latest values.
    pub after: Vec<f64>,
}

/// Watches one stream for changes, in at most about 10 kB.
#[derive(Clone, Debug)]
pub struct ChangeDetector {
    false_alarms: f64,
    sample: Vec<f64>,
    watch: Option<Watch>,
}

impl ChangeDetector {
    /// `false_alarms` is the fraction of readings of an unchanging stream that may report a change.
    pub fn new(false_alarms: f64) -> Self {
        Self { false_alarms, sample: Vec::new(), watch: None }
    }

    /// Takes a finite value.
    pub fn insert(&mut self, value: f64) {
        let value = value + 0.0;
        if let Some(watch) = &mut self.watch {
            return watch.insert(value);
        }
        self.sample.push(value);
        if self.sample.len() == LEARNING_VALUES {
            self.watch = Some(Watch::learn(std::mem::take(&mut self.sample), self.false_alarms));
        }
    }

    /// Tests the values since the last reading, if there are enough of them.
    pub fn read(&mut self) -> Option<Change> {
        let change = self.watch.as_mut()?.read(self.false_alarms)?;
        self.watch = None;
        Some(change)
    }

    /// The ascending cuts between the learned bins; a value on a cut is in the lower bin. `None` while learning.
    pub fn cuts(&self) -> Option<&[f64]> {
        self.watch.as_ref().map(|watch| &watch.cuts[..])
    }
}

#[derive(Clone, Debug)]
struct Watch {
    cuts: Vec<f64>,
    /// The cuts, with the sample's median and ends, so that even a single bin can be tested.
    cells: Vec<f64>,
    usual: Vec<u64>,
    fresh: Vec<u64>,
    fresh_count: u64,
    recent: Vec<f64>,
    markers: Markers,
    fractions: Vec<f64>,
    /// The boundaries at `fractions`, then the [`CHANGE_QUANTILES`], at the last reading.
    boundaries: Vec<f64>,
    /// Stands in for the paper's range from 0 to the loss threshold, which keeps outliers from P².
    range: (f64, f64),
    /// Half of the summed movement of the boundaries that chance could explain.
    tolerance: f64,
}

impl Watch {
    fn learn(mut sample: Vec<f64>, false_alarms: f64) -> Self {
        sort(&mut sample);
        let (min, max) = (sample[0], sample[sample.len() - 1]);
        let cuts = best_cuts(&sample);
        let mut cells = [&cuts[..], &[min.next_down(), exact_quantile(&sample, 0.5), max]].concat();
        sort(&mut cells);
        cells.dedup();

        let fraction =
            |&cut: &f64| sample.partition_point(|&value| value <= cut) as f64 / sample.len() as f64;
        let fractions = inner_quantiles(cuts.iter().map(fraction).chain(CHANGE_QUANTILES));
        let mut watch = Self {
            usual: vec![0; cells.len() + 1],
            fresh: vec![0; cells.len() + 1],
            fresh_count: 0,
            recent: Vec::with_capacity(RECENT_VALUES),
            markers: Markers::new(&fractions, sample.len()),
            boundaries: Vec::new(),
            range: ((min - (max - min)).max(f64::MIN), (max + (max - min)).min(f64::MAX)),
            tolerance: chance_movement(&sample, &fractions, false_alarms),
            cuts,
            cells,
            fractions,
        };
        sample.iter().for_each(|&value| watch.insert(value));
        let boundaries = watch.current_boundaries();
        watch.accept(boundaries);
        watch
    }

    fn insert(&mut self, value: f64) {
        self.fresh[self.cells.partition_point(|&edge| edge < value)] += 1;
        match self.recent.get_mut(self.fresh_count as usize % RECENT_VALUES) {
            Some(oldest) => *oldest = value,
            None => self.recent.push(value),
        }
        self.fresh_count += 1;
        self.markers.insert(value.clamp(self.range.0, self.range.1));
    }

    fn current_boundaries(&mut self) -> Vec<f64> {
        self.markers.quantiles(&[&self.fractions[..], &CHANGE_QUANTILES].concat())
    }

    fn read(&mut self, false_alarms: f64) -> Option<Change> {
        if self.fresh_count < LEAST_READING {
            return None;
        }
        let boundaries = self.current_boundaries();
        if self.boundaries_moved(&boundaries) || self.frequencies_differ(false_alarms) {
            let before = self.boundaries[self.fractions.len()..].to_vec();
            return Some(Change {
                before,
                after: sample_quantiles(&self.recent, &CHANGE_QUANTILES),
            });
        }
        self.accept(boundaries);
        None
    }

    /// Adds the values since the last reading to the baseline that later readings are tested against.
    fn accept(&mut self, boundaries: Vec<f64>) {
        for (usual, fresh) in self.usual.iter_mut().zip(&mut self.fresh) {
            *usual += std::mem::take(fresh);
        }
        self.fresh_count = 0;
        self.recent.clear();
        self.boundaries = boundaries;
    }

    /// Whether the boundaries moved further than chance explains (equation 7).
    fn boundaries_moved(&self, now: &[f64]) -> bool {
        let pairs = self.boundaries.iter().zip(now).take(self.fractions.len());
        pairs.map(|(&old, &new)| half_gap(old, new)).sum::<f64>().abs() > self.tolerance
    }

    /// The test of the counts in the bins (section 3.2), as a likelihood ratio: that has Pearson's
    /// distribution but tolerates nearly empty cells.
    fn frequencies_differ(&self, false_alarms: f64) -> bool {
        let scale = (MOST_READING / self.fresh_count as f64).min(1.0);
        let totals = [self.usual.iter().sum::<u64>() as f64, self.fresh_count as f64 * scale];
        let (mut statistic, mut occupied) = (0.0, 0.0);
        for (&usual, &fresh) in self.usual.iter().zip(&self.fresh) {
            let counts = [usual as f64, fresh as f64 * scale];
            let pooled = (counts[0] + counts[1]) / (totals[0] + totals[1]);
            occupied += f64::from(u8::from(pooled > 0.0));
            for (count, total) in counts.into_iter().zip(totals).filter(|pair| pair.0 > 0.0) {
                statistic += 2.0 * count * (count / (total * pooled)).ln();
            }
        }
        occupied > 1.0 && chi_square_tail(statistic, occupied - 1.0) < false_alarms
    }
}

/// Solves equation 8 for the movement, taking the distribution from the learning sample.
fn chance_movement(sorted: &[f64], fractions: &[f64], false_alarms: f64) -> f64 {
    let delta =
        ((4.0 * fractions.len() as f64 / false_alarms).ln() / (2.0 * LEAST_READING as f64)).sqrt();
    let movement = |&fraction: &f64| {
        let [low, at, high] =
            [fraction - delta, fraction, fraction + delta].map(|q| exact_quantile(sorted, q));
        half_gap(low, at).max(half_gap(at, high))
    };
    fractions.iter().map(movement).sum()
}

/// The chance that a chi-square variable exceeds `x`, by the recurrence of the incomplete gamma function.
///
/// Odd degrees of freedom are rounded up to even, which errs towards silence.
fn chi_square_tail(x: f64, freedom: f64) -> f64 {
    let mut term = (-x / 2.0).exp();
    let mut tail = term;
    for i in 1..(freedom / 2.0).ceil() as u32 {
        term *= x / 2.0 / f64::from(i);
        tail += term;
    }
    tail
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::normal;

    /// The changes found when reading after every 200 values, each with the number of its reading.
    fn changes(values: &[f64], false_alarms: f64) -> Vec<(usize, Change)> {
        let mut detector = ChangeDetector::new(false_alarms);
        let reading = |(index, chunk): (usize, &[f64])| {
            chunk.iter().for_each(|&value| detector.insert(value));
            Some((index, detector.read()?))
        };
        values.chunks(200).enumerate().filter_map(reading).collect()
    }

    fn shaped(count: usize, shape: impl Fn(usize, f64) -> f64) -> Vec<f64> {
        normal(count, 9).into_iter().enumerate().map(|(index, z)| shape(index, z)).collect()
    }

    #[test]
    fn the_tail_matches_printed_tables() {
        for (x, freedom, tail) in [(5.991, 2.0, 0.05), (23.209, 10.0, 0.01)] {
            assert!((chi_square_tail(x, freedom) / tail - 1.0).abs() < 1e-3);
        }
    }

    #[test]
    fn false_alarms_come_near_their_nominal_rate() {
        let alarms = changes(&shaped(300_000, |_, z| z.exp()), 0.02).len();
        let readings = 1_500 - 5 * (alarms + 1);
        let rate = alarms as f64 / readings as f64;
        assert!((0.005..0.04).contains(&rate), "{rate}");
    }

    #[test]
    fn awkward_but_steady_streams_raise_no_alarm() {
        let shapes: [fn(usize, f64) -> f64; 5] = [
            |_, _| 5.0,
            |_, z| z.exp().round(),
            |_, z| (4.0 * z).exp(),
            |_, z| if z < 0.5 { 0.0 } else { 100.0 + z },
            |_, z| z.signum() * f64::MAX,
        ];
        for (index, shape) in shapes.into_iter().enumerate() {
            assert_eq!(changes(&shaped(30_000, shape), 1e-6), [], "shape {index}");
        }
    }

    #[test]
    fn each_kind_of_change_is_reported_once_and_at_once() {
        let shapes: [fn(usize, f64) -> f64; 4] = [
            |i, z| if i < 4_000 { 20.0 + z } else { 21.0 + z },
            |i, z| if i < 4_000 { z } else { 3.0 * z },
            |i, _| if i < 4_000 { 5.0 } else { 4.0 },
            |i, z| if i >= 4_000 && i % 8 == 0 { 50.0 } else { z },
        ];
        for (index, shape) in shapes.into_iter().enumerate() {
            let readings: Vec<usize> =
                changes(&shaped(8_000, shape), 1e-6).iter().map(|c| c.0).collect();
            assert_eq!(readings, [20], "shape {index}");
        }
        let (_, change) = &changes(&shaped(8_000, shapes[0]), 1e-6)[0];
        assert!(
            (change.before[0] - 20.0).abs() < 0.1 && (change.after[0] - 21.0).abs() < 0.3,
            "{change:?}"
        );
    }

    #[test]
    fn the_boundary_test_sees_a_large_shift_and_not_chance() {
        let mut watch = Watch::learn(normal(LEARNING_VALUES, 1), 1e-6);
        for (shift, moved) in [(0.0, false), (5.0, true)] {
            normal(3_000, 2).iter().for_each(|z| watch.insert(z + shift));
            let boundaries = watch.current_boundaries();
            assert_eq!(watch.boundaries_moved(&boundaries), moved);
        }
    }
}
