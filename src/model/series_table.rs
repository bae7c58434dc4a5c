//! Numbers series densely, finds one by hash, and finds many by scanning their texts.
//!
//! A series costs its text and about 25 bytes. Texts lie end to end, so a pattern is answered by
//! a vectorised substring search, whichever segment its literal part is in.

use std::hash::BuildHasher;
use std::hint::select_unpredictable;
use std::ops::ControlFlow;
use std::sync::LazyLock;

use foldhash::fast::RandomState;
use regex::bytes::RegexBuilder;

use super::sanitize::{is_sanitized_name, is_sanitized_tag};
use super::selector::RequiredText;
use super::{MetricType, Selector, SeriesRef, Unit};
use crate::base::{nth_group, prefetch};

/// Seeded once per process: hashes carry over between tables, and senders cannot aim for collisions.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// Below this size, testing every series is quicker than preparing a search.
const SEARCH_FROM: usize = 2048;
/// How many series are tried to pick the rarest required text.
const SAMPLE: usize = 256;

/// Texts of these sizes grow eightfold. Room that is never touched costs nothing, whereas a copy touches new memory.
const STEEP_GROWTH: std::ops::Range<usize> = 1 << 19..1 << 25;

#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    hash: u32,
    /// The series' index plus one, or 0 in a free slot.
    number: u32,
}

#[derive(Clone, Copy, Debug)]
struct Span {
    offset: u32,
    length: u16,
    kind: MetricType,
    unit: Unit,
}

impl SeriesRef<'_> {
    /// Its [`SeriesTable::hash`].
    pub fn table_hash(self) -> u64 {
        SeriesTable::hash(self.kind, self.text.as_bytes())
    }
}

/// A growing list of distinct series.
#[derive(Clone, Debug, Default)]
pub struct SeriesTable {
    /// Open addressing with linear probing, at most half full.
    slots: Vec<Slot>,
    spans: Vec<Span>,
    /// Each text, then a line feed so that no search matches across two.
    texts: String,
    /// The series whose names statsd would spell otherwise, and those whose tags it would, in order.
    /// A search of the texts cannot find them by that spelling.
    unsanitized_names: Vec<u32>,
    unsanitized_tags: Vec<u32>,
}

impl SeriesTable {
    /// How many lookups one [`SeriesTable::look_ahead`] serves.
    pub const BLOCK: usize = 16;

    /// Roughly what a series costs besides its text.
    pub const BYTES_PER_SERIES: usize = 32;

    /// The hash by which every table of this process finds a series.
    #[inline(always)]
    pub fn hash(kind: MetricType, text: &[u8]) -> u64 {
        let mut hasher = HASHER.build_hasher();
        std::hash::Hasher::write(&mut hasher, text);
        std::hash::Hasher::finish(&hasher).wrapping_add(kind as u64)
    }

    pub fn get(&self, series: SeriesRef<'_>) -> Option<u32> {
        let text = series.text.as_bytes();
        self.get_hashed(Self::hash(series.kind, text), series.kind, text)
    }

    /// The index of the series with this [`SeriesTable::hash`], type and text.
    #[inline(always)]
    pub fn get_hashed(&self, hash: u64, kind: MetricType, text: &[u8]) -> Option<u32> {
        let mask = self.slots.len().checked_sub(1)?;
        let mut position = hash as usize & mask;
        loop {
            let slot = self.slots[position];
            let index = slot.number.checked_sub(1)?;
            if slot.hash == hash as u32 {
                let span = self.spans[index as usize];
                let stored = &self.texts.as_bytes()[span.offset as usize..][..span.length.into()];
                if span.kind == kind && are_equal(stored, text) {
                    return Some(index);
                }
            }
            position = (position + 1) & mask;
        }
    }

    /// Call before every [`Self::BLOCK`] lookups with the hashes from there on, and later blocks
    /// will be in the cache by their turn. `also` is shown the indexes that they will probably give.
    ///
    /// A lookup is three cache misses in a row, so each is asked for a block apart. They go in
    /// bursts, because a prefetch that misses the TLB overlaps only with its close neighbours.
    #[inline]
    pub fn look_ahead(&self, upcoming: &[u64], mut also: impl FnMut(usize)) {
        let Some(mask) = self.slots.len().checked_sub(1).filter(|_| !self.is_empty()) else {
            return;
        };
        let block = |distance: usize| nth_group(upcoming, Self::BLOCK, distance);
        let likely = |hash: u64| {
            let (first, second) = (
                self.slots[hash as usize & mask],
                self.slots[(hash as usize).wrapping_add(1) & mask],
            );
            select_unpredictable(first.hash == hash as u32, first.number, second.number)
                .saturating_sub(1) as usize
        };
        for &hash in block(3) {
            prefetch(&self.slots[hash as usize & mask]);
        }
        for &hash in block(2) {
            prefetch(self.spans.as_ptr().wrapping_add(likely(hash)));
        }
        for &hash in block(1) {
            let index = likely(hash);
            let span = self.spans[index];
            let text = self.texts.as_ptr().wrapping_add(span.offset as usize);
            prefetch(text);
            prefetch(text.wrapping_add(span.length.into()));
            also(index);
        }
    }

    /// Adds a series that is not here yet. `None` if its text is over 64 KiB, or all texts over 4 GiB.
    pub fn push(&mut self, series: SeriesRef<'_>) -> Option<u32> {
        let span = Span {
            offset: self.texts.len().try_into().ok()?,
            length: series.text.len().try_into().ok()?,
            kind: series.kind,
            unit: Unit::default(),
        };
        if !is_sanitized_tag(series.text) {
            let (name, tags) = series.text.split_at(series.name().len());
            let index = self.spans.len() as u32;
            self.unsanitized_names.extend((!is_sanitized_name(name)).then_some(index));
            self.unsanitized_tags.extend((!is_sanitized_tag(tags)).then_some(index));
        }
        self.spans.push(span);
        let held = self.texts.len();
        if held + series.text.len() >= self.texts.capacity() && STEEP_GROWTH.contains(&held) {
            self.texts.reserve(7 * held);
        }
        self.texts.push_str(series.text);
        self.texts.push('\n');
        if self.spans.len() * 2 > self.slots.len() {
            let grown = vec![Slot::default(); (self.spans.len() * 2).next_power_of_two()];
            let old = std::mem::replace(&mut self.slots, grown);
            old.into_iter().filter(|slot| slot.number != 0).for_each(|slot| self.place(slot));
        }
        let number = self.spans.len() as u32;
        self.place(Slot { hash: Self::hash(series.kind, series.text.as_bytes()) as u32, number });
        Some(number - 1)
    }

    fn place(&mut self, slot: Slot) {
        let mask = self.slots.len() - 1;
        let mut position = slot.hash as usize & mask;
        while self.slots[position].number != 0 {
            position = (position + 1) & mask;
        }
        self.slots[position] = slot;
    }

    /// The series at `index`, which must come from this table.
    pub fn at(&self, index: u32) -> SeriesRef<'_> {
        let span = self.spans[index as usize];
        let text = &self.texts[span.offset as usize..][..span.length.into()];
        SeriesRef { text, kind: span.kind }
    }

    /// The unit of the series at `index`: milliseconds, until it is set.
    pub fn unit(&self, index: u32) -> Unit {
        self.spans[index as usize].unit
    }

    pub fn set_unit(&mut self, index: u32, unit: Unit) {
        self.spans[index as usize].unit = unit;
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        let unsanitized = self.unsanitized_names.len() + self.unsanitized_tags.len();
        size_of_val(&self.slots[..])
            + size_of_val(&self.spans[..])
            + self.texts.len()
            + unsanitized * size_of::<u32>()
    }

    /// Prepares to find what `selector` matches, here and in tables with similar series.
    pub fn plan_search<'a>(&self, selector: &'a Selector) -> Search<'a> {
        let step = (self.len() / SAMPLE).max(1);
        let series_to_test = |required: &RequiredText| {
            let is_hit = |&index: &u32| {
                required.any_of.iter().any(|text| self.at(index).text.contains(text))
            };
            let hits = (0..self.len() as u32).step_by(step).filter(is_hit).count();
            hits * step + self.spelled_otherwise(required).len()
        };
        let rarest = (self.len() >= SEARCH_FROM)
            .then(|| selector.required_texts().into_iter().take(32).min_by_key(series_to_test))
            .flatten();
        let needles = rarest.and_then(|required| {
            let escaped: Vec<_> = required.any_of.iter().map(|text| regex::escape(text)).collect();
            Some((RegexBuilder::new(&escaped.join("|")).build().ok()?, required))
        });
        Search { selector, needles }
    }

    /// The series that may hold a required text only in statsd's spelling.
    fn spelled_otherwise(&self, required: &RequiredText) -> &[u32] {
        if !required.any_of.iter().any(|text| is_sanitized_name(text)) {
            &[]
        } else if required.is_in_name {
            &self.unsanitized_names
        } else {
            &self.unsanitized_tags
        }
    }

    /// Visits the index of each selected series among `indexes`, in order.
    pub fn search(
        &self,
        search: &Search<'_>,
        indexes: std::ops::Range<usize>,
        mut visit: impl FnMut(u32) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let end = indexes.end.min(self.len());
        let mut test = |index: usize| match search.selector.matches(self.at(index as u32)) {
            true => visit(index as u32),
            false => ControlFlow::Continue(()),
        };
        let Some((needles, required)) = &search.needles else {
            return (indexes.start..end).try_for_each(test);
        };
        let text_end = self.spans.get(end).map_or(self.texts.len(), |span| span.offset as usize);
        let haystack = &self.texts.as_bytes()[..text_end];
        let others = self.spelled_otherwise(required);
        let others = &others[others.partition_point(|&other| (other as usize) < indexes.start)..];
        let mut others = others.iter().map(|&other| other as usize).peekable();
        let mut index = indexes.start;
        while index < end {
            let hit = needles.find_at(haystack, self.spans[index].offset as usize);
            index = hit.map_or(end, |hit| self.index_at_offset(index, hit.start()));
            while let Some(other) = others.next_if(|&other| other < index) {
                test(other)?;
            }
            if index < end {
                others.next_if_eq(&index);
                test(index)?;
            }
            index += 1;
        }
        ControlFlow::Continue(())
    }

    /// The series whose text holds `offset`. When most series match, it is the first one tried.
    fn index_at_offset(&self, earliest: usize, offset: usize) -> usize {
        let started = |span: &Span| span.offset as usize <= offset;
        match &self.spans[earliest + 1..] {
            later @ [next, ..] if started(next) => earliest + later.partition_point(started),
            _ => earliest,
        }
    }
}

/// Whether two texts are equal. Most are compared as two overlapping halves, without a call.
#[inline(always)]
fn are_equal(a: &[u8], b: &[u8]) -> bool {
    if a.len() == b.len() && (16..=32).contains(&a.len()) {
        (a.first_chunk::<16>() == b.first_chunk()) & (a.last_chunk::<16>() == b.last_chunk())
    } else {
        a == b
    }
}

/// A selector with a quick way to rule out most series.
pub struct Search<'a> {
    selector: &'a Selector,
    needles: Option<(regex::bytes::Regex, RequiredText)>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::SeriesKey;

    fn keys() -> Vec<SeriesKey> {
        let key = |n: usize| {
            let name =
                format!("app.{}.route{}.time", ["web", "db", "é", "d/b", "d-b"][n % 5], n / 4);
            let host = format!("{}{}", ["h", "h", "h:"][n % 3], n % 97);
            SeriesKey::new(MetricType::ALL[n % 4], &name, [("host", &*host)])
        };
        (0..5000).map(key).collect()
    }

    fn table_of(keys: &[SeriesKey]) -> SeriesTable {
        let mut table = SeriesTable::default();
        for key in keys {
            assert_eq!(table.get(key.as_ref()), None);
            table.push(key.as_ref()).unwrap();
        }
        table
    }

    #[test]
    fn every_series_is_found_at_its_index() {
        let keys = keys();
        let table = table_of(&keys);
        for (index, key) in (0..).zip(&keys) {
            assert_eq!(table.get(key.as_ref()), Some(index));
            assert_eq!(table.at(index), key.as_ref());
        }
    }

    #[test]
    fn searching_in_pieces_equals_testing_every_series() {
        let keys = keys();
        let table = table_of(&keys);
        for source in [
            "**",
            "app.**",
            "*.é.route12*.*",
            "app.{web,db}.(route7|route1249).time",
            "**;host=h9",
            "**;host=h:9",
            "app.d-b.*.*",
            "app.d/b.*.*",
            "**;host=h9*",
        ] {
            let selector: Selector = source.parse().unwrap();
            let expected: Vec<u32> =
                (0..5000).filter(|&n| selector.matches(keys[n as usize].as_ref())).collect();
            let search = table.plan_search(&selector);
            let mut found = Vec::new();
            for piece in [0..1234, 1234..usize::MAX] {
                let _ = table.search(&search, piece, |index| {
                    found.push(index);
                    ControlFlow::Continue(())
                });
            }
            assert!(!expected.is_empty());
            assert_eq!(found, expected, "{source}");
        }
    }
}
