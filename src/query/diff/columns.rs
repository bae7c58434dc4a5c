//! Works out the effects of all the series of a family.

use std::collections::BTreeMap;

use super::candidate::Family;
use super::effect::{ASSUMED_DEVIATION, Column, Effect, FEWEST_SLICES, Measure, relative_change};
use super::level;
use super::profile::{Profile, merge_into};
use super::ranges::{AFTER, BEFORE, Ranges, SliceSet, positions};
use super::shape::{PARTS, Shapes, Shift};
use crate::model::{Aggregate, MetricType};
use crate::query::{Budget, Result};

/// Changes up to these sizes are not worth reporting, however much data shows them.
const SHAPE_TOLERANCE: f64 = 0.05;
const RELATIVE_TOLERANCE: f64 = 0.02;
/// A tag value with fewer values than this may be missing from the baseline by chance.
const FEWEST_NEW_VALUES: f64 = 20.0;
/// How many different sets of keys with new values are looked into, since each takes a pass over the family.
const MOST_NEW_KEY_SETS: usize = 8;

/// The family's columns. Those in one list are views of one aspect, so a cause found in one explains all.
pub fn by_aspect(
    family: &Family<'_>,
    ranges: &Ranges,
    budget: &Budget,
) -> Result<Vec<Vec<Column>>> {
    let schedule = Schedule::of(family.profiles);
    let column = |measure, tolerance, effect: &dyn Fn(&Profile<'_>) -> Option<Effect>| {
        vec![Column { measure, tolerance, effects: family.profiles.iter().map(effect).collect() }]
    };
    let tolerance = RELATIVE_TOLERANCE + schedule.tolerance;
    let mut aspects = vec![column(Measure::Volume, tolerance, &|it| volume(it, &schedule, ranges))];
    match family.kind {
        MetricType::Timer => aspects.push(shapes(family, &schedule, budget)?),
        MetricType::Gauge => {
            aspects.push(column(Measure::Level, RELATIVE_TOLERANCE, &level::of_gauge))
        }
        MetricType::Set => {
            // Members do not add up over time, so a longer side may have anything from as many to its share more.
            let tolerance = tolerance + relative_change(ranges.seconds).abs();
            aspects.push(column(Measure::Level, tolerance, &level::of_set));
        }
        MetricType::Counter => {}
    }
    Ok(aspects)
}

/// When a family sends.
struct Schedule {
    /// The slices of the baseline that are comparable with each other. Empty if they are too few.
    slices: Vec<usize>,
    /// The change in volume that comes from one range holding one more of the family's reports.
    tolerance: f64,
    /// Whether it is silent most of the time, and not by a timetable.
    is_sporadic: bool,
}

impl Schedule {
    /// A family that is silent about as often on both sides reports at intervals, and its pauses are not noise.
    fn of(profiles: &[Profile<'_>]) -> Self {
        let active =
            [BEFORE, AFTER].map(|side| profiles.iter().fold(0, |set, it| set | it.active[side]));
        let (whole, counts) = (profiles[0].whole, active.map(SliceSet::count_ones));
        let has_pauses = whole & !active[BEFORE] != 0;
        let is_periodic =
            has_pauses && !counts.contains(&0) && counts[BEFORE].abs_diff(counts[AFTER]) <= 1;
        let mut slices = positions(if is_periodic { whole & active[BEFORE] } else { whole });
        if slices.len() < FEWEST_SLICES || counts[BEFORE] == 0 {
            slices.clear();
        }
        let tolerance =
            if is_periodic { relative_change(counts.map(f64::from)).abs() } else { 0.0 };
        let is_sporadic = !is_periodic && 2 * counts[BEFORE] < whole.count_ones();
        Self { slices, tolerance, is_sporadic }
    }

    /// The difference of `figure` between each two successive slices.
    fn differences(&self, figure: impl Fn(usize) -> f64) -> Vec<f64> {
        self.slices.windows(2).map(|pair| figure(pair[1]) - figure(pair[0])).collect()
    }
}

/// Tests whether the amounts are shared between the sides as the time is.
fn volume(profile: &Profile<'_>, schedule: &Schedule, ranges: &Ranges) -> Option<Effect> {
    let (amounts, counts) = (profile.amounts(), profile.counts());
    let total = amounts[BEFORE].abs() + amounts[AFTER].abs();
    let sent = [BEFORE, AFTER]
        .map(|side| profile.timer(side).map_or(counts[side], |timer| timer.unweighted.count));
    let increment = total / (sent[BEFORE] + sent[AFTER]);
    if !increment.is_normal() {
        return None;
    }
    let is_counter = profile.series.kind == MetricType::Counter;
    // The variance of an amount over its mean. A counter's may be totals of many events, and its jitter tells.
    let dispersion = match (is_counter && increment > 1.0, schedule.slices.is_empty()) {
        (false, _) => increment,
        (true, false) if schedule.is_sporadic => increment,
        (true, false) => 1.0,
        (true, true) if counts[BEFORE] == counts[AFTER] => {
            (increment * ASSUMED_DEVIATION.powi(2)).max(1.0)
        }
        (true, true) => 2.0 * increment,
    };
    let [early, late] =
        ranges.seconds.map(|seconds| seconds / (ranges.seconds[BEFORE] + ranges.seconds[AFTER]));
    let information = total * early * late;
    let at_edge = if is_counter && counts[BEFORE] != counts[AFTER] {
        increment - dispersion.min(increment)
    } else {
        0.0
    };

    let sliced: f64 = schedule.slices.iter().map(|&slice| profile.slices[slice].amount.abs()).sum();
    let deviation = (2.0 * dispersion * sliced / schedule.slices.len() as f64).sqrt();
    let jitter = if sliced > 0.0 {
        schedule.differences(|slice| profile.slices[slice].amount / deviation)
    } else {
        Vec::new()
    };
    Some(Effect {
        size: (amounts[AFTER] * early - amounts[BEFORE] * late) / information,
        variance: dispersion / information,
        error: (at_edge / 2.0 / information).powi(2),
        skew: (early - late) * (dispersion / information).powi(2),
        jitter,
        is_paired: !counts.contains(&0.0),
    })
}

/// A column for each part of the distribution.
fn shapes(family: &Family<'_>, schedule: &Schedule, budget: &Budget) -> Result<Vec<Column>> {
    let borrowed = shapes_of_new_series(family, budget)?;
    let plain = |Shift { size, variance, error, skew, .. }| Effect {
        size,
        variance,
        error,
        skew,
        ..Effect::default()
    };
    let column = |part: usize| {
        let effect = |(position, profile): (usize, &Profile<'_>)| {
            let Some(own) = &profile.shapes else {
                return borrowed.get(&position)?.shifts[part].map(plain);
            };
            let scale = (f64::from(profile.active[BEFORE].count_ones())
                .max(schedule.slices.len() as f64)
                / 2.0)
                .sqrt();
            let jitter =
                schedule.differences(|slice| profile.slices[slice].residuals[part] * scale);
            Some(Effect { jitter, is_paired: true, ..plain(own.shifts[part]?) })
        };
        let measure = if part == 0 { Measure::Median } else { Measure::Tail };
        let effects = family.profiles.iter().enumerate().map(effect).collect();
        Column { measure, tolerance: SHAPE_TOLERANCE, effects }
    };
    Ok((0..PARTS.len()).map(column).collect())
}

/// Compares each series that has a new tag value with the baseline of those that agree with it in its other tags.
///
/// Otherwise a deploy that replaces every pod would leave nothing to compare.
fn shapes_of_new_series(family: &Family<'_>, budget: &Budget) -> Result<BTreeMap<usize, Shapes>> {
    let sent =
        |profile: &Profile<'_>| profile.timer(AFTER).map_or(0.0, |timer| timer.unweighted.count);
    let mut new_keys = BTreeMap::<usize, Vec<&str>>::new();
    for candidate in &family.candidates {
        if let Some((key, _)) = candidate.tag
            && family.is_absent(candidate, BEFORE)
            && family.members(candidate).map(sent).sum::<f64>() >= FEWEST_NEW_VALUES
        {
            for &member in &candidate.members {
                new_keys.entry(member).or_default().push(key);
            }
        }
    }
    let mut by_keys = BTreeMap::<Vec<&str>, Vec<usize>>::new();
    for (member, keys) in new_keys {
        by_keys.entry(keys).or_default().push(member);
    }

    let mut compared = BTreeMap::new();
    for (keys, members) in by_keys.into_iter().take(MOST_NEW_KEY_SETS) {
        let other_tags = |position: usize| -> Vec<_> {
            family.profiles[position].series.tags().filter(|(key, _)| !keys.contains(key)).collect()
        };
        let mut groups = BTreeMap::<_, (Vec<usize>, Vec<&Aggregate>)>::new();
        for member in members {
            groups.entry(other_tags(member)).or_default().0.push(member);
        }
        for (position, profile) in family.profiles.iter().enumerate() {
            if let Some((_, baselines)) = groups.get_mut(&other_tags(position)) {
                baselines.extend(&profile.totals[BEFORE]);
            }
        }
        for (members, baselines) in groups.into_values() {
            let mut merged = None;
            for baseline in baselines {
                budget.check()?;
                merge_into(&mut merged, baseline);
            }
            let Some(Aggregate::Timer(baseline)) = merged else { continue };
            // The members share one baseline, so each may count only its share of the values.
            let all_sent: f64 = members.iter().map(|&member| sent(&family.profiles[member])).sum();
            for member in members {
                budget.check()?;
                let Some(after) = family.profiles[member].timer(AFTER) else { continue };
                let count = baseline.unweighted.count * after.unweighted.count / all_sent;
                compared.extend(
                    Shapes::compare(&baseline, count, after).map(|shapes| (member, shapes)),
                );
            }
        }
    }
    Ok(compared)
}
