//! Finds the series that a selector means.

use std::ops::ControlFlow;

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
        let mut outcome = Ok(());
        let mut checked_visit = |series: SeriesRef<'_>| {
            outcome = context.budget.check().and_then(|()| visit(series));
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        // A selector of one series that is not there may be statsd's spelling of some that are.
        let only = self.selector.only.as_deref().filter(|only| is_sanitized_tag(only));
        let is_missing = |_: &&str| {
            context
                .reader
                .find(&self.selector, TimeRange::ALL, |_, _| ControlFlow::Break(()))
                .is_continue()
        };
        let _ = match only.filter(is_missing) {
            None => {
                context.find_series(&self.selector, range, |series, _| checked_visit(series))?
            }
            Some(only) => {
                let wider = Selector { only: None, ..self.selector.clone() };
                let mut sanitizer = Sanitizer::default();
                context.find_series(&wider, range, |series, _| match sanitizer.series(series) {
                    Some(sanitized) if sanitized.text == only => checked_visit(series),
                    _ => ControlFlow::Continue(()),
                })?
            }
        };
        outcome
    }

    /// Visits, in no order, the selected series that do have windows in `range`, and that `is_wanted`
    /// picks. That is asked first, and again later, so that a series which adds nothing costs no read.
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
        let is_all_time = range.from <= context.reader.floor() && range.to == TimeRange::ALL.to;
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
            if is_wanted(state, series) && context.reader.has_windows(series, range)? {
                visit(state, series)?;
            }
        }
        Ok(())
    }
}
