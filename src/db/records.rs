//! What an input has read, ready to be appended. A *record* is a line, or whatever else is accepted or rejected as one.
//!
//! Each has a position. The fast path completes most, and the input gives the others their entries, in order.

use super::Rejection;
use super::head::{Update, Verdict};
use crate::base::Seconds;
use crate::model::{
    Dialect, Event, Fingerprint, MetricType, Sample, SeriesBuilder, SeriesRef, Spelling, Unit,
    Value,
};

/// A protocol's way from the raw name of a sample to its series. It is called only for records that are not cached.
pub type Identify = for<'a> fn(
    &Sample<'a>,
    &Dialect,
    Spelling,
    &'a mut SeriesBuilder,
) -> Result<SeriesRef<'a>, &'static str>;

/// One part of a record. Each is judged by itself.
pub enum Entry<'a> {
    /// A value of a record that the fast path knows, with the time that its sender gave it.
    Value(Value, Option<Seconds>),
    /// A value of any other. All samples of one record have the same raw name.
    Sample(Sample<'a>),
    /// An annotation. A time of 0 stands for the time of arrival.
    Event(Box<Event>),
    /// A part that could not be read.
    Fault(Rejection),
}

/// What later records can be known by, if they differ from this one only in their values and time.
#[derive(Clone, Copy)]
pub struct Fingerprints {
    /// The one that the input looks up first.
    pub exact: Option<Fingerprint>,
    /// The one that it looks up next, which more records share.
    pub loose: Option<Fingerprint>,
}

/// A record that has entries.
pub(super) struct Record<'a> {
    pub position: usize,
    /// What the status shows if it is rejected.
    pub text: &'a [u8],
    /// Where its entries end. They start where those of the record before it end.
    pub end: usize,
    pub fingerprints: Option<Fingerprints>,
}

/// Records in order of arrival.
pub struct Records<'a> {
    pub(super) identify: Identify,
    /// What the fast path knows of each record.
    pub(super) updates: Vec<Update>,
    /// The fast path's generation when it gave the updates.
    pub(super) generation: u64,
    pub(super) records: Vec<Record<'a>>,
    pub(super) entries: Vec<Entry<'a>>,
    pub(super) colons_in_names: Vec<&'a [u8]>,
}

impl<'a> Records<'a> {
    /// An empty list, for a protocol whose raw names `identify` reads.
    pub fn new(identify: Identify) -> Self {
        let (updates, records, entries, colons_in_names) = Default::default();
        Self { identify, updates, generation: 0, records, entries, colons_in_names }
    }

    /// The type and unit of the record at `position`, if the fast path knows it.
    #[inline]
    pub fn known(&self, position: usize) -> Option<(MetricType, Unit)> {
        let update = &self.updates[position];
        (update.verdict != Verdict::Unknown).then_some((update.kind, update.unit))
    }

    /// Adds an entry to the unfinished record.
    #[inline]
    pub fn push(&mut self, entry: Entry<'a>) {
        self.entries.push(entry);
    }

    /// The entries of the unfinished record.
    #[inline]
    pub fn unfinished(&self) -> &[Entry<'a>] {
        &self.entries[self.records.last().map_or(0, |record| record.end)..]
    }

    /// Forgets the entries of the unfinished record.
    pub fn discard_unfinished(&mut self) {
        self.entries.truncate(self.entries.len() - self.unfinished().len());
    }

    /// Makes the entries since the last call those of the record at `position`, which is later than any before.
    #[inline]
    pub fn finish(&mut self, position: usize, text: &'a [u8], fingerprints: Option<Fingerprints>) {
        let update = self.updates[position];
        if let [Entry::Value(value, None)] = *self.unfinished()
            && update.verdict != Verdict::Refused
        {
            self.updates[position] = update.with_value(value);
            self.entries.pop();
        } else {
            self.records.push(Record { position, text, end: self.entries.len(), fingerprints });
        }
    }

    /// Counts a line whose packed values look like part of its name.
    pub fn note_colon_in_name(&mut self, line: &'a [u8]) {
        self.colons_in_names.push(line);
    }

    pub(super) fn clear(&mut self) {
        self.updates.clear();
        self.records.clear();
        self.entries.clear();
        self.colons_in_names.clear();
    }

    /// Empties the list and frees it from the bytes that it borrowed, keeping its memory.
    pub fn recycle<'b>(self) -> Records<'b> {
        let (records, entries) = (recycle(self.records), recycle(self.entries));
        Records { updates: recycle(self.updates), records, entries, ..Records::new(self.identify) }
    }
}

/// An empty vector with the allocation of `items`, which collecting in place keeps.
#[allow(clippy::unnecessary_filter_map, reason = "it changes the items' lifetime")]
pub fn recycle<Old, New>(items: Vec<Old>) -> Vec<New> {
    items.into_iter().filter_map(|_| None).collect()
}
