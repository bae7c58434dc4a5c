//! Runs a query from its text to its answer.

use super::across::{Across, equals_combining};
use super::arguments::{Moment, fractions_of};
use super::arithmetic::Reduction;
use super::grid::common_step;
use super::grouping::{absent_grouping_key, group_of, written_name};
use super::measure::{Measurer, Notes};
use super::plan::Labelled;
use super::results::{Results, Row};
use super::select::Selected;
use super::statistic::Statistic;
use super::tree::{Expression, Fetch, GroupingKey, Measure, Query, Selection, Source};
use super::{alias, language, pairing};
use crate::model::SeriesKey;
use crate::query::answer::Explanation;
use crate::query::warnings::abridged;
use crate::query::{Answer, Options, Output, QueryContext, Result, SeriesFilter};

/// How many series are measured before they are reduced. They are reduced in order, so that a sum
/// does not depend on how many cores were free.
const SERIES_PER_BATCH: usize = 64;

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
    run(context, Measure::of(source).with(Statistic::Quantiles(fractions)).into(), options)
}

/// Plans and runs a checked query.
pub(super) fn run(
    context: &QueryContext<'_>,
    query: Query<'_>,
    options: &Options,
) -> Result<Answer> {
    let mut run = Run { context, options: options.clone(), notes: Notes::default() };
    let output = match query {
        Query::Search(fetch) => run.search(&fetch)?,
        Query::Results(expression) => run.series(expression)?,
    };
    let (Notes { fetches, warnings }, reads) = (run.notes, context.snapshot.reads());
    let explanation = Explanation { fetches, reads, elapsed: context.budget.elapsed() };
    let warnings = abridged(context.damage_warning().into_iter().chain(warnings));
    Ok(Answer { output, warnings, explanation: Some(explanation) })
}

struct Run<'a> {
    context: &'a QueryContext<'a>,
    options: Options,
    notes: Notes,
}

impl Run<'_> {
    fn search(&mut self, fetch: &Fetch<'_>) -> Result<Output> {
        let context = self.context;
        let _compiled = context.budget.reserve_for_patterns(&[fetch.selector])?;
        let mut selector = fetch.compile()?;
        selector.filters.extend_from_slice(&self.options.filters);
        let range = self.options.range_of(fetch, 0, context.now);
        let series = SeriesFilter { selector, range, limit: usize::MAX };
        let names = series.names(context)?;
        context.budget.add_series(names.len())?;
        self.notes.warnings.extend(if names.is_empty() {
            context.why_nothing_matches(fetch.selector, fetch.kind)
        } else {
            context.why_some_are_missed(&series.selector, fetch.selector)
        });
        Ok(Output::Names(names.into_iter().collect()))
    }

    fn series(&mut self, expression: Expression<'_>) -> Result<Output> {
        if let Some(step) = common_step(self.context, &self.options, &expression)
            && let Some(asked) = self.options.step.replace(step)
        {
            self.notes.warnings.push(format!(
                "the step of {asked} became {step}, so that the stored windows of all series line up"
            ));
        }
        let rows = self.results(expression, false)?.rows;
        if rows.iter().flat_map(|row| &row.columns).any(|column| column.timeline.is_misaligned) {
            let warning = "points with different times were paired where they overlap: \
                           group all the series by the same bucket";
            self.notes.warnings.push(warning.to_owned());
        }
        Ok(Output::Series(rows.into_iter().flat_map(Row::into_series).collect()))
    }

    /// With `keeps_idle`, a counter with no data in the range has a row, so that it can be paired as 0.
    fn results<'q>(&mut self, expression: Expression<'q>, keeps_idle: bool) -> Result<Results<'q>> {
        let budget = &self.context.budget;
        budget.check()?;
        match expression {
            Expression::Number(value) => Ok(pairing::number(value)),
            Expression::Measure(measure) => {
                self.measure(measure, keeps_idle, |context, measurer| {
                    let row = |operator| {
                        let row = measurer.row(operator)?;
                        row.map(|row| row.hold(budget).map(|()| row)).transpose()
                    };
                    let rows = context.map_in_parallel(&measurer.operators, row)?;
                    Ok(rows.into_iter().flatten().collect())
                })
            }
            Expression::Arithmetic(first, rest) => {
                let operands = rest.iter().map(|(_, operand)| operand).chain([&*first]);
                let sides = operands.filter(|it| !matches!(it, Expression::Number(_))).count();
                let keeps_idle = keeps_idle || sides > 1;
                let mut left = self.results(*first, keeps_idle)?;
                for (operation, operand) in rest {
                    let sides = [left, self.results(operand, keeps_idle)?];
                    left = pairing::apply(operation, sides, budget, &mut self.notes.warnings)?;
                }
                Ok(left)
            }
            Expression::Across(reduction, input, keys) => {
                self.across(reduction, *input, keys, keeps_idle)
            }
            Expression::Select(selection, input) => self.select(selection, *input),
            Expression::Alias(input, template) => {
                let mut results = self.results(*input, keeps_idle)?;
                alias::apply(template, &mut results.rows, budget, &mut self.notes.warnings)?;
                Ok(results)
            }
        }
    }

    /// Plans `measure`, and lets `rows_of` measure its series.
    fn measure<'q>(
        &mut self,
        measure: Measure<'q>,
        keeps_idle: bool,
        rows_of: impl FnOnce(&QueryContext<'_>, &Measurer<'_>) -> Result<Vec<Row>>,
    ) -> Result<Results<'q>> {
        let keys = measure.source.grouping_keys().to_vec();
        let written_name = written_name(&measure.source);
        let measurer =
            Measurer::plan(self.context, &self.options, measure, keeps_idle, &mut self.notes)?;
        let rows = rows_of(self.context, &measurer)?;
        self.notes.warnings.extend(measurer.warning());
        Ok(Results { rows, keys, written_name })
    }

    fn select<'q>(&mut self, selection: Selection, input: Expression<'q>) -> Result<Results<'q>> {
        let selected = Selected::new(selection, &self.context.budget);
        if let Expression::Measure(measure) = input {
            return self.measure(measure, false, |context, measurer| {
                let numbered: Vec<_> = measurer.operators.iter().enumerate().collect();
                context.map_in_parallel(&numbered, |&(position, operator)| {
                    if let Some(row) = measurer.row(operator)? {
                        selected.offer(position, row);
                    }
                    Ok(())
                })?;
                selected.finish()
            });
        }
        let input = self.results(input, false)?;
        for (position, row) in input.rows.into_iter().enumerate() {
            selected.offer(position, row);
        }
        Ok(Results { rows: selected.finish()?, ..input })
    }

    fn across<'q>(
        &mut self,
        reduction: Reduction,
        mut input: Expression<'q>,
        keys: Vec<GroupingKey<'q>>,
        keeps_idle: bool,
    ) -> Result<Results<'q>> {
        let mut is_combined = false;
        if let Expression::Measure(mut measure) = input {
            is_combined = equals_combining(reduction, &measure);
            if is_combined {
                measure.source = measure.source.combined(keys.clone());
            }
            input = Expression::Measure(measure);
        }
        // `combine` has named each series after its segments already.
        let is_grouped = is_combined && keys.iter().any(|it| matches!(it, GroupingKey::Segment(_)));
        let mut across = Across::new(reduction, &self.context.budget);
        let mut add = |row: Row| {
            let group =
                if is_grouped { row.key.clone() } else { group_of(row.key.as_ref(), &keys) };
            across.add(group, row)
        };
        let mut warnings = Vec::new();
        let mut check_keys = |all: Vec<&SeriesKey>| {
            for &key in keys.iter().filter(|_| !is_combined) {
                let absent = absent_grouping_key(key, all.iter().map(|&series| series.as_ref()));
                warnings.extend(absent.map(|warning| format!("by: {warning}")));
            }
        };
        let input = match input {
            Expression::Measure(measure) => {
                self.measure(measure, keeps_idle, |context, measurer| {
                    check_keys(measurer.operators.iter().map(|(key, _)| key).collect());
                    for batch in measurer.operators.chunks(SERIES_PER_BATCH) {
                        let rows =
                            context.map_in_parallel(batch, |it: &Labelled| measurer.row(it))?;
                        rows.into_iter().flatten().try_for_each(&mut add)?;
                    }
                    Ok(Vec::new())
                })?
            }
            input => self.results(input, keeps_idle)?,
        };
        check_keys(input.rows.iter().map(|row| &row.key).collect());
        input.rows.into_iter().try_for_each(add)?;
        self.notes.warnings.append(&mut warnings);
        let rows = across.finish(&input.written_name)?;
        Ok(Results { rows, keys, written_name: input.written_name })
    }
}
