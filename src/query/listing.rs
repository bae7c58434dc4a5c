//! Lists series without reading their windows.

use std::collections::BinaryHeap;

use super::selection::Selection;
use super::{QueryError, Scope};
use crate::model::{MetricType, SeriesKey, TAG_MARK, TimeRange};

/// Which series to list.
#[derive(Clone, Copy, Debug)]
pub struct Listing<'a> {
    /// A pattern with tag filters, as in `fetch`.
    pub selector: &'a str,
    /// Text that `name;key=value` must hold, in either case.
    pub contains: &'a str,
    /// `None` lists every type.
    pub kind: Option<MetricType>,
    /// When they must have been alive.
    pub range: TimeRange,
    /// The most to give.
    pub limit: usize,
}

/// The first series in order, and how many there are in all.
#[derive(Debug)]
pub struct Listed {
    /// At most the listing's limit.
    pub series: Vec<SeriesKey>,
    /// Including those left out.
    pub total: usize,
}

impl Scope<'_> {
    /// The series that `listing` asks for.
    pub fn list(&self, listing: &Listing<'_>) -> Result<Listed, QueryError> {
        let wanted = listing.contains.to_lowercase();
        let (mut first, mut total) = (BinaryHeap::<SeriesKey>::new(), 0);
        Selection::parse(listing.selector, listing.kind)?.find(self, listing.range, |series| {
            if !wanted.is_empty()
                && !series.text.to_lowercase().replace(TAG_MARK, ";").contains(&wanted)
            {
                return Ok(());
            }
            total += 1;
            if first.len() < listing.limit {
                self.budget.add_series(1)?;
                self.budget.hold(size_of::<SeriesKey>() + series.text.len())?;
                first.push(series.to_key());
            } else if let Some(mut last) = first.peek_mut().filter(|last| series < last.as_ref()) {
                *last = series.to_key();
            }
            Ok(())
        })?;
        Ok(Listed { series: first.into_sorted_vec(), total })
    }
}
