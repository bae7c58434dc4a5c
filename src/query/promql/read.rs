//! Turns the cells of selected series into points.

use std::ops::Range;

use super::histogram::Histogram;
use super::matching::Form;
use super::scan::{Cell, FEWEST_COMBINED};
use super::select::Selected;
use super::series::{Series, Value, Vector};
use super::spans::{Span, Spans};
use super::statistic::Sum;
use super::{Promql, Result};
use crate::base::{Millis, Seconds};
use crate::format::prometheus::Scale;
use crate::model::{Aggregate, Window};
use crate::query::sliding::SlidingMerge;

/// How many series that need no sketches share a scan, and how many cells they may have in all.
const SERIES_PER_BATCH: usize = 128;
const CELLS_PER_BATCH: usize = 1 << 17;

/// What a point is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// What a scrape at that time would give.
    Instant,
    /// As `Instant`, but never with the open window: a range selector's sample.
    Sample,
    /// 1 wherever `Instant` has a value. That mostly needs no window.
    Presence,
    /// The total of the windows that end in a range.
    Increase(Millis),
    /// That total for each second that the windows span.
    Rate(Millis),
    /// The rate of the last window.
    LastRate(Millis),
}

impl Reading {
    /// The length of its range, if it adds the windows of one.
    pub fn range(self) -> Option<Millis> {
        match self {
            Self::Instant | Self::Sample | Self::Presence => None,
            Self::Increase(range) | Self::Rate(range) | Self::LastRate(range) => Some(range),
        }
    }
}

/// What is made of each series as soon as it is read, so that its samples or sketches need not be kept.
pub type Finish<'f> = &'f (dyn Fn(Series) -> Result<Series> + Sync);

/// The cells and the divisor of each step at which a series is present.
type Present = Vec<Option<(Range<usize>, f64)>>;

impl Promql<'_> {
    /// The series of `selected` at `times`, which never go back.
    pub(super) fn read(
        &self,
        selected: &[Selected],
        reading: Reading,
        times: &[Millis],
        finish: Finish<'_>,
    ) -> Result<Vector> {
        let shares_scan =
            |it: &Selected| !it.form.needs_sketches() && it.sources.len() < FEWEST_COMBINED;
        let most = (CELLS_PER_BATCH / times.len().max(1)).clamp(1, SERIES_PER_BATCH);
        let alike = selected.chunk_by(|a, b| shares_scan(a) && shares_scan(b) && a.form == b.form);
        let batches: Vec<_> = alike.flat_map(|alike| alike.chunks(most)).collect();
        let read = self
            .context
            .map_in_parallel(&batches, |batch| self.read_batch(batch, reading, times, finish))?;
        Ok(read.into_iter().flatten().collect())
    }

    /// Reads series of one form.
    fn read_batch(
        &self,
        batch: &[Selected],
        reading: Reading,
        times: &[Millis],
        finish: Finish<'_>,
    ) -> Result<Vector> {
        let form = &batch[0].form;
        let spans = self.spans(times, |time| self.span(form, reading, time))?;
        let Some(&first_edge) = spans.edges.first() else { return Ok(Vec::new()) };
        // A gauge keeps its last value, and a `ttl` runs from the last window, however long ago that was.
        let needs_latest = *form == Form::Gauge && reading != Reading::Presence
            || batch.iter().any(|selected| selected.ttl.is_some());
        let mut latest = vec![Cell::default(); batch.len()];
        if needs_latest && first_edge > 0 {
            latest = self.latest_before(batch, first_edge)?;
        }
        let needs_windows = needs_latest || reading != Reading::Presence;
        let mut scanned =
            self.scan(if needs_windows { batch } else { &[] }, &spans, needs_latest)?;

        let mut vector = Vec::new();
        let mut all_cells = scanned.cells.drain(..);
        for (selected, latest) in batch.iter().zip(&latest) {
            let cells = all_cells.next().unwrap_or_default();
            let present = present_steps(selected, &spans, &cells, latest.end);
            let series = match reading {
                Reading::Presence => self.ones(selected, &present)?,
                _ => self.points(selected, &present, cells, latest)?,
            };
            for series in series.into_iter().filter(|series| !series.is_empty()) {
                vector.push(finish(series)?);
            }
        }
        Ok(vector)
    }

    /// The windows that give the point at `time`. `None` if it can have none.
    fn span(&self, form: &Form, reading: Reading, time: Millis) -> Option<Span> {
        let Some(range) = reading.range() else {
            let to =
                if reading == Reading::Sample { self.edge(time) } else { self.instant_edge(time)? };
            let from = match form {
                _ if reading == Reading::Presence => to,
                Form::Gauge => to,
                Form::Quantiles { max_age, .. } => {
                    self.edge(self.interval(time, *max_age).from).min(to)
                }
                _ => 0,
            };
            return Some(Span { from, to, present_at: to, divisor: 1.0 });
        };
        let mut windows = self.closed_windows(time, range)?;
        if let Reading::LastRate(_) = reading {
            windows.from = self.edge(Millis(windows.to * 1000 - 1));
        }
        let seconds = (windows.to - windows.from) as f64;
        let divisor = match reading {
            // A range that had to be widened gets its share of the window.
            Reading::Increase(_) if self.interval(time, range).from < time - range => {
                seconds / range.as_seconds_f64()
            }
            Reading::Increase(_) => 1.0,
            _ => seconds,
        };
        Some(Span { from: windows.from, to: windows.to, present_at: windows.from, divisor })
    }

    fn ones(&self, selected: &Selected, present: &Present) -> Result<Vector> {
        let one = |step: usize| present[step].as_ref().map(|_| Value::Float(1.0));
        let all = selected.form.expand(&selected.labels).into_iter();
        all.map(|labels| Series::build(self.budget(), labels, present.len(), one)).collect()
    }

    /// The series that `selected` gives. `latest` is its last cell before the first span.
    fn points(
        &self,
        selected: &Selected,
        present: &Present,
        cells: Vec<Cell>,
        latest: &Cell,
    ) -> Result<Vector> {
        let (budget, steps) = (self.budget(), present.len());
        let each_labels = selected.form.expand(&selected.labels).into_iter();
        match &selected.form {
            Form::Gauge => {
                let (mut last, mut passed) = (latest.end.map(|_| latest.number), 0);
                let series = Series::build(budget, selected.labels.clone(), steps, |step| {
                    let end = present[step].as_ref()?.0.end;
                    let set = cells[passed..end].iter().rfind(|cell| cell.end.is_some());
                    (last, passed) = (set.map(|cell| cell.number).or(last), end);
                    last.map(Value::Float)
                });
                Ok(vec![series?])
            }
            Form::Counter | Form::Count | Form::Sum => {
                let totals = totals(cells.iter().map(|cell| cell.number), present);
                Ok(vec![Series::build(budget, selected.labels.clone(), steps, totals)?])
            }
            Form::Buckets(bounds) => {
                // Counts are taken cell by cell and then added, so that a total never goes down.
                let _memory = budget.reserve(cells.len() * bounds.len() * size_of::<f64>())?;
                let bounds: Vec<_> = bounds.iter().map(|bound| bound.1).collect();
                let mut counts = Vec::with_capacity(cells.len() * bounds.len());
                for cell in cells {
                    budget.check()?;
                    counts.extend(histogram_of(cell.sketches, 0, 1.0).counts_at_most(&bounds));
                }
                let of_bound = |(index, labels)| {
                    let counts = counts.iter().copied().skip(index).step_by(bounds.len());
                    Series::build(budget, labels, steps, totals(counts, present))
                };
                each_labels.enumerate().map(of_bound).collect()
            }
            Form::Quantiles { quantiles, .. } => {
                let _memory = budget.reserve(steps * quantiles.len() * size_of::<f64>())?;
                let (mut merge_at, mut values) = (self.merges(cells, present, 0), Vec::new());
                for step in 0..steps {
                    budget.check()?;
                    let merged = merge_at(step)?.unwrap_or(Histogram::empty(0));
                    values.extend(quantiles.iter().map(|(_, q)| merged.quantile(*q)));
                }
                let of_quantile = |(index, labels)| {
                    Series::build(budget, labels, steps, |step| {
                        present[step]
                            .as_ref()
                            .map(|_| Value::Float(values[step * quantiles.len() + index]))
                    })
                };
                each_labels.enumerate().map(of_quantile).collect()
            }
            Form::Histogram { schema } => {
                let mut merge_at = self.merges(cells, present, *schema);
                let value_at = |step| Ok(merge_at(step)?.map(Value::from));
                Ok(vec![Series::try_build(budget, selected.labels.clone(), steps, value_at)?])
            }
        }
    }

    /// Gives the merge of each step's cells, if the steps are asked for in order.
    fn merges(
        &self,
        mut cells: Vec<Cell>,
        present: &Present,
        schema: i32,
    ) -> impl FnMut(usize) -> Result<Option<Histogram>> {
        let (mut by_scale, mut passed) = (Vec::<(Scale, SlidingMerge)>::new(), 0);
        move |step| {
            let Some((span, divisor)) = &present[step] else { return Ok(None) };
            for (_, sliding) in &mut by_scale {
                sliding.drop_before(span.start as Seconds)?;
            }
            for (index, cell) in
                cells[..span.end].iter_mut().enumerate().skip(passed.max(span.start))
            {
                for (scale, window) in std::mem::take(&mut cell.sketches) {
                    let known = by_scale.iter().position(|it| it.0 == scale);
                    if known.is_none() {
                        by_scale.push((scale, SlidingMerge::new(self.budget())?));
                    }
                    // Positions stand in for times, so that a window is dropped together with its cell.
                    let (start, end) = (index as Seconds, index as Seconds + 1);
                    let position = known.unwrap_or(by_scale.len() - 1);
                    by_scale[position].1.push(Window { start, end, ..window })?;
                }
            }
            passed = passed.max(span.end);
            let merged = by_scale.iter_mut().filter_map(|(scale, it)| Some((*scale, it.merged()?)));
            Ok(Some(histogram_of(merged, schema, 1.0 / divisor)))
        }
    }
}

/// The steps at which `selected` has had a window, and not been silent for its `ttl` since.
fn present_steps(
    selected: &Selected,
    spans: &Spans,
    cells: &[Cell],
    mut last_end: Option<Seconds>,
) -> Present {
    let (born, mut passed) = (selected.lifetime().from, 0);
    let steps = spans.steps.iter().map(|span| {
        let (span, range) = span.as_ref().filter(|(span, _)| born < span.to)?;
        if let Some(ttl) = selected.ttl {
            last_end = cells[passed..range.end].iter().rev().find_map(|cell| cell.end).or(last_end);
            passed = range.end;
            last_end.filter(|end| end + ttl > span.present_at)?;
        }
        Some((range.clone(), span.divisor))
    });
    steps.collect()
}

/// Gives the total of each step's cells, from a number for each cell.
fn totals(
    numbers: impl Iterator<Item = f64>,
    present: &Present,
) -> impl Fn(usize) -> Option<Value> {
    let mut before = vec![Sum::default()];
    for number in numbers {
        before.push(before[before.len() - 1].plus(number));
    }
    move |step| {
        let (cells, divisor) = present[step].as_ref()?;
        Some(Value::Float(before[cells.end].since(before[cells.start]) / divisor))
    }
}

fn histogram_of(
    windows: impl IntoIterator<Item = (Scale, Window)>,
    schema: i32,
    weight: f64,
) -> Histogram {
    let mut histogram = Histogram::empty(schema);
    for (scale, window) in windows {
        if let Aggregate::Timer(timer) = window.aggregate {
            histogram.add_timer(timer, scale, weight);
        }
    }
    histogram
}
