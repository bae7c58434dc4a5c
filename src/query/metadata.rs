//! Searches a snapshot for series, names and tags. It reads at most one window of a series.

use std::collections::{BTreeSet, BinaryHeap};

use super::first_texts::FirstTexts;
use super::{QueryContext, Result};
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
    pub limit: usize,
}

/// The first series in order, and how many there are in all.
#[derive(Debug)]
pub struct Listed {
    /// The first series, up to the listing's limit.
    pub series: Vec<SeriesKey>,
    /// How many series match, including those left out.
    pub total: usize,
}

impl QueryContext<'_> {
    pub fn list(&self, listing: &Listing<'_>) -> Result<Listed> {
        let wanted = listing.contains.to_lowercase();
        let (mut first, mut total) = (BinaryHeap::<SeriesKey>::new(), 0);
        let holds_text = |_: &(), series: SeriesRef<'_>| {
            wanted.is_empty() || series.text.to_lowercase().replace(TAG_MARK, ";").contains(&wanted)
        };
        let selector = Selector { kind: listing.kind, ..listing.selector.parse()? };
        self.select_with_data(&selector, listing.range, &mut (), holds_text, |_, series| {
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

/// The series whose names or tags are listed: those selected that have data in the range.
pub struct SeriesFilter {
    pub selector: Selector,
    /// When they must have data.
    pub range: TimeRange,
    /// How many distinct texts to give, the first in sorted order.
    pub limit: usize,
}

impl SeriesFilter {
    pub fn names(&self, context: &QueryContext<'_>) -> Result<BTreeSet<String>> {
        self.texts(context, |series| vec![series.name()])
    }

    pub fn keys(&self, context: &QueryContext<'_>) -> Result<BTreeSet<String>> {
        self.texts(context, |series| series.tags().map(|(key, _)| key).collect())
    }

    /// The values of the tag `key` that are not empty.
    pub fn values(&self, context: &QueryContext<'_>, key: &str) -> Result<BTreeSet<String>> {
        self.texts(context, |series| {
            series.values_of(key).filter(|value| !value.is_empty()).collect()
        })
    }

    fn texts(
        &self,
        context: &QueryContext<'_>,
        texts_of: impl Fn(SeriesRef<'_>) -> Vec<&str>,
    ) -> Result<BTreeSet<String>> {
        let adds_any = |first: &FirstTexts, series: SeriesRef<'_>| {
            texts_of(series).into_iter().any(|text| first.wants(text))
        };
        let mut first = FirstTexts::new(self.limit);
        context.select_with_data(
            &self.selector,
            self.range,
            &mut first,
            adds_any,
            |first, series| {
                for text in texts_of(series) {
                    if first.offer(text) {
                        context.budget.hold(3 * size_of::<String>() + text.len())?;
                    }
                }
                Ok(())
            },
        )?;
        Ok(first.texts)
    }
}
