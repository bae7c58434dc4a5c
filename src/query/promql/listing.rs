//! Lists series, label names, label values and metadata.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow::{Break, Continue};

use serde::Serialize;

use super::labels::{Labels, NAME};
use super::matching::{Form, Matchers, Sketches};
use super::parse::Query;
use super::select::{may_be_present, ttl_of};
use super::{Promql, Result};
use crate::base::{Millis, TimeRange};
use crate::format::prometheus::ObserverType;
use crate::model::MetricType;
use crate::query::budget::BYTES_PER_ENTRY;
use crate::query::warnings::SERIES_SEARCHED;

/// About what a name's metadata takes, beside its texts.
const BYTES_PER_NAME: usize = 768;

/// Which series a list is about.
pub struct Listing {
    /// Selectors, of which a series must match one. Without any, every series counts.
    pub selectors: Vec<Query>,
    /// The series must be present at some time from `start` to `end`.
    pub start: Option<Millis>,
    pub end: Option<Millis>,
    /// How many entries the list may have.
    pub limit: Option<usize>,
}

/// What `/metadata` says of a name.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Metadata {
    #[serde(rename = "type")]
    kind: &'static str,
    help: String,
    unit: &'static str,
}

impl Promql<'_> {
    pub fn series(&self, listing: &Listing) -> Result<Vec<Labels>> {
        self.list(listing, |labels, form, add| {
            for each in form.expand(labels) {
                add(each.heap_bytes(), each)?;
            }
            Ok(())
        })
    }

    pub fn label_names(&self, listing: &Listing) -> Result<Vec<String>> {
        self.list(listing, |labels, form, add| {
            let mut keys =
                labels.0.iter().map(|(key, _)| key.as_str()).chain(form.choices().map(|it| it.0));
            keys.try_for_each(|key| add(key.len(), key.to_owned()))
        })
    }

    pub fn label_values(&self, key: &str, listing: &Listing) -> Result<Vec<String>> {
        self.list(listing, |labels, form, add| match (form.choices(), labels.get(key)) {
            (Some((added, choices)), _) if added == key => {
                choices.iter().try_for_each(|(text, _)| add(text.len(), text.clone()))
            }
            (_, "") => Ok(()),
            (_, value) => add(value.len(), value.to_owned()),
        })
    }

    /// The first distinct entries, in order, that `describe` adds for the listed series, each with its bytes.
    fn list<T: Ord>(
        &self,
        listing: &Listing,
        describe: impl Fn(&Labels, &Form, &mut dyn FnMut(usize, T) -> Result<()>) -> Result<()>,
    ) -> Result<Vec<T>> {
        let (mut entries, mut memory) = (BTreeMap::new(), self.budget().reserve(0)?);
        let mut add = |bytes: usize, entry: T| {
            if entries.insert(entry, bytes).is_none() {
                memory.grow(bytes + BYTES_PER_ENTRY)?;
            }
            // One more than the limit shows that the list was cut.
            if listing.limit.is_some_and(|limit| entries.len() - 1 > limit) {
                memory.shrink(entries.pop_last().map_or(0, |(_, bytes)| bytes + BYTES_PER_ENTRY));
            }
            Ok(())
        };
        self.each_listed(listing, |labels, form| describe(labels, form, &mut add))?;
        let mut entries = entries.into_keys().collect();
        self.truncate(&mut entries, listing.limit);
        Ok(entries)
    }

    fn each_listed(
        &self,
        listing: &Listing,
        mut visit: impl FnMut(&Labels, &Form) -> Result<()>,
    ) -> Result<()> {
        let ends = [listing.start.unwrap_or_default(), listing.end.unwrap_or(self.now)];
        let from = self.edge(ends[0]);
        let range =
            TimeRange { from, to: self.instant_edge(ends[1].min(self.now)).unwrap_or(from) };
        let selectors = listing.selectors.iter().map(|query| query.selector().map(Matchers::of));
        let mut all_matchers = selectors.collect::<Result<Vec<_>>>()?;
        if all_matchers.is_empty() {
            all_matchers.push(Matchers::default());
        }
        // Whether a `ttl` has run out shows only in the windows, which cannot be read during a search.
        let mut uncertain = Vec::new();
        for matchers in &all_matchers {
            self.find(matchers, Sketches::AsMapped, |it| {
                match ttl_of(&it.exposed.metric) {
                    ttl if !may_be_present(it.lifetime, ttl, range) => {}
                    Some(ttl) if it.lifetime.from + ttl < range.from => {
                        self.budget().hold(
                            it.labels.heap_bytes() + it.series.text.len() + BYTES_PER_ENTRY,
                        )?;
                        let recent = TimeRange { from: range.from - ttl, ..range };
                        uncertain.push((it.labels, it.exposed.clone(), it.series.to_key(), recent));
                    }
                    _ => visit(&it.labels, &it.exposed.form)?,
                }
                Ok(Continue(()))
            })?;
        }
        for (labels, exposed, key, recent) in uncertain {
            self.budget().check()?;
            if self.context.snapshot.has_windows(key.as_ref(), recent)? {
                visit(&labels, &exposed.form)?;
            }
        }
        Ok(())
    }

    /// The types and help texts of the first `limit` metrics, or of the `only` one.
    pub fn metadata(
        &self,
        only: Option<&str>,
        limit: Option<usize>,
    ) -> Result<BTreeMap<String, BTreeSet<Metadata>>> {
        let mut all = BTreeMap::<String, BTreeSet<Metadata>>::new();
        self.find(&Matchers::named(only), Sketches::AsMapped, |it| {
            let (name, options) = (&it.exposed.metric.name, &it.exposed.metric.options);
            let kind = match (it.series.kind, options.observer_type) {
                (MetricType::Timer, ObserverType::Summary) => "summary",
                (MetricType::Timer, ObserverType::Histogram) => "histogram",
                (other, _) => other.name(),
            };
            if *name == it.exposed.name {
                let metadata = Metadata { kind, help: options.help.clone(), unit: "" };
                if all.entry(name.clone()).or_default().insert(metadata) {
                    self.budget().hold(name.len() + options.help.len() + BYTES_PER_NAME)?;
                }
            }
            Ok(Continue(()))
        })?;
        Ok(all.into_iter().take(limit.unwrap_or(usize::MAX)).collect())
    }

    /// The names of the first series that a search meets, to look for a spelling among.
    pub(super) fn some_names(&self) -> Result<BTreeSet<String>> {
        let (mut names, mut seen) = (BTreeSet::new(), 0);
        self.find(&Matchers::default(), Sketches::AsMapped, |it| {
            names.insert(it.labels.get(NAME).to_owned());
            seen += 1;
            Ok(if seen < SERIES_SEARCHED { Continue(()) } else { Break(()) })
        })?;
        Ok(names)
    }
}
