//! Reads what each series did in the two ranges.

use super::ranges::{AFTER, BEFORE, Ranges, SliceSet, Slices};
use super::shape::{PARTS, Shapes};
use crate::model::{Aggregate, MetricType, SeriesKey, SeriesRef, Timer};
use crate::query::{QueryContext, Reservation, Result};
use crate::store::Resolution;

/// How many slices of all its series one scan fills. Each may hold a sketch until the scan ends.
const SLICES_PER_SCAN: usize = 2048;
/// About what the search holds for each series, slice and tag.
const BYTES_PER_SERIES: usize = 1024;
const BYTES_PER_SLICE: usize = 64;
const BYTES_PER_TAG: usize = 256;

/// One series in both ranges.
pub struct Profile<'a> {
    pub series: SeriesRef<'a>,
    /// All the data of each side. At least one side has some.
    pub totals: [Option<Aggregate>; 2],
    /// The slices of each side that have data.
    pub active: [SliceSet; 2],
    /// The slices of the baseline that its ends do not cut short.
    pub whole: SliceSet,
    /// Every slice of the baseline.
    pub slices: Vec<Slice>,
    /// Set for a timer with data on both sides.
    pub shapes: Option<Shapes>,
}

/// One series in one slice of the baseline.
#[derive(Clone, Copy, Default)]
pub struct Slice {
    /// As [`amount`] gives it, or a gauge's mean.
    pub amount: f64,
    /// As [`Shapes::residuals`] gives them.
    pub residuals: [f64; PARTS.len()],
}

/// The volume of an aggregate: a counter's total, or else the number of values.
pub fn amount(aggregate: &Aggregate) -> f64 {
    match aggregate {
        Aggregate::Counter(counter) => counter.sum,
        other => other.count(),
    }
}

/// Adds `added` to `total`, which may have nothing yet.
pub fn merge_into(total: &mut Option<Aggregate>, added: &Aggregate) {
    match total {
        Some(total) => total.merge(added),
        None => *total = Some(added.clone()),
    }
}

impl<'a> Profile<'a> {
    /// What the series of one family share.
    pub fn family(&self) -> (MetricType, &'a str) {
        (self.series.kind, self.series.name())
    }

    pub fn timer(&self, side: usize) -> Option<&Timer> {
        match &self.totals[side] {
            Some(Aggregate::Timer(timer)) => Some(timer),
            _ => None,
        }
    }

    pub fn amounts(&self) -> [f64; 2] {
        self.totals.each_ref().map(|total| total.as_ref().map_or(0.0, amount))
    }

    pub fn counts(&self) -> [f64; 2] {
        self.totals.each_ref().map(|total| total.as_ref().map_or(0.0, Aggregate::count))
    }

    fn new(series: SeriesRef<'a>, reading: Reading, whole: SliceSet) -> Self {
        let mut before = None;
        for slice in reading.baseline.iter().flatten() {
            merge_into(&mut before, slice);
        }
        let (totals, active) = ([before, reading.after], reading.active);
        let mut profile = Self { series, totals, active, whole, slices: Vec::new(), shapes: None };
        if let (Some(before), Some(after)) = (profile.timer(BEFORE), profile.timer(AFTER)) {
            profile.shapes = Shapes::compare(before, before.unweighted.count, after);
        }
        for aggregate in &reading.baseline {
            let mut slice =
                Slice { amount: aggregate.as_ref().map_or(0.0, amount), ..Slice::default() };
            match (aggregate, &profile.shapes) {
                (Some(Aggregate::Timer(timer)), Some(shapes)) => {
                    slice.residuals = shapes.residuals(timer)
                }
                (Some(Aggregate::Gauge(gauge)), _) => {
                    slice.amount = gauge.totals.mean().unwrap_or(0.0)
                }
                _ => {}
            }
            profile.slices.push(slice);
        }
        profile
    }

    fn bytes(&self) -> usize {
        let sketches: usize = self.totals.iter().flatten().map(Aggregate::heap_bytes).sum();
        let slices = self.slices.len() * BYTES_PER_SLICE;
        size_of::<Self>()
            + BYTES_PER_SERIES
            + sketches
            + slices
            + self.series.tags().count() * BYTES_PER_TAG
    }
}

/// The windows of one series that have been read so far.
#[derive(Clone)]
struct Reading {
    baseline: Vec<Option<Aggregate>>,
    after: Option<Aggregate>,
    active: [SliceSet; 2],
}

impl Reading {
    fn add(
        &mut self,
        side: usize,
        slice: usize,
        added: Aggregate,
        memory: &mut Reservation,
    ) -> Result<()> {
        self.active[side] |= 1 << slice;
        let slot = if side == BEFORE { &mut self.baseline[slice] } else { &mut self.after };
        let Some(merged) = slot else {
            return memory.grow(slot.insert(added).heap_bytes());
        };
        memory.shrink(merged.heap_bytes());
        merged.merge(&added);
        memory.grow(merged.heap_bytes())
    }
}

/// The profiles of those of `keys` that have data, in their order.
pub fn read<'a>(
    context: &QueryContext<'_>,
    keys: &'a [SeriesKey],
    ranges: &Ranges,
) -> Result<Vec<Profile<'a>>> {
    let slices = ranges.slices(keys.len());
    let scans: Vec<_> = keys.chunks(SLICES_PER_SCAN / slices.count(BEFORE)).collect();
    let profiles = context.map_in_parallel(&scans, |keys| scan(context, keys, ranges, slices))?;
    Ok(profiles.into_iter().flatten().collect())
}

fn scan<'a>(
    context: &QueryContext<'_>,
    keys: &'a [SeriesKey],
    ranges: &Ranges,
    slices: Slices,
) -> Result<Vec<Profile<'a>>> {
    let series: Vec<_> = keys.iter().map(SeriesKey::as_ref).collect();
    let mut memory =
        context.budget.reserve(series.len() * slices.count(BEFORE) * size_of::<Aggregate>())?;
    let empty = Reading { baseline: vec![None; slices.count(BEFORE)], after: None, active: [0; 2] };
    let mut readings = vec![empty; series.len()];
    for side in [BEFORE, AFTER] {
        let (range, resolution) = (ranges.sides[side], Resolution::Within(slices.step));
        for found in context.snapshot.windows_of_each(&series, range, resolution) {
            let (position, window) = found?;
            context.budget.check()?;
            readings[position].add(
                side,
                slices.index(side, window.start),
                window.aggregate,
                &mut memory,
            )?;
        }
    }
    let (mut profiles, whole) = (Vec::new(), slices.whole());
    for (series, reading) in series.into_iter().zip(readings) {
        if reading.active != [0; 2] {
            let profile = Profile::new(series, reading, whole);
            context.budget.check()?;
            context.budget.hold(profile.bytes())?;
            profiles.push(profile);
        }
    }
    Ok(profiles)
}
