//! Finds the series that a selector means.

use std::ops::ControlFlow::{Break, Continue};

use super::{QueryContext, QueryError};
use crate::base::TimeRange;
use crate::model::{
    MetricType, PatternError, Sanitizer, Selector, SeriesRef, SeriesTable, is_sanitized_tag,
};

/// A selector, as a query uses it.
pub struct Selection {
    /// What was asked for.
    pub selector: Selector,
}

impl Selection {
    /// Reads a selector, for one type or for all.
    pub fn parse(text: &str, kind: Option<MetricType>) -> Result<Self, PatternError> {
        Ok(Self { selector: Selector { kind, ..text.parse()? } })
    }

    /// Visits, in no order, the selected series that may have windows in `range`.
    pub fn find(
        &self,
        context: &QueryContext<'_>,
        range: TimeRange,
        mut visit: impl FnMut(SeriesRef<'_>) -> Result<(), QueryError>,
    ) -> Result<(), QueryError> {
        context.budget.check()?;
        // A selector of one series that is not there may be statsd's spelling of some that are.
        let only = self.selector.only.as_deref().filter(|only| is_sanitized_tag(only));
        let exists =
            || context.snapshot.find(&self.selector, TimeRange::ALL, |_, _| Break(())).is_break();
        let Some(only) = only.filter(|_| !exists()) else {
            return context
                .find_series(&self.selector, range, |series, _| visit(series).map(Continue))
                .map(drop);
        };
        let wider = Selector { only: None, ..self.selector.clone() };
        let mut sanitizer = Sanitizer::default();
        let search =
            context.find_series(&wider, range, |series, _| match sanitizer.series(series) {
                Some(sanitized) if sanitized.text == only => visit(series).map(Continue),
                _ => Ok(Continue(())),
            });
        search.map(drop)
    }

    /// Visits, in no order, the selected series that do have windows in `range`, and that `is_wanted`
    /// picks. `is_wanted` is asked before each read, so that a series which adds nothing costs none.
    pub fn find_with_data<State>(
        &self,
        context: &QueryContext<'_>,
        range: TimeRange,
        state: &mut State,
        is_wanted: impl Fn(&State, SeriesRef<'_>) -> bool,
        mut visit: impl FnMut(&mut State, SeriesRef<'_>) -> Result<(), QueryError>,
    ) -> Result<(), QueryError> {
        // A lifetime's end is rounded up by days, and it may have gaps, so the store must be asked.
        let mut uncertain = SeriesTable::default();
        let is_all_time = range.from <= context.snapshot.floor() && range.to == TimeRange::ALL.to;
        self.find(context, range, |series| {
            if !is_wanted(state, series) {
                return Ok(());
            }
            if is_all_time {
                return visit(state, series);
            }
            context.budget.hold(series.text.len() + SeriesTable::BYTES_PER_SERIES)?;
            let full = || QueryError::too_large("too many series to list");
            uncertain.push(series).map(drop).ok_or_else(full)
        })?;
        for series in (0..uncertain.len() as u32).map(|index| uncertain.at(index)) {
            context.budget.check()?;
            if is_wanted(state, series) && context.snapshot.has_windows(series, range)? {
                visit(state, series)?;
            }
        }
        Ok(())
    }
}
