//! Counts the names and the tag values that are stored, for menus and for completion. It reads no window.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::budget::BYTES_PER_ENTRY;
use super::{QueryContext, Result};
use crate::base::TimeRange;
use crate::model::{MetricType, Selector};

/// Which names or tag values to list.
pub struct Inventory<'a> {
    pub selector: Selector,
    /// Text that a name, or a tag's `key=value`, must hold, in either case.
    pub contains: &'a str,
    /// How many names to give, or how many keys and how many values of each. They are the first in order.
    pub limit: usize,
}

#[derive(Serialize)]
pub struct Names {
    names: Vec<Name>,
    /// How many series have a name that matches, listed or not.
    series: usize,
    truncated: bool,
}

#[derive(Serialize)]
struct Name {
    name: String,
    #[serde(rename = "type")]
    kind: MetricType,
    series: usize,
}

#[derive(Serialize)]
pub struct Tags {
    tags: Vec<Tag>,
    /// Whether keys were left out.
    truncated: bool,
}

#[derive(Serialize)]
struct Tag {
    key: String,
    /// How many distinct values match, listed or not.
    total: usize,
    values: Vec<String>,
}

impl Inventory<'_> {
    /// Each name and type, with the number of its series.
    pub fn names(&self, context: &QueryContext<'_>) -> Result<Names> {
        let wanted = self.contains.to_lowercase();
        let (mut first, mut total, mut truncated) = (BTreeMap::new(), 0, false);
        context.select(&self.selector, TimeRange::ALL, |series| {
            if !holds(series.name(), &wanted) {
                return Ok(());
            }
            total += 1;
            let count = first.entry((series.name().to_owned(), series.kind)).or_insert(0);
            *count += 1;
            let is_new = *count == 1;
            // A name that is dropped sorts after all that stay, so it never comes back with a short count.
            if first.len() > self.limit {
                truncated = first.pop_last().is_some();
            } else if is_new {
                context.budget.hold(BYTES_PER_ENTRY + series.name().len())?;
            }
            Ok(())
        })?;
        let names = first.into_iter().map(|((name, kind), series)| Name { name, kind, series });
        Ok(Names { names: names.collect(), series: total, truncated })
    }

    /// Each tag key, or just `only_key`, with its values. A bare tag's value is empty.
    pub fn tags(&self, context: &QueryContext<'_>, only_key: Option<&str>) -> Result<Tags> {
        let wanted = self.contains.to_lowercase();
        let mut keys = BTreeMap::<String, BTreeSet<String>>::new();
        context.select(&self.selector, TimeRange::ALL, |series| {
            for (text, (key, value)) in series.tag_texts().zip(series.tags()) {
                let is_known = || keys.get(key).is_some_and(|values| values.contains(value));
                if only_key.is_none_or(|only| only == key) && !is_known() && holds(text, &wanted) {
                    context.budget.hold(BYTES_PER_ENTRY + text.len())?;
                    keys.entry(key.to_owned()).or_default().insert(value.to_owned());
                }
            }
            Ok(())
        })?;
        let truncated = keys.len() > self.limit;
        let tag = |(key, values): (String, BTreeSet<String>)| Tag {
            key,
            total: values.len(),
            values: values.into_iter().take(self.limit).collect(),
        };
        Ok(Tags { tags: keys.into_iter().take(self.limit).map(tag).collect(), truncated })
    }
}

fn holds(text: &str, lowercase_part: &str) -> bool {
    lowercase_part.is_empty() || text.to_lowercase().contains(lowercase_part)
}
