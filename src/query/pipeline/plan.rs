//! Finds a pipeline's series, and works out how coarse their windows may be.
//!
//! A coarse window may stand in for finer ones only if the operators above would have merged those
//! anyway. So the resolution is pushed down from the nearest `group` or `coalesce`, and narrowed by
//! everything on the way that moves or joins windows.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::grid::{common_grid, ungrouped};
use super::language::{Fetch, GroupingKey, Source};
use super::operator::{Merging, Operator};
use super::statistic::Statistic;
use crate::base::{DAY, Seconds, TimeRange};
use crate::model::{MetricType, SeriesKey, SeriesRef};
use crate::query::answer::PlannedFetch;
use crate::query::spelling::{Nearest, shown};
use crate::query::steps::{Steps, gcd};
use crate::query::warnings::SERIES_SEARCHED;
use crate::query::{Budget, Options, QueryContext, Result};
use crate::store::Resolution;

/// How far ahead a time zone's changes are looked at. After that they only repeat.
const ZONE_HORIZON: Seconds = 2 * 366 * DAY;

/// An operator, and the series that its results are shown as.
pub type Labelled = (SeriesKey, Operator);

pub struct Planner<'a> {
    context: &'a QueryContext<'a>,
    options: &'a Options,
    statistic: Option<&'a Statistic>,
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
            fetches: Vec::new(),
            unserved: None,
            warnings: Vec::new(),
        }
    }

    /// The operators of `source`, in order of series.
    pub fn plan(&mut self, source: Source<'_>) -> Result<Vec<Labelled>> {
        let source = if let Some(step) = self.options.step.filter(|_| !sets_resolution(&source)) {
            Source::Group(Steps::new(step, self.options.zone.clone()), source.into())
        } else if let Some(grid) = common_grid(self.context, self.options, &source) {
            self.warnings.push(format!(
                "the windows of combine's inputs do not line up, so all were grouped by {}",
                grid.length
            ));
            Source::Group(grid, ungrouped(source).into())
        } else {
            source
        };
        self.operators(&source, Resolution::Finest, 0)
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
                    self.warnings.extend(absent_grouping_key(key, &inputs, &self.context.budget)?);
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
                let ranges = fetches(input)
                    .into_iter()
                    .map(|fetch| self.options.range_of(fetch, shifted, self.context.now));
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
        self.context.select(&selector, range, |series| {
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
        let range = self.options.range_of(fetch, shifted, self.context.now);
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

/// Whether every window goes through a `group` or `coalesce`, which then beats the request's step.
fn sets_resolution(source: &Source<'_>) -> bool {
    match source {
        Source::Fetch(_) => false,
        Source::Coalesce(_) | Source::Group(..) => true,
        Source::Shift(_, input) => sets_resolution(input),
        Source::Combine(inputs, _) => inputs.iter().all(sets_resolution),
    }
}

fn fetches<'s, 'a>(source: &'s Source<'a>) -> Vec<&'s Fetch<'a>> {
    match source {
        Source::Fetch(fetch) => vec![fetch],
        Source::Combine(inputs, _) => inputs.iter().flat_map(fetches).collect(),
        Source::Coalesce(input) | Source::Group(_, input) | Source::Shift(_, input) => {
            fetches(input)
        }
    }
}

/// A warning if there are `inputs`, and none has the tag or segment `key`.
fn absent_grouping_key(
    key: GroupingKey<'_>,
    inputs: &[Labelled],
    budget: &Budget,
) -> Result<Option<String>> {
    budget.check()?;
    if inputs.is_empty() {
        return Ok(None);
    }
    let mut all = inputs.iter().map(|(series, _)| series.as_ref());
    match key {
        GroupingKey::Tag(key) => {
            if all.clone().any(|series| series.tag(key).is_some()) {
                return Ok(None);
            }
            let mut nearest = Nearest::to(key);
            for (spelling, _) in all.take(SERIES_SEARCHED).flat_map(SeriesRef::tags) {
                nearest.offer(spelling);
            }
            Ok(Some(format!("by: no series has the tag {}{}", shown(key), nearest.advice())))
        }
        GroupingKey::Segment(index) => {
            let is_absent = all.all(|series| segment(series, index).is_none());
            Ok(is_absent.then(|| format!("by: no name has a segment {index}: the first is 0")))
        }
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

/// The segments and tags of `series` that `keys` pick. Without segments the name is empty.
fn group_of(series: SeriesRef<'_>, keys: &[GroupingKey<'_>]) -> SeriesKey {
    let (mut segments, mut tags) = (Vec::new(), Vec::new());
    for &key in keys {
        match key {
            GroupingKey::Tag(key) => tags.extend(series.values_of(key).map(|value| (key, value))),
            GroupingKey::Segment(index) => segments.extend(segment(series, index)),
        }
    }
    SeriesKey::new(series.kind, &segments.join("."), tags)
}

/// A segment of the name. A negative `index` counts from the end.
fn segment(series: SeriesRef<'_>, index: isize) -> Option<&str> {
    match usize::try_from(index) {
        Ok(index) => series.name().split('.').nth(index),
        Err(_) => series.name().rsplit('.').nth(index.unsigned_abs() - 1),
    }
}

/// The name patterns as they were written, which stay the same when series come and go.
fn written_name(source: &Source<'_>) -> String {
    /// The name is cut, since every group gets a copy and a dashboard's variable can expand to pages.
    const LONGEST: usize = 256;
    let mut names: Vec<_> = (fetches(source).iter())
        .filter_map(|fetch| fetch.selector.trim_start_matches('=').split(';').next())
        .collect();
    names.dedup();
    let mut name = match names[..] {
        [name] => name.to_owned(),
        _ => format!("{{{}}}", names.join(",")),
    };
    if name.len() > LONGEST {
        name.truncate(name.floor_char_boundary(LONGEST));
        name.push('…');
    }
    name
}
