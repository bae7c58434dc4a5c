//! Sections: stretches of keys in order of series. A part is one, and a generation has two in each partition.

use std::ops::Range;

use super::block::{self, neighbours};
use super::key::{Address, Key};
use super::record;
use super::run::{MAX_WINDOWS, Run};
use crate::base::codec::DecodeError;
use crate::base::{Seconds, TimeRange, align_down};
use crate::model::Window;
use crate::store::keys::SeriesId;
use crate::store::kv::{KvSnapshot, Transaction};
use crate::store::layout::Place;
use crate::store::manifest::Tier;
use crate::store::scan::Scan;
use crate::store::{Damage, StoreError};

/// Passing over more loose records than this costs more than a seek.
const MOST_STEPS_BEFORE_SEEKING: usize = 12;

impl Tier {
    /// The end of the *slice* that holds `time`. No run crosses from one slice to the next.
    pub(super) fn end_of_slice(&self, time: Seconds) -> Seconds {
        let length = self.length * MAX_WINDOWS as i64;
        align_down(time, length) + length
    }

    /// Takes from `range` its first slice that may have windows.
    pub(super) fn take_slice(&self, range: &mut TimeRange) -> Option<TimeRange> {
        let from = self.layout.places(*range).map(|(_, span)| span.from).min()?;
        let to = range.to.min(self.end_of_slice(from));
        range.from = to;
        Some(TimeRange { from, to })
    }
}

/// The start of the first partition with windows in a generation's `place`, from the one that holds `range.from` up to `range.to`.
pub fn first_partition(
    scan: &mut Scan<'_>,
    tier: &Tier,
    place: Place,
    range: TimeRange,
) -> Result<Option<Seconds>, StoreError> {
    if range.is_empty() {
        return Ok(None);
    }
    scan.seek(&Key::of_partition(tier, place, range.from));
    let found = address(scan, tier, place)?;
    Ok(found.map(|found| found.partition).filter(|&partition| partition < range.to))
}

/// The record that `scan` is on, if that is in `place`.
#[inline]
pub fn address(
    scan: &mut Scan<'_>,
    tier: &Tier,
    place: Place,
) -> Result<Option<Address>, StoreError> {
    let found = scan.entry()?.and_then(|(key, _)| Address::decode(key));
    Ok(found.filter(|found| found.tier == tier.id && found.place == place))
}

/// The windows of one section that start in a range.
#[derive(Clone, Copy)]
pub struct Section<'a> {
    tier: &'a Tier,
    place: Place,
    partition: Seconds,
    pub range: TimeRange,
}

impl<'a> Section<'a> {
    /// The sections of `places`, in their order.
    pub fn list(
        scan: &mut Scan<'_>,
        tier: &'a Tier,
        places: impl IntoIterator<Item = (Place, TimeRange)>,
    ) -> Result<Vec<Self>, StoreError> {
        let mut sections = Vec::new();
        for (place, mut range) in places {
            if let Place::Packed(_) = place {
                sections.push(Self { tier, place, partition: 0, range });
                continue;
            }
            while let Some(partition) = first_partition(scan, tier, place, range)? {
                let whole = TimeRange { from: partition, to: partition + tier.partition_length };
                if partition == tier.partition(partition) {
                    sections.push(Self { tier, place, partition, range: range.intersect(whole) });
                }
                range.from = tier.partition(whole.to);
            }
        }
        Ok(sections)
    }

    /// Whether its records are runs.
    pub fn is_packed(&self) -> bool {
        matches!(self.place, Place::Packed(_))
    }

    fn has_blocks(&self) -> bool {
        matches!(self.place, Place::Blocks(_))
    }

    /// The series whose windows [`Section::read_series`] gives along with those of `series`.
    pub fn stored_with(&self, series: SeriesId) -> Range<SeriesId> {
        self.place.stored_with(series)
    }

    /// A key after all of its own.
    fn end(&self) -> Key {
        Key::of_record(self.tier, self.place, SeriesId::MAX, self.range.from)
    }

    /// Moves `scan` to where the records of `series` in the range would begin.
    pub fn seek(&self, scan: &mut Scan<'_>, series: SeriesId) {
        let first = self.stored_with(series).start;
        scan.seek(&Key::of_record(self.tier, self.place, first, self.range.from));
    }

    /// Moves `scan` on to the first record in the range of `series` or of a later one, and says whose it is.
    pub fn skip_to(
        &self,
        scan: &mut Scan<'_>,
        mut series: SeriesId,
    ) -> Result<Option<SeriesId>, StoreError> {
        let mut steps = 0;
        while let Some((found, _)) = self.record(scan)? {
            series = series.max(found.series);
            let first = self.stored_with(series).start;
            if self.has_blocks() {
                if found.series >= first {
                    return Ok(Some(series));
                }
            } else if found.series == series && found.time >= self.range.from {
                if self.is_packed() || found.time < self.range.to {
                    return Ok(Some(series));
                }
                series += 1;
            }
            // A run may fill a block of its own, so stepping over one costs as much as reading it.
            let most_steps = if self.is_packed() { 2 } else { MOST_STEPS_BEFORE_SEEKING };
            if steps < most_steps && first - found.series <= 2 {
                steps += 1;
                scan.advance();
            } else {
                steps = 0;
                self.seek(scan, series);
            }
        }
        Ok(None)
    }

    /// Visits the records of `series` that `scan` is on, as [`Section::skip_to`] left it. A block is taken apart,
    /// and gives a record for each of its windows, which may be those of any series [stored with](Self::stored_with) it.
    pub fn read_series(
        &self,
        scan: &mut Scan<'_>,
        series: SeriesId,
        damage: &Damage,
        mut visit: impl FnMut(Address, &[u8]),
    ) -> Result<(), StoreError> {
        if self.has_blocks() {
            let end = neighbours(series).end;
            while let Some((found, value)) = self.record(scan)?.filter(|it| it.0.series < end) {
                if self.range.contains(found.time) {
                    or_report(block::visit(found, value, &mut visit), found, damage);
                }
                scan.advance();
            }
            return Ok(());
        }
        while let Some((found, value)) = self.record(scan)?.filter(|it| it.0.series == series) {
            if self.is_packed() || found.time < self.range.to {
                visit(found, value);
            }
            scan.advance();
            if found.time + self.tier.length >= self.range.to {
                break;
            }
        }
        Ok(())
    }

    #[inline]
    fn record<'s>(
        &self,
        scan: &'s mut Scan<'_>,
    ) -> Result<Option<(Address, &'s [u8])>, StoreError> {
        let found = scan.entry()?.and_then(|(key, value)| Some((Address::decode(key)?, value)));
        Ok(found.filter(|(found, _)| {
            (found.tier, found.place, found.partition) == (self.tier.id, self.place, self.partition)
        }))
    }

    /// Deletes its records, all of which must be loose.
    pub fn delete(
        &self,
        scan: &mut Scan<'_>,
        transaction: &mut dyn Transaction,
    ) -> Result<(), StoreError> {
        self.seek(scan, 0);
        while let Some((found, _)) = self.record(scan)? {
            if self.range.contains(found.time) {
                transaction.delete(&Key::of_record(
                    self.tier,
                    self.place,
                    found.series,
                    found.time,
                ));
            }
            scan.advance();
        }
        Ok(())
    }

    /// Visits each window in the range that a record holds. One that does not decode is reported.
    pub fn decode(
        &self,
        (address, value): (Address, &[u8]),
        run: &mut Run,
        damage: &Damage,
        mut visit: impl FnMut(Window),
    ) {
        let mut take = |window| or_report(window, address, damage).map(&mut visit);
        if !self.is_packed() {
            take(record::decode(value, address.time));
        } else if or_report(run.decode(value, address.time, self.range), address, damage).is_some()
        {
            run.positions(self.range).for_each(|position| _ = take(run.window(position)));
        }
    }
}

/// What was decoded from the record at `address`, or else `None` and a report.
#[inline]
pub fn or_report<T>(
    decoded: Result<T, DecodeError>,
    address: Address,
    damage: &Damage,
) -> Option<T> {
    let Address { series, time, .. } = address;
    decoded
        .inspect_err(|error| {
            damage.report(format_args!("the window at {time} of series {series}: {error}"));
        })
        .ok()
}

/// Goes through several sections side by side, a few series at a time.
pub struct SeriesWalk<'a> {
    /// The sections that have more, each with its next series.
    heads: Vec<(Section<'a>, Scan<'a>, SeriesId)>,
    /// Whether it goes by neighbours, as blocks need. Otherwise it goes by single series.
    is_by_neighbours: bool,
    damage: &'a Damage,
    /// The size of the keys and values that have been visited.
    pub bytes_read: usize,
}

impl<'a> SeriesWalk<'a> {
    /// A walk over `places`, from the series `first` on, which is 0 or where an earlier walk over them stopped.
    pub fn new(
        snapshot: &'a dyn KvSnapshot,
        damage: &'a Damage,
        tier: &'a Tier,
        places: impl IntoIterator<Item = (Place, TimeRange)>,
        first: SeriesId,
    ) -> Result<Self, StoreError> {
        let (mut heads, places) = (Vec::new(), Vec::from_iter(places));
        let is_by_neighbours = places.iter().any(|(place, _)| !matches!(place, Place::Packed(_)));
        for section in Section::list(&mut Scan::new(snapshot, damage), tier, places)? {
            let mut scan = Scan::in_bulk(snapshot, damage, &section.end());
            section.seek(&mut scan, first);
            if let Some(series) = section.skip_to(&mut scan, first)? {
                heads.push((section, scan, series));
            }
        }
        Ok(Self { heads, is_by_neighbours, damage, bytes_read: 0 })
    }

    /// Makes it go by neighbours whatever its places, so that it stops where any other walk can go on.
    pub fn by_neighbours(self) -> Self {
        Self { is_by_neighbours: true, ..self }
    }

    /// The series that come next.
    pub fn peek(&self) -> Option<Range<SeriesId>> {
        let next = self.heads.iter().map(|head| head.2).min()?;
        Some(if self.is_by_neighbours { neighbours(next) } else { next..next + 1 })
    }

    /// Visits the records of `series`, which must come next, section by section.
    pub fn read(
        &mut self,
        series: Range<SeriesId>,
        mut visit: impl FnMut(&Section<'_>, (Address, &[u8])),
    ) -> Result<(), StoreError> {
        let mut index = 0;
        while let Some((section, scan, next)) = self.heads.get_mut(index) {
            if *next >= series.end {
                index += 1;
                continue;
            }
            section.read_series(scan, *next, self.damage, |address, value| {
                self.bytes_read += size_of::<Key>() + value.len();
                visit(section, (address, value));
            })?;
            match section.skip_to(scan, section.stored_with(*next).end)? {
                Some(later) => *next = later,
                None => drop(self.heads.remove(index)),
            }
        }
        Ok(())
    }
}
