//! Searches the series within a query's time.
//!
//! The index tests series without looking at the clock, and holds up the receivers while it tests
//! the head. So it is given only the parts of a selector that are cheap for any series.

use std::ops::ControlFlow::{self, Break, Continue};

use super::{QueryContext, QueryError};
use crate::base::TimeRange;
use crate::model::{Pattern, Selector, SeriesRef, TagFilter, TagTest};

/// How many bytes of patterns the index may be given. Matching costs up to that for each character.
const CHEAP_BYTES: usize = 256;

impl QueryContext<'_> {
    /// As [`Snapshot::find`](crate::db::Snapshot::find), but fails once `visit` does or the time is up.
    pub(super) fn find_series(
        &self,
        selector: &Selector,
        range: TimeRange,
        mut visit: impl FnMut(SeriesRef<'_>, TimeRange) -> Result<ControlFlow<()>, QueryError>,
    ) -> Result<ControlFlow<()>, QueryError> {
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
