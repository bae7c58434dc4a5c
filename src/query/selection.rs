//! Finds the series that a selector means, including the form that names exactly one.
//!
//! `api;region=us` also matches series with further tags. `=api;region=us` does not, and in it no
//! character but `;` and the backslash is special.

use std::ops::ControlFlow;

use super::{QueryError, Scope};
use crate::model::{
    MetricType, Pattern, PatternError, Selector, SeriesRef, TAG_MARK, TagFilter, TagTest, TimeRange,
};

pub struct Selection {
    pub selector: Selector,
    /// The text of the only series that is meant.
    only: Option<String>,
}

impl Selection {
    pub fn parse(text: &str, kind: Option<MetricType>) -> Result<Self, PatternError> {
        let Some(escaped) = text.strip_prefix('=') else {
            return Ok(Self { selector: Selector { kind, ..text.parse()? }, only: None });
        };
        let mut chars = escaped.chars();
        let only: String = std::iter::from_fn(|| match chars.next()? {
            '\\' => chars.next(),
            ';' => Some(TAG_MARK),
            c => Some(c),
        })
        .collect();
        // The filters only let the index narrow the search.
        let series = SeriesRef { text: &only, kind: MetricType::Timer };
        let filter = |(key, value): (&str, &str)| TagFilter {
            key: key.to_owned(),
            test: TagTest::Pattern(Pattern::exactly(value)),
            negated: false,
        };
        let filters = series.tags().map(filter).collect();
        let selector = Selector { name: Pattern::exactly(series.name()), filters, kind };
        Ok(Self { selector, only: Some(only) })
    }

    /// Visits, in no order, the selected series that may have windows in `range`.
    pub fn find(
        &self,
        scope: &Scope<'_>,
        range: TimeRange,
        mut visit: impl FnMut(SeriesRef<'_>) -> Result<(), QueryError>,
    ) -> Result<(), QueryError> {
        let mut outcome = scope.budget.check();
        if outcome.is_ok() {
            let _ = scope.reader.find(&self.selector, range, |series, _| {
                if self.only.as_ref().is_none_or(|only| only == series.text) {
                    outcome = scope.budget.check().and_then(|()| visit(series));
                }
                if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
        }
        outcome
    }
}

/// The selector of `series` alone, ready to stand between either kind of quotes.
pub fn selector_of(series: SeriesRef<'_>) -> String {
    let mut selector = String::from('=');
    for c in series.text.chars() {
        if matches!(c, '\\' | ';' | '"' | '\'') {
            selector.push('\\');
        }
        selector.push(if c == TAG_MARK { ';' } else { c });
    }
    selector
}
