//! Runs a query from its text to its answer.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use jiff::tz::TimeZone;
use parking_lot::Mutex;

use super::coverage::Coverage;
use super::language::{self, Fetch, MAX_NUMBERS, Measure, Moment, Query, Source};
use super::operator::{Stream, Windows};
use super::plan::{Labelled, Planner};
use super::statistic::Statistic;
use crate::base::TimeRange;
use crate::model::{Aggregate, MetricType, SeriesKey, TagFilter};
use crate::query::answer::Explanation;
use crate::query::error::quoted;
use crate::query::warnings::abridged;
use crate::query::{Answer, Length, Output, Point, QueryContext, QueryError, Series};

/// How many points are made between two reports to the budget, which threads share.
const POINTS_PER_REPORT: usize = 1024;
/// How many windows `above` keeps while it looks for a high one, so as not to read them twice.
const WINDOWS_KEPT_BY_ABOVE: usize = 32;

/// What a request says besides its query.
#[derive(Clone, Debug)]
pub struct Options {
    /// For each `fetch` that has no times of its own.
    pub range: TimeRange,
    /// Buckets of this length, unless the pipeline has its own `group` or `coalesce`.
    pub step: Option<Length>,
    /// For the step, for times without an offset, and for each `group` without `tz`.
    pub zone: TimeZone,
    /// Added to every `fetch`.
    pub filters: Vec<TagFilter>,
}

impl Default for Options {
    fn default() -> Self {
        Self { range: TimeRange::ALL, step: None, zone: TimeZone::UTC, filters: Vec::new() }
    }
}

impl QueryContext<'_> {
    /// Parses, plans and runs a query.
    pub fn evaluate(&self, text: &str, options: &Options) -> Result<Answer, QueryError> {
        match language::parse(text, Moment { now: self.now, zone: &options.zone })? {
            Query::Search(fetch) => self.search(&fetch, options),
            Query::Measure(measure) => self.measure(measure, options),
        }
    }

    /// `quantile(coalesce(fetch(selector)), …)` for a list such as `50,99.9`.
    pub fn percentiles(
        &self,
        selector: &str,
        percents: &str,
        options: &Options,
    ) -> Result<Answer, QueryError> {
        let shares = shares_of(percents).map_err(|error| error.in_parameter("p"))?;
        let fetch = Fetch { selector, column: 1, kind: None, from: None, to: None };
        let source = Source::Coalesce(Source::Fetch(fetch).into());
        let statistic = Some(Statistic::Quantiles(shares));
        self.measure(Measure { source, statistic, above: None, top: None }, options)
    }

    fn search(&self, fetch: &Fetch<'_>, options: &Options) -> Result<Answer, QueryError> {
        let mut planner = Planner::new(self, options, None);
        let _compiled = self.budget.reserve_for_patterns(&[fetch.selector])?;
        let mut selector = fetch.selection()?.selector;
        selector.filters.extend_from_slice(&options.filters);
        let range = planner.range(fetch, 0);
        let names = self.list_texts(&selector, range, usize::MAX, |series| vec![series.name()])?;
        self.budget.add_series(names.len())?;
        planner.warnings.extend(match names.is_empty() {
            true => self.why_nothing_matches(fetch.selector, fetch.kind),
            false => self.why_some_are_missed(&selector, fetch.selector),
        });
        Ok(self.answer(Output::Names(names.into_iter().collect()), Vec::new(), planner))
    }

    fn measure(&self, measure: Measure<'_>, options: &Options) -> Result<Answer, QueryError> {
        let Measure { source, statistic, above, top } = measure;
        let mut planner = Planner::new(self, options, statistic.as_ref());
        let streams = planner.plan(source)?;
        let statistics = MetricType::ALL.map(|kind| {
            let statistic = statistic.clone().unwrap_or_else(|| Statistic::usual(kind));
            (statistic.names(), statistic)
        });
        let run = Run { context: self, statistics, above, saw_conversion: AtomicBool::new(false) };
        let rows = match top {
            Some(count) => run.top_rows(&streams, count)?,
            None => self
                .map_in_parallel(&streams, |stream| run.row(stream))?
                .into_iter()
                .flatten()
                .collect(),
        };
        let mut series = Vec::new();
        for row in rows {
            run.name_columns(row, &mut series)?;
        }

        let mut warnings = Vec::new();
        if let Some(kind) = planner.unserved.filter(|_| streams.is_empty()) {
            let suited = Statistic::usual(kind);
            let suited = if kind == MetricType::Timer { "quantile" } else { &suited.names()[0] };
            warnings.push(format!(
                "the pattern matches a {kind}, which this statistic does not serve: try {suited}"
            ));
        }
        if run.saw_conversion.into_inner() {
            warnings.push(
                "sketches were converted to another kind, so their bounds are weaker".to_owned(),
            );
        }
        Ok(self.answer(Output::Series(series), warnings, planner))
    }

    fn answer(&self, output: Output, mut warnings: Vec<String>, planner: Planner<'_>) -> Answer {
        let reads = self.reader.reads();
        if reads.skipped > 0 {
            warnings.push(
                "damaged data was skipped, so values may be missing: run sketchd check".to_owned(),
            );
        }
        warnings.extend(planner.warnings);
        let explanation =
            Explanation { fetches: planner.fetches, reads, elapsed: self.budget.elapsed() };
        Answer { output, warnings: abridged(warnings), explanation: Some(explanation) }
    }
}

fn shares_of(percents: &str) -> Result<Vec<f64>, QueryError> {
    if percents.split(',').count() > MAX_NUMBERS {
        return Err(QueryError::too_large(format!("more than {MAX_NUMBERS} percentiles")));
    }
    let share = |text: &str| {
        // Moving the decimal point in the text gives the very number that `quantile` would read.
        let share = format!("{}e-2", text.trim().trim_start_matches('p')).parse::<f64>();
        share.ok().filter(|share| (0.0..=1.0).contains(share)).map(f64::abs).ok_or_else(|| {
            QueryError::invalid(format!("{} is not a percentile from 0 to 100", quoted(text)))
        })
    };
    percents.split(',').map(share).collect()
}

/// The results of one stream: a column of points for each of the statistic's names.
struct Row<'a> {
    key: &'a SeriesKey,
    columns: Vec<Vec<Point>>,
}

/// Applies the statistic to streams.
struct Run<'a> {
    context: &'a QueryContext<'a>,
    /// With their names, by type.
    statistics: [(Vec<String>, Statistic); 4],
    above: Option<f64>,
    saw_conversion: AtomicBool,
}

impl Run<'_> {
    /// `None` if the stream has no points, or none that is high enough.
    fn row<'s>(&self, (key, stream): &'s Labelled) -> Result<Option<Row<'s>>, QueryError> {
        let (names, statistic) = &self.statistics[key.as_ref().kind as usize];
        let coverage = Coverage::of(stream, self.context);
        let Some(windows) = self.windows_if_above(stream, statistic, &coverage)? else {
            return Ok(None);
        };
        let mut columns = vec![Vec::new(); names.len()];
        let (mut estimates, mut unreported) = (Vec::new(), 0);
        let uses_sketch = statistic.uses_sketch();
        for window in windows {
            let window = window?;
            if let Aggregate::Timer(timer) = &window.aggregate
                && uses_sketch
                && timer.sketch.is_converted()
            {
                self.saw_conversion.store(true, Relaxed);
            }
            statistic.measure(&window, &coverage, &mut estimates);
            unreported += estimates.len();
            let (start, end, count) = (window.start, window.end, window.aggregate.count());
            for (estimate, column) in estimates.drain(..).zip(&mut columns) {
                let (value, bounds) = (estimate.value, estimate.bounds);
                column.push(Point { start, end, count, value, bounds });
            }
            if unreported >= POINTS_PER_REPORT {
                self.context.budget.check()?;
                self.context.budget.add_points(std::mem::take(&mut unreported))?;
            }
        }
        self.context.budget.add_points(unreported)?;
        columns.iter_mut().for_each(Vec::shrink_to_fit);
        Ok(columns.iter().any(|column| !column.is_empty()).then_some(Row { key, columns }))
    }

    fn windows_if_above<'s>(
        &'s self,
        stream: &'s Stream,
        statistic: &Statistic,
        coverage: &Coverage,
    ) -> Result<Option<Windows<'s>>, QueryError> {
        let mut windows = stream.windows(self.context)?;
        let Some(threshold) = self.above else {
            return Ok(Some(windows));
        };
        let mut seen = Some(Vec::new());
        while let Some(window) = windows.next().transpose()? {
            let is_high = statistic.exceeds(&window, coverage, threshold);
            seen = seen.filter(|seen| seen.len() < WINDOWS_KEPT_BY_ABOVE);
            if let Some(seen) = &mut seen {
                seen.push(Ok(window));
            }
            if is_high {
                return Ok(Some(match seen {
                    Some(seen) => Box::new(seen.into_iter().chain(windows)),
                    None => {
                        drop(windows);
                        stream.windows(self.context)?
                    }
                }));
            }
        }
        Ok(None)
    }

    /// The `count` rows with the highest values, highest first. The others are dropped as they come.
    fn top_rows<'s>(
        &self,
        streams: &'s [Labelled],
        count: usize,
    ) -> Result<Vec<Row<'s>>, QueryError> {
        let numbered: Vec<_> = streams.iter().enumerate().collect();
        let best = Mutex::new(BTreeMap::new());
        self.context.map_in_parallel(&numbered, |&(position, stream)| {
            let Some(row) = self.row(stream)? else {
                return Ok(());
            };
            let values = row.columns.iter().flatten().map(|point| point.value);
            let peak = values.fold(f64::NEG_INFINITY, f64::max);
            let mut best = best.lock();
            best.insert((sortable(-peak), position), row);
            if best.len() > count
                && let Some((_, row)) = best.pop_last()
            {
                self.context.budget.remove_points(row.columns.iter().map(Vec::len).sum());
            }
            Ok(())
        })?;
        Ok(best.into_inner().into_values().collect())
    }

    fn name_columns(&self, row: Row<'_>, out: &mut Vec<Series>) -> Result<(), QueryError> {
        let (names, _) = &self.statistics[row.key.as_ref().kind as usize];
        let bytes = 2 * size_of::<Series>() + row.key.as_ref().text.len();
        self.context.budget.hold(names.len() * bytes)?;
        let series = |(stat, points): (&String, _)| Series {
            key: row.key.clone(),
            stat: stat.clone(),
            points,
        };
        out.extend(names.iter().zip(row.columns).map(series));
        Ok(())
    }
}

/// An integer that orders as `value` does.
fn sortable(value: f64) -> i64 {
    let bits = value.to_bits() as i64;
    if bits < 0 { -(bits & i64::MAX) } else { bits }
}
