//! What an input has parsed, ready to be appended. A *record* is a line, or whatever else is accepted or rejected as one.

use super::Rejection;
use crate::model::{Dialect, Event, Fingerprint, Sample, SeriesBuilder, SeriesRef, Spelling};

/// A protocol's way from the raw name of a sample to its series. It is called once for each raw name
/// in a memtable, and not for each sample.
pub type Identify = for<'a> fn(
    &Sample<'a>,
    &Dialect,
    Spelling,
    &'a mut SeriesBuilder,
) -> Result<SeriesRef<'a>, &'static str>;

/// One part of a record. Each is judged by itself.
pub enum Entry<'a> {
    /// A value. All samples of one record have the same raw name.
    Sample(Sample<'a>),
    /// An annotation. A time of 0 stands for the time of arrival.
    Event(Box<Event>),
    /// A part that could not be read.
    Fault(Rejection),
}

pub(super) struct Record<'a> {
    /// What the status shows if it is rejected.
    pub text: &'a [u8],
    /// Where its entries end. They start where those of the record before it end.
    pub end: usize,
    /// Set if later records with this fingerprint differ from it only in their value.
    pub fingerprint: Option<Fingerprint>,
}

/// Records in order of arrival.
pub struct Records<'a> {
    pub(super) identify: Identify,
    pub(super) records: Vec<Record<'a>>,
    pub(super) entries: Vec<Entry<'a>>,
    /// For each entry that is a sample, the hash of its raw name. Knowing them early lets lookups overlap.
    pub(super) hashes: Vec<u64>,
    /// Those of the unfinished record, by type. Hashing for each value would cost values × tags.
    hash_by_type: [Option<u64>; 4],
}

impl<'a> Records<'a> {
    /// An empty list, for a protocol whose raw names `identify` reads.
    pub fn new(identify: Identify) -> Self {
        let (records, entries, hashes) = Default::default();
        Self { identify, records, entries, hashes, hash_by_type: [None; 4] }
    }

    /// Adds an entry to the unfinished record.
    #[inline]
    pub fn push(&mut self, entry: Entry<'a>) {
        self.hashes.push(match &entry {
            Entry::Sample(sample) => *self.hash_by_type[sample.value.kind() as usize]
                .get_or_insert_with(|| sample.raw_name_hash()),
            Entry::Event(_) | Entry::Fault(_) => 0,
        });
        self.entries.push(entry);
    }

    /// Makes a record of the entries since the last one, and says how many those are.
    #[inline]
    pub fn finish_record(&mut self, text: &'a [u8], fingerprint: Option<Fingerprint>) -> usize {
        let (start, end) = (self.records.last().map_or(0, |record| record.end), self.entries.len());
        let fingerprint = fingerprint.filter(|_| end - start == 1);
        self.records.push(Record { text, end, fingerprint });
        self.hash_by_type = [None; 4];
        end - start
    }

    /// Empties the list and frees it from the bytes that it borrowed, keeping its memory.
    pub fn recycle<'b>(mut self) -> Records<'b> {
        self.hashes.clear();
        let (records, entries) = (recycle(self.records), recycle(self.entries));
        Records { records, entries, hashes: self.hashes, ..Records::new(self.identify) }
    }
}

/// An empty vector with the allocation of `items`, which collecting in place keeps.
#[allow(clippy::unnecessary_filter_map, reason = "it changes the items' lifetime")]
fn recycle<Old, New>(items: Vec<Old>) -> Vec<New> {
    items.into_iter().filter_map(|_| None).collect()
}
