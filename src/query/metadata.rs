//! Lists the series that have data in a range, and their names and tags. It reads at most one window of each.

use std::collections::{BTreeSet, BinaryHeap};

use super::selection::Selection;
use super::{QueryContext, QueryError};
use crate::base::TimeRange;
use crate::model::{MetricType, Selector, SeriesKey, SeriesRef, TAG_MARK};

/// Which series to list.
#[derive(Clone, Copy, Debug)]
pub struct Listing<'a> {
    /// A pattern with tag filters, as in `fetch`.
    pub selector: &'a str,
    /// Text that `name;key=value` must hold, in either case.
    pub contains: &'a str,
    /// `None` lists every type.
    pub kind: Option<MetricType>,
    /// When they must have data.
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

impl QueryContext<'_> {
    /// The series that `listing` asks for.
    pub fn list(&self, listing: &Listing<'_>) -> Result<Listed, QueryError> {
        let wanted = listing.contains.to_lowercase();
        let (mut first, mut total) = (BinaryHeap::<SeriesKey>::new(), 0);
        let holds_text = |_: &(), series: SeriesRef<'_>| {
            wanted.is_empty() || series.text.to_lowercase().replace(TAG_MARK, ";").contains(&wanted)
        };
        let selection = Selection::parse(listing.selector, listing.kind)?;
        selection.find_with_data(self, listing.range, &mut (), holds_text, |_, series| {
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

    /// The first `limit` distinct texts, in order, that `texts_of` gives for the series with data in `range`.
    pub fn list_texts(
        &self,
        selector: &Selector,
        range: TimeRange,
        limit: usize,
        texts_of: impl Fn(SeriesRef<'_>) -> Vec<&str>,
    ) -> Result<BTreeSet<String>, QueryError> {
        let is_new = |texts: &BTreeSet<String>, text: &str| {
            let has_room = texts.len() < limit || texts.last().is_some_and(|last| text < &**last);
            has_room && !texts.contains(text)
        };
        let adds_any = |texts: &BTreeSet<String>, series: SeriesRef<'_>| {
            texts_of(series).into_iter().any(|text| is_new(texts, text))
        };
        let (selection, mut texts) = (Selection { selector: selector.clone() }, BTreeSet::new());
        selection.find_with_data(self, range, &mut texts, adds_any, |texts, series| {
            for text in texts_of(series) {
                if !is_new(texts, text) {
                    continue;
                }
                texts.insert(text.to_owned());
                if texts.len() > limit {
                    texts.pop_last();
                } else {
                    self.budget.hold(3 * size_of::<String>() + text.len())?;
                }
            }
            Ok(())
        })?;
        Ok(texts)
    }
}
