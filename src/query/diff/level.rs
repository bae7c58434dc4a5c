//! How far a gauge's mean, or the number of a set's members, moved.

use super::effect::{ASSUMED_DEVIATION, Effect, FEWEST_SLICES, relative_change};
use super::profile::Profile;
use super::ranges::{AFTER, BEFORE, positions};
use crate::model::Aggregate;

/// The standard error of a level that never varied, and of a set's estimate.
const LEAST_DEVIATION: f64 = 0.01;
/// A reading is an outlier beyond this many median distances from the median.
const OUTLIER_DISTANCE: f64 = 6.0;

pub fn of_gauge(profile: &Profile<'_>) -> Option<Effect> {
    let [Some(Aggregate::Gauge(before)), Some(Aggregate::Gauge(after))] = &profile.totals else {
        return None;
    };
    let means = [before.totals.mean()?, after.totals.mean()?];
    let level = (means[BEFORE].abs() + means[AFTER].abs()) / 2.0;
    if level == 0.0 {
        return Some(Effect {
            variance: LEAST_DEVIATION.powi(2),
            is_paired: true,
            ..Effect::default()
        });
    }
    let spreads = [before, after]
        .map(|gauge| gauge.totals.squared_deviation / gauge.totals.count / level / level);
    let of_readings = spreads[BEFORE] / before.totals.count + spreads[AFTER] / after.totals.count;
    let slices: Vec<_> = positions(profile.active[BEFORE])
        .iter()
        .map(|&at| profile.slices[at].amount / level)
        .collect();
    let of_drift = if slices.len() >= FEWEST_SLICES {
        variance_of_drift(&without_outliers(slices))
    } else if before.totals.count >= FEWEST_SLICES as f64 {
        spreads[BEFORE]
    } else {
        2.0 * ASSUMED_DEVIATION.powi(2)
    };
    let variance = of_readings.max(of_drift) + LEAST_DEVIATION.powi(2);
    Some(Effect { size: relative_change(means), variance, is_paired: true, ..Effect::default() })
}

/// The variance of the difference between the means of two stretches that behave as `readings` do.
///
/// A level that wanders has a large variance beside that of its steps, and its mean is then as uncertain as any reading.
fn variance_of_drift(readings: &[f64]) -> f64 {
    let count = readings.len() as f64;
    let mean = readings.iter().sum::<f64>() / count;
    let squares: f64 = readings.iter().map(|reading| (reading - mean).powi(2)).sum();
    let steps: f64 = readings.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
    let persistence =
        if steps > 0.0 { (2.0 * squares / steps).powi(3).clamp(1.0, 4.0 * count) } else { 1.0 };
    2.0 * squares / (count - 1.0) / count * persistence
}

pub fn of_set(profile: &Profile<'_>) -> Option<Effect> {
    let [Some(Aggregate::Set(before)), Some(Aggregate::Set(after))] = &profile.totals else {
        return None;
    };
    let members = [before.unique(), after.unique()];
    let estimates = [before, after].iter().filter(|set| !set.is_exact()).count() as f64;
    Some(Effect {
        size: relative_change(members),
        variance: 4.0 / (members[BEFORE] + members[AFTER]),
        error: estimates * LEAST_DEVIATION.powi(2),
        is_paired: true,
        ..Effect::default()
    })
}

/// Draws in the outliers, so that a baseline which catches the start of an incident does not hide the rest of it.
fn without_outliers(readings: Vec<f64>) -> Vec<f64> {
    let centre = median(&mut readings.clone()).unwrap_or(0.0);
    let mut distances: Vec<_> = readings.iter().map(|reading| (reading - centre).abs()).collect();
    // A gauge that mostly rests on one value varies only by its outliers.
    let Some(usual) = median(&mut distances).filter(|&distance| distance > 0.0) else {
        return readings;
    };
    let reach = OUTLIER_DISTANCE * usual;
    readings.iter().map(|reading| reading.max(centre - reach).min(centre + reach)).collect()
}

/// Sorts `numbers`, and gives the middle one.
pub fn median(numbers: &mut [f64]) -> Option<f64> {
    numbers.sort_by(f64::total_cmp);
    numbers.get(numbers.len() / 2).copied()
}
