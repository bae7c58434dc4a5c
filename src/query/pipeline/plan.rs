//! Finds a pipeline's series, and works out how coarse their windows may be.
//!
//! A coarse window may stand in for finer ones only if the operators above would have merged those
//! anyway. So the resolution is pushed down from the nearest `group` or `coalesce`, and narrowed by
//! everything on the way that moves or joins windows.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::tz::TimeZone;

use super::grid::{Grid, common_grid, longest_grid, ungrouped};
use super::grouping::{absent_grouping_key, group_of, written_name};
use super::operator::{Merging, Operator};
use super::rolling::Roller;
use super::statistic::Statistic;
use super::tree::{Fetch, GroupingKey, Rolling, Source};
use crate::base::{DAY, Seconds, TimeRange, align_down, align_up};
use crate::model::{MetricType, SeriesKey, SeriesRef};
use crate::query::answer::PlannedFetch;
use crate::query::steps::{Steps, gcd};
use crate::query::{Budget, Length, Options, QueryContext, Result};
use crate::store::Resolution;

/// How far ahead a time zone's changes are looked at. After that they only repeat.
const ZONE_HORIZON: Seconds = 2 * 366 * DAY;

/// An operator, and the series that its results are shown as.
pub type Labelled = (SeriesKey, Operator);

pub struct Plan {
    /// In order of series.
    pub operators: Vec<Labelled>,
    /// What is applied to each operator's windows.
    pub roller: Option<Roller>,
}

pub struct Planner<'a> {
    context: &'a QueryContext<'a>,
    options: &'a Options,
    statistic: Option<&'a Statistic>,
    /// How long before its range each fetch starts.
    lookback: Seconds,
    /// Whether to find series that have no data in the range too.
    pub finds_idle: bool,
    pub fetches: Vec<PlannedFetch>,
    /// The type of a series that matched, but that the statistic cannot serve.
    pub unserved: Option<MetricType>,
    pub warnings: Vec<String>,
}

impl<'a> Planner<'a> {
    pub fn new(
        context: &'a QueryContext,
        options: &'a Options,
        statistic: Option<&'a Statistic>,
    ) -> Self {
        Self {
            context,
            options,
            statistic,
            lookback: 0,
            finds_idle: false,
            fetches: Vec::new(),
            unserved: None,
            warnings: Vec::new(),
        }
    }

    pub fn plan(&mut self, source: Source<'_>, rolling: Option<Rolling>) -> Result<Plan> {
        let (source, roller) = match rolling {
            Some(rolling) => {
                let (source, roller) = self.rolled(source, rolling);
                self.lookback = roller.lookback();
                (source, Some(roller))
            }
            None => (self.lined_up(source), None),
        };
        Ok(Plan { operators: self.operators(&source, Resolution::Finest, 0)?, roller })
    }

    /// Groups `source` into the longest buckets that both the steps and the length of `rolling` are made of.
    fn rolled<'q>(&mut self, source: Source<'q>, rolling: Rolling) -> (Source<'q>, Roller) {
        let (context, Rolling { length, steps }) = (self.context, rolling);
        let ranges =
            source.fetches().map(|(fetch, _)| self.options.range_of(fetch, 0, context.now));
        let range = ranges.reduce(TimeRange::union).unwrap_or(TimeRange::ALL);
        let to = range.to.min(context.now);
        let finest = (source.fetches())
            .filter_map(|(_, shifted)| context.snapshot.finest_length_at(to - shifted - 1))
            .fold(1, Seconds::max);
        let range = TimeRange { from: align_up(range.from, finest), to };
        let in_utc = |seconds| Steps::new(Length::Seconds(seconds), TimeZone::UTC);
        if source.sets_resolution() {
            let source = self.lined_up(source);
            let buckets = longest_grid(context, self.options, &source);
            let buckets = buckets.unwrap_or_else(|| in_utc(finest).into());
            let steps = steps.map_or_else(|| buckets.clone(), Grid::from);
            return (source, Roller { length, steps, buckets, range });
        }
        let asked = self.options.step.map(|step| Steps::new(step, self.options.zone.clone()));
        let steps = steps.or(asked).filter(|steps| steps.length.seconds() >= finest);
        let steps = steps.unwrap_or_else(|| in_utc(finest));
        let length = align_down(length + finest / 2, finest).max(finest);
        let buckets = in_utc(gcd(steps.alignment(range), length).max(finest));
        let roller = Roller { length, steps: steps.into(), buckets: buckets.clone().into(), range };
        (Source::Group(buckets, source.into()), roller)
    }

    /// `source` grouped by the request's step, or else so that the inputs of a `combine` line up.
    fn lined_up<'q>(&mut self, source: Source<'q>) -> Source<'q> {
        if let Some(step) = self.options.step.filter(|_| !source.sets_resolution()) {
            Source::Group(Steps::new(step, self.options.zone.clone()), source.into())
        } else if let Some(grid) = common_grid(self.context, self.options, &source) {
            self.warnings.push(format!(
                "the windows of combine's inputs do not line up, so all were grouped by {}",
                grid.length
            ));
            Source::Group(grid, ungrouped(source).into())
        } else {
            source
        }
    }

    /// The range that `fetch` reads under shifts of `shifted` in all.
    fn range_of(&self, fetch: &Fetch<'_>, shifted: Seconds) -> TimeRange {
        let range = self.options.range_of(fetch, shifted, self.context.now);
        if range.is_empty() {
            return range;
        }
        TimeRange { from: range.from - self.lookback, ..range }.intersect(TimeRange::ALL)
    }

    /// Plans `source` to read windows no coarser than `resolution`. `shifted` is the total of the shifts above it.
    fn operators(
        &mut self,
        source: &Source<'_>,
        resolution: Resolution,
        shifted: Seconds,
    ) -> Result<Vec<Labelled>> {
        let resolution = match (source, resolution) {
            (Source::Coalesce(_), _) => Resolution::Coarsest,
            (Source::Group(..), _) => Resolution::Within(self.alignment(source, shifted, false)?),
            (_, Resolution::Within(step)) => {
                Resolution::Within(gcd(step, self.alignment(source, shifted, true)?))
            }
            _ => resolution,
        };
        let (input, merging) = match source {
            Source::Fetch(fetch) => return self.fetch(fetch, resolution, shifted),
            Source::Combine(inputs, keys) => {
                let inputs = inputs.iter().map(|input| self.operators(input, resolution, shifted));
                let inputs = inputs.collect::<Result<Vec<_>, _>>()?;
                let inputs: Vec<_> = inputs.into_iter().flatten().collect();
                for &key in keys {
                    self.context.budget.check()?;
                    let absent = absent_grouping_key(key, inputs.iter().map(|it| it.0.as_ref()));
                    self.warnings.extend(absent.map(|warning| format!("by: {warning}")));
                }
                return combine(inputs, keys, source, &self.context.budget);
            }
            Source::Shift(seconds, input) => {
                let operators = self.operators(input, resolution, shifted + seconds)?.into_iter();
                self.context.budget.hold(operators.len() * size_of::<Operator>())?;
                return Ok(operators
                    .map(|(key, operator)| (key, operator.shifted(*seconds)))
                    .collect());
            }
            Source::Coalesce(input) => (input, Merging::All),
            Source::Group(steps, input) => (input, Merging::Steps(Arc::new(steps.clone()))),
        };
        let operators = self.operators(input, resolution, shifted)?.into_iter();
        self.context.budget.hold(operators.len() * size_of::<Operator>())?;
        Ok(operators
            .map(|(key, operator)| (key, Operator::merge([operator], merging.clone())))
            .collect())
    }

    /// A number that divides every edge that `source` gives to windows, or 0 if it gives none.
    ///
    /// The edges of a group's input count only if `deep`.
    fn alignment(&self, source: &Source<'_>, shifted: Seconds, deep: bool) -> Result<Seconds> {
        self.context.budget.check()?;
        Ok(match source {
            Source::Fetch(_) => 0,
            Source::Coalesce(_) => 1,
            Source::Shift(seconds, input) => {
                gcd(*seconds, self.alignment(input, shifted + seconds, deep)?)
            }
            Source::Combine(inputs, _) => {
                let mut alignment = 0;
                for input in inputs {
                    alignment = gcd(alignment, self.alignment(input, shifted, deep)?);
                }
                alignment
            }
            Source::Group(steps, input) => {
                let ranges = input.fetches().map(|(fetch, _)| self.range_of(fetch, shifted));
                let TimeRange { from, to } =
                    ranges.reduce(TimeRange::union).unwrap_or(TimeRange::ALL);
                let own = steps
                    .alignment(TimeRange { from, to: to.min(self.context.now + ZONE_HORIZON) });
                if deep { gcd(own, self.alignment(input, shifted, deep)?) } else { own }
            }
        })
    }

    /// Visits the series of `fetch` that pass the request's filters, and warns if it matches nothing.
    fn find(
        &mut self,
        fetch: &Fetch<'_>,
        range: TimeRange,
        mut visit: impl FnMut(SeriesRef<'_>) -> Result<()>,
    ) -> Result<()> {
        let _compiled = self.context.budget.reserve_for_patterns(&[fetch.selector])?;
        let mut selector = fetch.compile()?;
        if range.is_empty() {
            return Ok(());
        }
        selector.filters.extend_from_slice(&self.options.filters);
        let mut found_any = false;
        let searched = if self.finds_idle { TimeRange::ALL } else { range };
        self.context.select(&selector, searched, |series| {
            found_any = true;
            visit(series)
        })?;
        if found_any {
            self.warnings.extend(self.context.why_some_are_missed(&selector, fetch.selector));
        } else {
            drop(selector);
            self.warnings.extend(self.context.why_nothing_matches(fetch.selector, fetch.kind));
        }
        Ok(())
    }

    fn fetch(
        &mut self,
        fetch: &Fetch<'_>,
        resolution: Resolution,
        shifted: Seconds,
    ) -> Result<Vec<Labelled>> {
        let resolution =
            if resolution == Resolution::Within(1) { Resolution::Finest } else { resolution };
        let range = self.range_of(fetch, shifted);
        let (mut found, mut unserved) = (Vec::new(), self.unserved);
        let (statistic, budget) = (self.statistic, &self.context.budget);
        self.find(fetch, range, |series| {
            if statistic.is_some_and(|statistic| !statistic.serves(series.kind)) {
                unserved = unserved.max(Some(series.kind));
                return Ok(());
            }
            budget.add_series(1)?;
            budget.hold(2 * (size_of::<Labelled>() + series.text.len()))?;
            found.push(series.to_key());
            Ok(())
        })?;
        found.sort_unstable();
        self.unserved = unserved;
        let selector = fetch.selector.to_owned();
        self.fetches.push(PlannedFetch { selector, series: found.len(), range, resolution });
        let labelled =
            |series: SeriesKey| (series.clone(), Operator::Stored { series, range, resolution });
        Ok(found.into_iter().map(labelled).collect())
    }
}

/// One operator for each type and each value of `keys`.
fn combine(
    inputs: Vec<Labelled>,
    keys: &[GroupingKey<'_>],
    source: &Source<'_>,
    budget: &Budget,
) -> Result<Vec<Labelled>> {
    let mut groups = BTreeMap::<SeriesKey, Vec<Labelled>>::new();
    for input in inputs {
        budget.check()?;
        groups.entry(group_of(input.0.as_ref(), keys)).or_default().push(input);
    }
    let written = written_name(source);
    budget.hold(groups.len() * (size_of::<Labelled>() + written.len()))?;
    let merge = |(group, members): (SeriesKey, Vec<Labelled>)| {
        let group = group.as_ref();
        let mut names = members.iter().map(|(key, _)| key.as_ref().name());
        let shared = names.next().filter(|&first| names.all(|name| name == first));
        let name = Some(group.name()).filter(|name| !name.is_empty()).or(shared);
        let key = SeriesKey::new(group.kind, name.unwrap_or(&written), group.tags());
        (key, Operator::merge(members.into_iter().map(|(_, operator)| operator), Merging::Overlaps))
    };
    let mut combined: Vec<_> = groups.into_iter().map(merge).collect();
    combined.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(combined)
}
