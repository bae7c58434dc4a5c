//! The index of stored series, held in memory: ids, lifetimes and tags.

use std::borrow::Cow;
use std::ops::ControlFlow;

use super::keys::{self, SeriesId};
use super::kv::{KvSnapshot, Transaction};
use super::scan::Scan;
use super::{Damage, StoreError};
use crate::base::codec::{Reader, put_varint};
use crate::base::{TimeRange, prefetch};
use crate::model::{Selector, SeriesRef, SeriesTable, TagFilter, Unit, sanitize_tag};

/// In a record, it precedes the type of a timer that has no unit. No type has this byte.
const NO_UNIT: u8 = 0x80;

type HashMap<K, V> = hashbrown::HashMap<K, V, foldhash::fast::RandomState>;

/// What is known about a series.
#[derive(Clone, Copy, Debug)]
pub struct Listing {
    /// Stands for it in keys.
    pub id: SeriesId,
    /// From its first window's start to some time after its last one's end.
    pub lifetime: TimeRange,
}

/// Every series with stored data.
#[derive(Default)]
pub struct Catalog {
    table: SeriesTable,
    /// By index in `table`, and so in order of id.
    listings: Vec<Listing>,
    /// The indexes of the series that have each tag, by key and then value, in both spellings of each.
    by_tag: HashMap<String, HashMap<String, Vec<u32>>>,
}

impl Catalog {
    /// Reads the stored catalog.
    pub fn load(snapshot: &dyn KvSnapshot, damage: &Damage) -> Result<Self, StoreError> {
        let mut catalog = Self::default();
        Scan::new(snapshot, damage).for_each_in(keys::SERIES, |key, value| {
            let id = keys::series_id(key);
            if !catalog.take_record(id, value) {
                damage.report(format_args!("the name of series {id}"));
            }
        })?;
        Ok(catalog)
    }

    /// Adds or updates the series `id` from its stored record. False if that does not fit.
    pub fn take_record(&mut self, id: SeriesId, record: &[u8]) -> bool {
        let Some((series, unit, lifetime)) = decode(record) else { return false };
        let index = match self.get(series) {
            Some((index, listing)) if listing.id == id => {
                self.extend_lifetime(index, lifetime);
                Some(index)
            }
            None if self.listings.last().is_none_or(|last| last.id < id) => {
                self.push(series, Listing { id, lifetime })
            }
            _ => None,
        };
        index.map(|index| self.set_unit(index, unit)).is_some()
    }

    /// The number of series.
    pub fn len(&self) -> usize {
        self.listings.len()
    }

    /// The index and listing of `series`.
    pub fn get(&self, series: SeriesRef<'_>) -> Option<(u32, Listing)> {
        self.table.get(series).map(|index| (index, self.listings[index as usize]))
    }

    /// The listing of the series at `index`.
    pub fn listing(&self, index: u32) -> Listing {
        self.listings[index as usize]
    }

    /// The unit of the series at `index`.
    pub fn unit(&self, index: u32) -> Unit {
        self.table.unit(index)
    }

    pub fn set_unit(&mut self, index: u32, unit: Unit) {
        self.table.set_unit(index, unit);
    }

    /// Prepares for looking up the series with these hashes, as [`SeriesTable::look_ahead`] does.
    pub fn look_ahead(&self, upcoming: &[u64]) {
        self.table.look_ahead(upcoming, |index| prefetch(&self.listings[index]));
    }

    /// The series with this id.
    pub fn by_id(&self, id: SeriesId) -> Option<SeriesRef<'_>> {
        let index = self.listings.binary_search_by_key(&id, |listing| listing.id).ok()?;
        Some(self.table.at(index as u32))
    }

    /// Adds a series with an id above all others. `None` if the table is full.
    pub fn push(&mut self, series: SeriesRef<'_>, listing: Listing) -> Option<u32> {
        let index = self.table.push(series)?;
        self.listings.push(listing);
        for (key, value) in series.tags() {
            for key in spellings(key) {
                let values = self.by_tag.entry_ref(&*key).or_default();
                for value in spellings(value) {
                    values.entry_ref(&*value).or_default().push(index);
                }
            }
        }
        Some(index)
    }

    /// Lengthens the lifetime of the series at `index`.
    pub fn extend_lifetime(&mut self, index: u32, span: TimeRange) {
        let lifetime = &mut self.listings[index as usize].lifetime;
        *lifetime = lifetime.union(span);
    }

    /// Adds the record of the series at `index` to `transaction`, leaves it in `record`, and gives the id.
    pub fn write(
        &self,
        index: u32,
        record: &mut Vec<u8>,
        transaction: &mut dyn Transaction,
    ) -> SeriesId {
        let Listing { id, lifetime } = self.listings[index as usize];
        record.clear();
        put_varint(record, lifetime.from as u64);
        put_varint(record, (lifetime.to - lifetime.from) as u64);
        record.extend((self.unit(index) == Unit::None).then_some(NO_UNIT));
        self.table.at(index).encode(record);
        transaction.put(&keys::series_key(keys::SERIES, id), record);
        id
    }

    /// Every series, in order of id.
    pub fn iter(&self) -> impl Iterator<Item = (SeriesRef<'_>, Listing)> {
        (0..).zip(&self.listings).map(|(index, &listing)| (self.table.at(index), listing))
    }

    /// A copy without the series whose ids are in `removed`, which is sorted.
    pub fn without(&self, removed: &[SeriesId]) -> Self {
        let mut copy = Self::default();
        for (index, (series, listing)) in (0..).zip(self.iter()) {
            if removed.binary_search(&listing.id).is_err()
                && let Some(copied) = copy.push(series, listing)
            {
                copy.set_unit(copied, self.unit(index));
            }
        }
        copy
    }

    /// Visits the selected series, in order of id.
    pub fn find(
        &self,
        selector: &Selector,
        mut visit: impl FnMut(SeriesRef<'_>, Listing) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut visit_index = |index| visit(self.table.at(index), self.listings[index as usize]);
        let by_tag = selector.filters.iter().filter_map(|filter| self.candidates(filter));
        match by_tag.min_by_key(Vec::len) {
            Some(indexes) => indexes
                .into_iter()
                .filter(|&index| selector.matches(self.table.at(index)))
                .try_for_each(visit_index),
            None => self.table.search(
                &self.table.plan_search(selector),
                0..self.len(),
                &mut visit_index,
            ),
        }
    }

    /// The series that pass `filter`, in order. `None` if so many do that the name may rule out more.
    fn candidates(&self, filter: &TagFilter) -> Option<Vec<u32>> {
        if !filter.needs_key() {
            return None;
        }
        let Some(values) = self.by_tag.get(&filter.key) else {
            return Some(Vec::new());
        };
        let lists: Vec<_> = match filter.required_value() {
            Some(value) => values.get(value).into_iter().collect(),
            None => values
                .iter()
                .filter(|(value, _)| filter.accepts(value))
                .map(|(_, list)| list)
                .collect(),
        };
        (lists.iter().map(|list| list.len()).sum::<usize>() <= self.len() / 16).then(|| {
            let mut indexes: Vec<u32> = lists.into_iter().flatten().copied().collect();
            indexes.sort_unstable();
            indexes.dedup();
            indexes
        })
    }
}

/// A tag's key or value as it was sent, and as statsd spells it if that differs.
fn spellings(text: &str) -> impl Iterator<Item = Cow<'_, str>> {
    let other = Some(sanitize_tag(text)).filter(|other| !other.is_empty() && other != text);
    [text.into()].into_iter().chain(other)
}

fn decode(value: &[u8]) -> Option<(SeriesRef<'_>, Unit, TimeRange)> {
    let mut reader = Reader::new(value);
    let mut time = || reader.varint().ok().filter(|&time| time < 1 << 40).map(|time| time as i64);
    let (from, length) = (time()?, time()?);
    let (unit, series) = match reader.rest() {
        [NO_UNIT, series @ ..] => (Unit::None, series),
        series => (Unit::Milliseconds, series),
    };
    Some((SeriesRef::decode(series)?, unit, TimeRange { from, to: from + length }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{MetricType, SeriesKey};

    #[test]
    fn the_tag_index_finds_what_testing_every_series_does() {
        let mut catalog = Catalog::default();
        for id in 0..2000 {
            let (pod, other) = (format!("p{}", id % 200), format!("p:{}", id % 199));
            let canary = if id % 100 == 0 { "canary" } else { "" };
            let key = SeriesKey::new(
                MetricType::Timer,
                &format!("s{id}"),
                [("pod", &*pod), ("pod", &*other), (canary, "")],
            );
            catalog.push(key.as_ref(), Listing { id, lifetime: TimeRange::ALL });
        }
        for filters in [
            "pod=p7",
            "pod=p:7",
            "pod=~p1[0-2]",
            "pod={p7,p8};canary=",
            "canary",
            "pod!=p7",
            "pod=*",
            "pod>p98",
            "none=~x?",
        ] {
            let selector: Selector = format!("s*;{filters}").parse().unwrap();
            let expected: Vec<_> = catalog
                .iter()
                .filter(|(series, _)| selector.matches(*series))
                .map(|(_, listing)| listing.id)
                .collect();
            let mut found = Vec::new();
            let _ = catalog.find(&selector, |_, listing| {
                found.push(listing.id);
                ControlFlow::Continue(())
            });
            assert!(!found.is_empty() && found == expected, "{filters}");
        }
    }
}
