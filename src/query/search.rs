//! Finds the series that a selector means, within a query's time.
//!
//! The index tests series without looking at the clock, and holds up the receivers while it tests
//! the head. So it is given only the parts of a selector that are cheap for any series.

use std::ops::ControlFlow::{self, Break, Continue};

use super::{QueryContext, QueryError, Result};
use crate::base::TimeRange;
use crate::model::{
    Pattern, Sanitizer, Selector, SeriesRef, SeriesTable, TagFilter, TagTest, is_sanitized_tag,
};

/// How many bytes of patterns the index may be given. Matching costs up to that for each character.
const CHEAP_BYTES: usize = 256;

impl QueryContext<'_> {
    /// Visits, in no order, the selected series that may have windows in `range`.
    pub(super) fn select(
        &self,
        selector: &Selector,
        range: TimeRange,
        mut visit: impl FnMut(SeriesRef<'_>) -> Result<()>,
    ) -> Result<()> {
        // A selector of one series that is not there may be statsd's spelling of some that are.
        let only = selector.only.as_deref().filter(|only| is_sanitized_tag(only));
        let exists = || self.snapshot.find(selector, TimeRange::ALL, |_, _| Break(())).is_break();
        let Some(only) = only.filter(|_| !exists()) else {
            return self
                .find_series(selector, range, |series, _| visit(series).map(Continue))
                .map(drop);
        };
        let wider = Selector { only: None, ..selector.clone() };
        let mut sanitizer = Sanitizer::default();
        let search = self.find_series(&wider, range, |series, _| match sanitizer.series(series) {
            Some(sanitized) if sanitized.text == only => visit(series).map(Continue),
            _ => Ok(Continue(())),
        });
        search.map(drop)
    }

    /// Visits, in no order, the selected series that do have windows in `range`, and that `is_wanted`
    /// picks. `is_wanted` is asked before each read, so that a series which adds nothing costs none.
    pub(super) fn select_with_data<State>(
        &self,
        selector: &Selector,
        range: TimeRange,
        state: &mut State,
        is_wanted: impl Fn(&State, SeriesRef<'_>) -> bool,
        mut visit: impl FnMut(&mut State, SeriesRef<'_>) -> Result<()>,
    ) -> Result<()> {
        // A lifetime's end is rounded up by days, and it may have gaps, so the store must be asked.
        let mut uncertain = SeriesTable::default();
        let is_all_time = range.from <= self.snapshot.min_time() && range.to == TimeRange::ALL.to;
        self.select(selector, range, |series| {
            if !is_wanted(state, series) {
                return Ok(());
            }
            if is_all_time {
                return visit(state, series);
            }
            self.budget.hold(series.text.len() + SeriesTable::BYTES_PER_SERIES)?;
            let full = || QueryError::too_large("too many series to list");
            uncertain.push(series).map(drop).ok_or_else(full)
        })?;
        for series in (0..uncertain.len() as u32).map(|index| uncertain.at(index)) {
            self.budget.check()?;
            if is_wanted(state, series) && self.snapshot.has_windows(series, range)? {
                visit(state, series)?;
            }
        }
        Ok(())
    }

    /// As [`Snapshot::find`](crate::db::Snapshot::find), but fails once `visit` does or the time is up.
    pub(super) fn find_series(
        &self,
        selector: &Selector,
        range: TimeRange,
        mut visit: impl FnMut(SeriesRef<'_>, TimeRange) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        self.budget.check()?;
        let cheap = cheap_part(selector);
        let flow =
            self.snapshot.find(cheap.as_ref().unwrap_or(selector), range, |series, lifetime| {
                let outcome = match self.budget.check() {
                    Ok(()) if cheap.is_some() && !selector.matches(series) => return Continue(()),
                    Ok(()) => visit(series, lifetime),
                    Err(error) => Err(error),
                };
                if matches!(outcome, Ok(Continue(()))) { Continue(()) } else { Break(outcome) }
            });
        flow.break_value().unwrap_or(Ok(Continue(())))
    }
}

/// `selector` without its costly patterns, if it has any.
fn cheap_part(selector: &Selector) -> Option<Selector> {
    let name_cost = cost_of_pattern(&selector.name);
    if name_cost + selector.filters.iter().map(cost_of_filter).sum::<usize>() <= CHEAP_BYTES {
        return None;
    }
    let (mut cheap, mut spent) = (Selector { kind: selector.kind, ..Selector::everything() }, 0);
    if name_cost <= CHEAP_BYTES {
        (cheap.name, spent) = (selector.name.clone(), name_cost);
    }
    for filter in &selector.filters {
        if spent + cost_of_filter(filter) <= CHEAP_BYTES {
            spent += cost_of_filter(filter);
            cheap.filters.push(filter.clone());
        }
    }
    Some(cheap)
}

fn cost_of_pattern(pattern: &Pattern) -> usize {
    if pattern.literal().is_some() { 0 } else { pattern.to_string().len() }
}

fn cost_of_filter(filter: &TagFilter) -> usize {
    match &filter.test {
        TagTest::Present => 0,
        TagTest::Compare(_, _, limit) => limit.len(),
        TagTest::Pattern(pattern) => cost_of_pattern(pattern),
        // A count, as in `(.*a){500}`, makes a short expression stand for a long one.
        TagTest::Regex(regex) if regex.as_str().contains('{') => CHEAP_BYTES + 1,
        TagTest::Regex(regex) => regex.as_str().len(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_gets_only_what_is_cheap() {
        let cheap = |text: &str| {
            let part = cheap_part(&text.parse().unwrap())?;
            let keys: Vec<_> = part.filters.iter().map(|filter| filter.key.as_str()).collect();
            Some(format!("{} {}", part.name, keys.join(",")))
        };
        let long = "*a".repeat(200);
        assert_eq!(cheap("api.*;env=~prod.*;host={a,b}"), None);
        assert_eq!(cheap(&format!("{long};env=prod")).unwrap(), "** env");
        assert_eq!(cheap(&format!("api.*;a={long};b=~(.*a){{99}};c=x*")).unwrap(), "api.* c");
    }
}
