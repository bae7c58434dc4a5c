//! Applies a statistic to the windows of each series.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::arithmetic::Timeline;
use super::coverage::Coverage;
use super::operator::Operator;
use super::plan::{Labelled, Plan, Planner};
use super::results::{Column, Row};
use super::rolling::{Measured, Roller};
use super::statistic::Statistic;
use super::tree::Measure;
use super::unit::unit_of;
use crate::base::TimeRange;
use crate::model::{Aggregate, MetricType, Window};
use crate::query::answer::PlannedFetch;
use crate::query::{Options, Point, QueryContext, Result};

/// How many points are made between two reports to the budget, which threads share.
const POINTS_PER_REPORT: usize = 1024;
/// How many windows `above` keeps while it looks for a high one, so as not to read them twice.
const WINDOWS_KEPT_BY_ABOVE: usize = 32;

/// What a query has to say besides its results.
#[derive(Default)]
pub struct Notes {
    pub fetches: Vec<PlannedFetch>,
    pub warnings: Vec<String>,
}

/// A planned statistic, ready to measure each of its operators.
pub struct Measurer<'a> {
    context: &'a QueryContext<'a>,
    pub operators: Vec<Labelled>,
    roller: Option<Roller>,
    /// For each type of series, the statistic and the names of its results.
    statistics: [(Vec<String>, Statistic); 4],
    above: Option<f64>,
    is_coalesced: bool,
    keeps_idle: bool,
    saw_conversion: AtomicBool,
}

impl<'a> Measurer<'a> {
    /// With `keeps_idle`, a series whose statistic is 0 when idle gets a row even if it has no data in the range.
    pub fn plan(
        context: &'a QueryContext<'a>,
        options: &Options,
        Measure { source, rolling, statistic, above }: Measure<'_>,
        keeps_idle: bool,
        notes: &mut Notes,
    ) -> Result<Self> {
        let statistics = MetricType::ALL.map(|kind| {
            let statistic = statistic.clone().unwrap_or_else(|| Statistic::usual(kind));
            (statistic.names(), statistic)
        });
        let (is_coalesced, keeps_idle) = (source.is_coalesced(), keeps_idle && above.is_none());
        let mut planner = Planner::new(context, options, statistic.as_ref());
        planner.finds_idle = keeps_idle && statistics.iter().any(|it| it.1.is_zero_when_idle());
        let Plan { operators, roller } = planner.plan(source, rolling)?;
        if let Some(kind) = planner.unserved.filter(|_| operators.is_empty()) {
            let suited = Statistic::usual(kind);
            let suited = if kind == MetricType::Timer { "quantile" } else { &suited.names()[0] };
            notes.warnings.push(format!(
                "the pattern matches a {kind}, which this statistic does not serve: try {suited}"
            ));
        }
        notes.fetches.append(&mut planner.fetches);
        notes.warnings.append(&mut planner.warnings);
        Ok(Self {
            context,
            operators,
            roller,
            statistics,
            above,
            is_coalesced,
            keeps_idle,
            saw_conversion: AtomicBool::new(false),
        })
    }

    /// A warning about the windows that were measured.
    pub fn warning(&self) -> Option<String> {
        let text = "sketches were converted to another kind, so their bounds are weaker";
        self.saw_conversion.load(Relaxed).then(|| text.to_owned())
    }

    /// Measures one operator. `None` if it has no points, or none that is high enough.
    pub fn row(&self, (key, operator): &Labelled) -> Result<Option<Row>> {
        let (names, statistic) = &self.statistics[key.as_ref().kind as usize];
        let coverage = Coverage::of(operator, self.context);
        let Some(windows) = self.windows_if_above(operator, statistic, &coverage)? else {
            return Ok(None);
        };
        let mut columns = vec![Vec::new(); names.len()];
        let (mut estimates, mut unreported) = (Vec::new(), 0);
        let uses_sketch = statistic.uses_sketch();
        for measured in windows {
            let (TimeRange { from: start, to: end }, window) = measured?;
            if let Aggregate::Timer(timer) = &window.aggregate
                && uses_sketch
                && timer.sketch.is_converted()
            {
                self.saw_conversion.store(true, Relaxed);
            }
            statistic.measure(&window, &coverage, &mut estimates);
            unreported += estimates.len();
            let count = window.aggregate.count();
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

        let idle = statistic.is_zero_when_idle().then_some(0.0);
        if columns.iter().all(Vec::is_empty) && !(self.keeps_idle && idle.is_some()) {
            return Ok(None);
        }
        let unit = unit_of(statistic, operator, &self.context.snapshot);
        let column = |(stat, mut points): (&String, Vec<Point>)| {
            points.shrink_to_fit();
            let timeline = Timeline::new(points, idle);
            let timeline = if self.is_coalesced { timeline.over_whole_range() } else { timeline };
            Column { stat: stat.clone(), alias: None, unit, timeline }
        };
        Ok(Some(Row { key: key.clone(), columns: names.iter().zip(columns).map(column).collect() }))
    }

    fn windows<'s>(&'s self, operator: &'s Operator) -> Result<Measured<'s>> {
        let windows = operator.windows(self.context)?;
        let timed = |window: Window| (window.span(), window);
        match &self.roller {
            Some(roller) => roller.roll(windows, &self.context.budget),
            None => Ok(Box::new(windows.map(move |window| window.map(timed)))),
        }
    }

    fn windows_if_above<'s>(
        &'s self,
        operator: &'s Operator,
        statistic: &Statistic,
        coverage: &Coverage,
    ) -> Result<Option<Measured<'s>>> {
        let mut windows = self.windows(operator)?;
        let Some(threshold) = self.above else {
            return Ok(Some(windows));
        };
        let mut seen = Some(Vec::new());
        while let Some((span, window)) = windows.next().transpose()? {
            let is_high = statistic.exceeds(&window, coverage, threshold);
            seen = seen.filter(|seen| seen.len() < WINDOWS_KEPT_BY_ABOVE);
            if let Some(seen) = &mut seen {
                seen.push(Ok((span, window)));
            }
            if is_high {
                return Ok(Some(match seen {
                    Some(seen) => Box::new(seen.into_iter().chain(windows)),
                    None => {
                        drop(windows);
                        self.windows(operator)?
                    }
                }));
            }
        }
        Ok(None)
    }
}
