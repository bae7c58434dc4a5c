//! Merges many stored series into steps, by scanning the store once for all of them.

use crate::base::{Seconds, TimeRange};
use crate::model::{MetricType, SeriesRef};
use crate::query::budget::SERIES_PER_SCAN;
use crate::query::merged::MergedWindows;
use crate::query::steps::Steps;
use crate::query::{QueryContext, QueryError};
use crate::store::Resolution;

/// The fewest series that are worth a thread, unless they are counters or gauges.
pub const SERIES_PER_CHUNK: usize = 8;
/// A range is cut into this many pieces, if each gets that many steps.
const PIECES: i64 = 4;
const STEPS_PER_PIECE: i64 = 4;

/// One stored series of a query, and the total of the shifts that apply to it.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub series: SeriesRef<'a>,
    pub range: TimeRange,
    pub resolution: Resolution,
    pub shift: Seconds,
}

impl Input<'_> {
    /// Whether one scan can read both. Its series ascend, so one that is named twice is read, and counts, twice.
    fn is_read_before(&self, next: &Self) -> bool {
        (self.range, self.resolution, self.shift) == (next.range, next.resolution, next.shift)
            && self.series.kind == next.series.kind
            && self.series.text < next.series.text
    }

    /// The fewest series that are worth a thread.
    pub fn fewest_per_thread(&self) -> usize {
        match self.series.kind {
            MetricType::Counter | MetricType::Gauge => 128,
            MetricType::Timer | MetricType::Set => SERIES_PER_CHUNK,
        }
    }
}

/// As [`merge`], with a thread for each piece of the range. Every step is then sketched once, and not once for each
/// chunk of the series. `None` also unless the inputs are timers with one range, which has a start and enough steps.
pub fn merge_in_pieces(
    inputs: &[Input<'_>],
    steps: &Steps,
    context: &QueryContext<'_>,
) -> Result<Option<Vec<MergedWindows>>, QueryError> {
    let Some(&Input { range, shift, .. }) = inputs.first() else { return Ok(None) };
    let suits =
        |it: &Input<'_>| (it.series.kind, it.range, it.shift) == (MetricType::Timer, range, shift);
    let length = (range.to.min(context.now) - range.from) / PIECES;
    if range.from == TimeRange::ALL.from
        || length / STEPS_PER_PIECE < steps.length.seconds()
        || !inputs.iter().all(suits)
    {
        return Ok(None);
    }
    let cut = |piece: i64| match piece {
        0 => range.from,
        PIECES => range.to,
        _ => steps.around(range.from + piece * length + shift).from - shift,
    };
    let pieces = Vec::from_iter((0..PIECES).map(|it| TimeRange { from: cut(it), to: cut(it + 1) }));
    // A window that lies across a cut reaches past its step, so no window is counted in two pieces.
    let merged = context.map_in_parallel(&pieces, |&range| {
        let inputs = Vec::from_iter(inputs.iter().map(|&input| Input { range, ..input }));
        merge(&inputs, Some(steps), context)
    })?;
    Ok(merged.into_iter().collect())
}

/// A window for each of `steps` by its end, or else one for all time.
///
/// `None` if a window reaches past its step. Only a series' own windows, in order, show what that takes in.
pub fn merge(
    inputs: &[Input<'_>],
    steps: Option<&Steps>,
    context: &QueryContext<'_>,
) -> Result<Option<MergedWindows>, QueryError> {
    let mut merged = MergedWindows::new(&context.budget)?;
    let mut step = if steps.is_some() {
        TimeRange::NONE
    } else {
        TimeRange { from: Seconds::MIN, to: Seconds::MAX }
    };
    for scanned in inputs.chunk_by(Input::is_read_before).flat_map(|it| it.chunks(SERIES_PER_SCAN))
    {
        let Input { series: first, range, resolution, shift } = scanned[0];
        let has_sketches = matches!(first.kind, MetricType::Timer | MetricType::Set);
        let _memory =
            context.budget.reserve_for_scan(if has_sketches { scanned.len() } else { 0 })?;
        let series: Vec<_> = scanned.iter().map(|input| input.series).collect();
        context.budget.check()?;
        for window in context.snapshot.combined_windows(&series, range, resolution) {
            let mut window = window?;
            (window.start, window.end) = (window.start + shift, window.end + shift);
            if let Some(steps) = steps.filter(|_| !step.contains(window.start)) {
                step = steps.around(window.start);
            }
            if window.end > step.to {
                return Ok(None);
            }
            context.budget.check()?;
            merged.add(if steps.is_some() { step.to } else { 0 }, window)?;
        }
    }
    Ok(Some(merged))
}
