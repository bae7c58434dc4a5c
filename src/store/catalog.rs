//! The index of stored series, held in memory: ids, lifetimes and tags.

use std::ops::ControlFlow;

use foldhash::HashMap;

use super::engine::{Snapshot, Transaction};
use super::keys::{self, SeriesId};
use super::scan::Scan;
use super::{Damage, StoreError};
use crate::model::{Selector, SeriesRef, SeriesTable, TagFilter, TimeRange, prefetch};
use crate::sketch::codec::{Reader, put_varint};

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
    /// The indexes of the series that have each `key=value`.
    by_tag: HashMap<Box<str>, Vec<u32>>,
}

impl Catalog {
    /// Reads the stored catalog.
    pub fn load(snapshot: &dyn Snapshot, damage: &Damage) -> Result<Self, StoreError> {
        let mut catalog = Self::default();
        Scan::new(snapshot, damage).for_each_in(keys::SERIES, |id, value| match decode(value) {
            Some((series, lifetime)) if catalog.get(series).is_none() => {
                catalog.push(series, Listing { id, lifetime });
            }
            _ => damage.report(format_args!("the name of series {id}")),
        })?;
        Ok(catalog)
    }

    /// The number of series.
    pub fn len(&self) -> usize {
        self.listings.len()
    }

    /// The index and listing of `series`.
    pub fn get(&self, series: SeriesRef<'_>) -> Option<(u32, Listing)> {
        self.table.get(series).map(|index| (index, self.listings[index as usize]))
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
        for tag in series.tag_texts() {
            match self.by_tag.get_mut(tag) {
                Some(indexes) => indexes.push(index),
                None => drop(self.by_tag.insert(tag.into(), vec![index])),
            }
        }
        Some(index)
    }

    /// Lengthens the lifetime of the series at `index`.
    pub fn extend_lifetime(&mut self, index: u32, span: TimeRange) {
        let lifetime = &mut self.listings[index as usize].lifetime;
        *lifetime = lifetime.union(span);
    }

    /// Adds the record of the series at `index` to `transaction`.
    pub fn write(&self, index: u32, scratch: &mut Vec<u8>, transaction: &mut dyn Transaction) {
        let Listing { id, lifetime } = self.listings[index as usize];
        scratch.clear();
        put_varint(scratch, lifetime.from as u64);
        put_varint(scratch, (lifetime.to - lifetime.from) as u64);
        self.table.at(index).encode(scratch);
        transaction.put(&keys::series_key(keys::SERIES, id), scratch);
    }

    /// Every series, in order of id.
    pub fn iter(&self) -> impl Iterator<Item = (SeriesRef<'_>, Listing)> {
        (0..).zip(&self.listings).map(|(index, &listing)| (self.table.at(index), listing))
    }

    /// A copy without the series whose ids are in `removed`, which is sorted.
    pub fn without(&self, removed: &[SeriesId]) -> Self {
        let mut copy = Self::default();
        for (series, listing) in
            self.iter().filter(|(_, listing)| removed.binary_search(&listing.id).is_err())
        {
            copy.push(series, listing);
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
        let postings = (selector.filters.iter().filter_map(TagFilter::required_tag))
            .map(|tag| self.by_tag.get(&*tag).map_or(&[][..], Vec::as_slice))
            .min_by_key(|indexes| indexes.len());
        match postings {
            // A common tag rules out less than the name might.
            Some(indexes) if indexes.len() <= self.len() / 16 => (indexes.iter().copied())
                .filter(|&index| selector.matches(self.table.at(index)))
                .try_for_each(visit_index),
            _ => self.table.search(
                &self.table.plan_search(selector),
                0..self.len(),
                &mut visit_index,
            ),
        }
    }
}

fn decode(value: &[u8]) -> Option<(SeriesRef<'_>, TimeRange)> {
    let mut reader = Reader::new(value);
    let mut time = || reader.varint().ok().filter(|&time| time < 1 << 40).map(|time| time as i64);
    let (from, length) = (time()?, time()?);
    let series = SeriesRef::decode(reader.bytes(reader.remaining()).ok()?)?;
    Some((series, TimeRange { from, to: from + length }))
}
