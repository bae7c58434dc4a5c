//! Runs a query from its text to its answer.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::coverage::Coverage;
use super::language::{self, Fetch, Measure, Moment, Query, Source, fractions_of};
use super::operator::{Operator, Windows};
use super::plan::{Labelled, Planner};
use super::statistic::Statistic;
use crate::model::{Aggregate, MetricType, SeriesKey};
use crate::query::answer::Explanation;
use crate::query::warnings::abridged;
use crate::query::{Answer, Options, Output, Point, QueryContext, Result, Series, SeriesFilter};

/// How many points are made between two reports to the budget, which threads share.
const POINTS_PER_REPORT: usize = 1024;
/// How many windows `above` keeps while it looks for a high one, so as not to read them twice.
const WINDOWS_KEPT_BY_ABOVE: usize = 32;

/// Parses, plans and runs a query.
pub fn evaluate(context: &QueryContext<'_>, text: &str, options: &Options) -> Result<Answer> {
    let moment = Moment { now: context.now, zone: &options.zone };
    run(context, language::parse(text, moment)?, options)
}

/// `quantile(coalesce(fetch(selector)), …)` for a list such as `50,99.9`.
pub fn percentiles(
    context: &QueryContext<'_>,
    selector: &str,
    percents: &str,
    options: &Options,
) -> Result<Answer> {
    let fractions = fractions_of(percents.split(',')).map_err(|error| error.in_parameter("p"))?;
    let fetch = Fetch { selector, column: 1, kind: None, from: None, to: None };
    let source = Source::Coalesce(Source::Fetch(fetch).into());
    measure(context, Measure::quantiles(source, fractions), options)
}

/// Plans and runs a checked query.
pub(super) fn run(
    context: &QueryContext<'_>,
    query: Query<'_>,
    options: &Options,
) -> Result<Answer> {
    match query {
        Query::Search(fetch) => search(context, &fetch, options),
        Query::Measure(query) => measure(context, query, options),
    }
}

fn search(context: &QueryContext<'_>, fetch: &Fetch<'_>, options: &Options) -> Result<Answer> {
    let mut planner = Planner::new(context, options, None);
    let _compiled = context.budget.reserve_for_patterns(&[fetch.selector])?;
    let mut selector = fetch.compile()?;
    selector.filters.extend_from_slice(&options.filters);
    let range = options.range_of(fetch, 0, context.now);
    let series = SeriesFilter { selector, range, limit: usize::MAX };
    let names = series.names(context)?;
    context.budget.add_series(names.len())?;
    planner.warnings.extend(if names.is_empty() {
        context.why_nothing_matches(fetch.selector, fetch.kind)
    } else {
        context.why_some_are_missed(&series.selector, fetch.selector)
    });
    Ok(answer(context, Output::Names(names.into_iter().collect()), Vec::new(), planner))
}

fn measure(context: &QueryContext<'_>, measure: Measure<'_>, options: &Options) -> Result<Answer> {
    let Measure { source, statistic, above, top } = measure;
    let mut planner = Planner::new(context, options, statistic.as_ref());
    let operators = planner.plan(source)?;
    let statistics = MetricType::ALL.map(|kind| {
        let statistic = statistic.clone().unwrap_or_else(|| Statistic::usual(kind));
        (statistic.names(), statistic)
    });
    let run = Run { context, statistics, above, saw_conversion: AtomicBool::new(false) };
    let rows = match top {
        Some(count) => run.top_rows(&operators, count)?,
        None => context
            .map_in_parallel(&operators, |operator| run.row(operator))?
            .into_iter()
            .flatten()
            .collect(),
    };
    let mut series = Vec::new();
    for row in rows {
        run.name_columns(row, &mut series)?;
    }

    let mut warnings = Vec::new();
    if let Some(kind) = planner.unserved.filter(|_| operators.is_empty()) {
        let suited = Statistic::usual(kind);
        let suited = if kind == MetricType::Timer { "quantile" } else { &suited.names()[0] };
        warnings.push(format!(
            "the pattern matches a {kind}, which this statistic does not serve: try {suited}"
        ));
    }
    if run.saw_conversion.into_inner() {
        warnings
            .push("sketches were converted to another kind, so their bounds are weaker".to_owned());
    }
    Ok(answer(context, Output::Series(series), warnings, planner))
}

fn answer(
    context: &QueryContext<'_>,
    output: Output,
    mut warnings: Vec<String>,
    planner: Planner<'_>,
) -> Answer {
    let reads = context.snapshot.reads();
    if reads.skipped > 0 {
        warnings.push(
            "damaged data was skipped, so values may be missing: run sketchd check".to_owned(),
        );
    }
    warnings.extend(planner.warnings);
    let explanation =
        Explanation { fetches: planner.fetches, reads, elapsed: context.budget.elapsed() };
    Answer { output, warnings: abridged(warnings), explanation: Some(explanation) }
}

/// The results of one operator: a column of points for each of the statistic's names.
struct Row<'a> {
    key: &'a SeriesKey,
    columns: Vec<Vec<Point>>,
}

/// Applies the statistic to operators.
struct Run<'a> {
    context: &'a QueryContext<'a>,
    /// For each type of series, the statistic and the names of its results.
    statistics: [(Vec<String>, Statistic); 4],
    above: Option<f64>,
    saw_conversion: AtomicBool,
}

impl Run<'_> {
    /// Measures one operator. `None` if it has no points, or none that is high enough.
    fn row<'s>(&self, (key, operator): &'s Labelled) -> Result<Option<Row<'s>>> {
        let (names, statistic) = &self.statistics[key.as_ref().kind as usize];
        let coverage = Coverage::of(operator, self.context);
        let Some(windows) = self.windows_if_above(operator, statistic, &coverage)? else {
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
        operator: &'s Operator,
        statistic: &Statistic,
        coverage: &Coverage,
    ) -> Result<Option<Windows<'s>>> {
        let mut windows = operator.windows(self.context)?;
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
                        operator.windows(self.context)?
                    }
                }));
            }
        }
        Ok(None)
    }

    /// The `count` rows with the highest values, highest first. The others are dropped as they come.
    fn top_rows<'s>(&self, operators: &'s [Labelled], count: usize) -> Result<Vec<Row<'s>>> {
        let numbered: Vec<_> = operators.iter().enumerate().collect();
        let best = Mutex::new(BTreeMap::new());
        self.context.map_in_parallel(&numbered, |&(position, operator)| {
            let Some(row) = self.row(operator)? else {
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

    fn name_columns(&self, row: Row<'_>, out: &mut Vec<Series>) -> Result<()> {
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
