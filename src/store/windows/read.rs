//! Reads one series' windows, in order of start.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use parking_lot::Mutex;

use super::block;
use super::key::{Address, Key};
use super::plan::{Resolution, Segment, cover};
use super::record;
use super::run::Run;
use super::section::{address, or_report};
use crate::base::{Seconds, TimeRange, align_down};
use crate::model::Window;
use crate::store::catalog::Listing;
use crate::store::keys::SeriesId;
use crate::store::kv::KvSnapshot;
use crate::store::layout::Place;
use crate::store::manifest::{Tier, TierSet};
use crate::store::scan::Scan;
use crate::store::{Damage, StoreError};

/// Loose windows are read ahead until they have this many bytes, or their partition ends.
const READ_AHEAD_BYTES: usize = 4 << 10;

/// One view of the keys, with what has been met in it.
pub struct Source<'a> {
    pub snapshot: Box<dyn KvSnapshot + 'a>,
    pub damage: Damage,
    /// How many windows of each length were read.
    pub windows_read: Mutex<BTreeMap<Seconds, u64>>,
}

impl Source<'_> {
    /// A scan that is not yet on any key.
    pub fn scan(&self) -> Scan<'_> {
        Scan::new(&*self.snapshot, &self.damage)
    }

    pub(super) fn count_read(&self, tier: &Tier, windows: u64) {
        if windows > 0 {
            *self.windows_read.lock().entry(tier.length).or_default() += windows;
        }
    }
}

/// The segments that cover `range` within `lifetime`, the earliest last.
pub(super) fn segments(
    tier_set: &TierSet,
    lifetime: TimeRange,
    range: TimeRange,
    resolution: Resolution,
) -> Vec<Segment<'_>> {
    let mut segments = cover(tier_set, range, resolution);
    for Segment { tier, range, .. } in &mut segments {
        let from = align_down(lifetime.from, tier.length);
        *range = range.intersect(TimeRange { from, to: lifetime.to.min(tier_set.newest) });
    }
    segments.retain(|segment| !segment.range.is_empty());
    segments.reverse();
    segments
}

/// One series' windows in one generation or part.
struct Stream {
    /// Streams with a lower rank hold earlier writes.
    rank: usize,
    place: Place,
    /// The starts that have not been read ahead yet.
    unread: TimeRange,
    /// Loose windows that have been read ahead, each with the start of its key.
    loose: VecDeque<(Seconds, Window)>,
    /// The run that has been read ahead, and the positions that are left of it.
    run: Option<(Address, Box<Run>, Range<usize>)>,
}

impl Stream {
    /// The start of the next window that has been read ahead.
    fn head(&self) -> Option<Seconds> {
        match &self.run {
            Some((_, run, positions)) => run.starts[positions.clone()].first().copied(),
            None => self.loose.front().map(|(start, _)| *start),
        }
    }

    /// Takes the next window that has been read ahead. `None` if it is damaged.
    fn pop(&mut self, damage: &Damage) -> Option<Window> {
        match &mut self.run {
            Some((address, run, positions)) => {
                or_report(run.window(positions.next()?), *address, damage)
            }
            None => self.loose.pop_front().map(|(_, window)| window),
        }
    }

    /// Reads ahead until there is a next window, or nothing is unread.
    fn fill(
        &mut self,
        scan: &mut Scan<'_>,
        tier: &Tier,
        series: SeriesId,
        damage: &Damage,
    ) -> Result<(), StoreError> {
        while self.head().is_none() && !self.unread.is_empty() {
            let from = self.unread.from;
            let together = self.place.stored_with(series);
            scan.seek(&Key::of_record(tier, self.place, together.start, from));
            self.unread.from = match (address(scan, tier, self.place)?, self.place) {
                (Some(found), Place::Packed(_)) if found.series == series => {
                    let mut run = self.run.take().map_or_else(Box::default, |(_, run, _)| run);
                    let value = scan.entry()?.map_or(&[][..], |(_, value)| value);
                    or_report(run.decode(value, found.time, self.unread), found, damage);
                    let positions = run.positions(self.unread);
                    self.run = Some((found, run, positions));
                    found.time + tier.length
                }
                (Some(found), Place::Loose(_)) if found.series == series => {
                    self.read_loose(scan, tier, found, damage)?
                }
                (Some(found), Place::Blocks(_)) if together.contains(&found.series) => {
                    self.read_blocks(scan, tier, (found.partition, series), damage)?
                }
                (None, _) | (_, Place::Packed(_)) => self.unread.to,
                // This hops over other series' keys, and over empty time.
                (Some(found), _) if found.series < series => found.partition,
                (Some(found), _) => found.partition + tier.partition_length,
            };
            // A key that is not where its time says must not hold the stream in place.
            self.unread.from = self.unread.from.max(from + tier.length);
        }
        Ok(())
    }

    /// Reads what the blocks of a partition have of a series, and gives the time at which to go on.
    fn read_blocks(
        &mut self,
        scan: &mut Scan<'_>,
        tier: &Tier,
        (partition, series): (Seconds, SeriesId),
        damage: &Damage,
    ) -> Result<Seconds, StoreError> {
        while let Some(found) = address(scan, tier, self.place)?
            && found.partition == partition
            && found.series <= series
        {
            let value = scan.entry()?.map_or(&[][..], |(_, value)| value);
            let take = |address: Address, value| {
                if address.series == series {
                    let window = or_report(record::decode(value, found.time), address, damage);
                    self.loose.extend(window.map(|window| (found.time, window)));
                }
            };
            if self.unread.contains(found.time) {
                or_report(block::visit(found, value, take), found, damage);
            }
            scan.advance();
        }
        self.loose.make_contiguous().sort_by_key(|(start, _)| *start);
        Ok(partition + tier.partition_length)
    }

    /// Reads loose windows from `first` on, and gives the time at which to go on.
    fn read_loose(
        &mut self,
        scan: &mut Scan<'_>,
        tier: &Tier,
        first: Address,
        damage: &Damage,
    ) -> Result<Seconds, StoreError> {
        let mut bytes = 0;
        while let Some(found) = address(scan, tier, self.place)?
            && (found.partition, found.series) == (first.partition, first.series)
        {
            if found.time >= self.unread.to || bytes >= READ_AHEAD_BYTES {
                return Ok(found.time);
            }
            let value = scan.entry()?.map_or(&[][..], |(_, value)| value);
            bytes += size_of::<Window>() + value.len();
            let window = or_report(record::decode(value, found.time), found, damage);
            self.loose.extend(window.map(|window| (found.time, window)));
            if found.time + tier.length >= self.unread.to {
                return Ok(self.unread.to);
            }
            scan.advance();
        }
        Ok(first.partition + tier.partition_length)
    }
}

/// One series' windows in one tier set, read as they are asked for.
pub struct StoredWindows<'a> {
    source: &'a Source<'a>,
    series: SeriesId,
    /// The segment that is being read, and those after it, the earliest last.
    current: Option<Segment<'a>>,
    later: Vec<Segment<'a>>,
    /// The streams of the current segment that have been started, by rank.
    started: Vec<Stream>,
    /// Its other streams, the earliest last.
    waiting: Vec<Stream>,
    scan: Option<Scan<'a>>,
    /// Windows read from the current segment.
    read: u64,
}

impl<'a> StoredWindows<'a> {
    /// The windows of a series that cover `range`, as coarse as `resolution` allows.
    pub(in crate::store) fn new(
        source: &'a Source<'a>,
        tier_set: &'a TierSet,
        Listing { id, lifetime }: Listing,
        range: TimeRange,
        resolution: Resolution,
    ) -> Self {
        let later = segments(tier_set, lifetime, range, resolution);
        let (started, waiting) = Default::default();
        Self { source, series: id, current: None, later, started, waiting, scan: None, read: 0 }
    }

    fn next_window(&mut self) -> Result<Option<Window>, StoreError> {
        loop {
            let Some(segment) = self.current else {
                if !self.start_segment() {
                    self.scan = None;
                    return Ok(None);
                }
                continue;
            };
            let Some(start) = self.next_start(segment.tier)? else {
                self.finish_segment();
                continue;
            };
            let streams = self.started.iter_mut().filter(|stream| stream.head() == Some(start));
            let windows = streams.filter_map(|stream| stream.pop(&self.source.damage));
            if let Some(window) = windows.reduce(Window::merged) {
                self.read += 1;
                return Ok(Some(segment.aligned(window)));
            }
        }
    }

    /// The earliest start that any stream has left. Every stream that has it has then read it ahead.
    fn next_start(&mut self, tier: &Tier) -> Result<Option<Seconds>, StoreError> {
        let source = self.source;
        loop {
            for stream in self.started.iter_mut().filter(|stream| stream.head().is_none()) {
                let scan = self.scan.get_or_insert_with(|| source.scan());
                stream.fill(scan, tier, self.series, &source.damage)?;
            }
            self.started.retain(|stream| stream.head().is_some());
            let earliest = self.started.iter().filter_map(Stream::head).min();
            let is_due = |next: &mut Stream| earliest.is_none_or(|start| next.unread.from <= start);
            let Some(due) = self.waiting.pop_if(is_due) else {
                return Ok(earliest);
            };
            self.started.insert(self.started.partition_point(|it| it.rank < due.rank), due);
        }
    }

    fn start_segment(&mut self) -> bool {
        self.current = self.later.pop();
        let Some(Segment { tier, range, .. }) = self.current else {
            return false;
        };
        self.waiting.extend(tier.layout.places(range).enumerate().map(
            |(rank, (place, unread))| Stream {
                rank,
                place,
                unread,
                loose: VecDeque::new(),
                run: None,
            },
        ));
        self.waiting.sort_by_key(|stream| -stream.unread.from);
        true
    }

    fn finish_segment(&mut self) {
        if let Some(segment) = self.current.take() {
            self.source.count_read(segment.tier, std::mem::take(&mut self.read));
        }
    }
}

impl Iterator for StoredWindows<'_> {
    type Item = Result<Window, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.next_window();
        if next.is_err() {
            self.finish_segment();
            self.later.clear();
        }
        next.transpose()
    }
}

impl Drop for StoredWindows<'_> {
    fn drop(&mut self) {
        self.finish_segment();
    }
}
