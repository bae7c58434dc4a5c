//! Reads many series at once, and merges their windows that have one start.
//!
//! Each section is scanned once for all the series. Counters are added column by column, and the values
//! of small timers are gathered and sketched in bulk, so neither ever becomes a window of its own.

use super::key::Address;
use super::plan::{Resolution, Segment};
use super::read::{Source, segments};
use super::record;
use super::run::{Form, Run};
use super::section::{Section, or_report};
use crate::base::codec::Reader;
use crate::base::{Seconds, TimeRange};
use crate::model::{Aggregate, Counter, Timer, Window};
use crate::sketch::SketchSpec;
use crate::store::keys::SeriesId;
use crate::store::manifest::TierSet;
use crate::store::scan::Scan;
use crate::store::{Damage, StoreError};

/// Gathered values are sketched once there are this many, which still fit the processor's cache.
const VALUES_PER_BATCH: usize = 960;

/// A series to read, and its position among the query's. Of gauges set at one moment, the later position wins.
pub type Member = (SeriesId, usize);

/// The windows of many series in one tier set, merged by start, and in order of it.
pub struct CombinedWindows<'a> {
    source: &'a Source<'a>,
    /// In order of id.
    members: Vec<Member>,
    /// What is left to read, the earliest last.
    segments: Vec<Segment<'a>>,
    scan: Scan<'a>,
    run: Run,
    slots: Slots,
    ready: std::vec::IntoIter<Window>,
}

impl<'a> CombinedWindows<'a> {
    /// The windows that cover `range`, as coarse as `resolution` allows, of series that all lived within `lifetime`.
    pub(in crate::store) fn new(
        source: &'a Source<'a>,
        tier_set: &'a TierSet,
        (members, lifetime): (Vec<Member>, TimeRange),
        range: TimeRange,
        resolution: Resolution,
    ) -> Self {
        debug_assert!(members.is_sorted());
        let segments = segments(tier_set, lifetime, range, resolution);
        let (run, slots, ready) = Default::default();
        Self { source, members, segments, scan: source.scan(), run, slots, ready }
    }

    fn read_slice(&mut self, segment: Segment<'_>, slice: TimeRange) -> Result<(), StoreError> {
        let Self { source, members, scan, run, slots, .. } = self;
        let tier = segment.tier;
        slots.reset(slice, tier.length);
        for section in Section::list(scan, tier, tier.layout.places(slice))? {
            let mut rest = &members[..];
            section.seek(scan, rest.first().map_or(0, |first| first.0));
            while let Some(&(wanted, position)) = rest.first()
                && let Some(found) = section.skip_to(scan, wanted)?
            {
                if found > wanted {
                    rest = &rest[rest.partition_point(|member| member.0 < found)..];
                    continue;
                }
                section.read_series(scan, found, |address, value| {
                    slots.add_record(&section, (address, value), position, run, &source.damage);
                })?;
                rest = &rest[1..];
            }
        }
        source.count_read(tier, slots.windows_added);
        self.ready = Vec::from_iter(slots.take().map(|window| segment.aligned(window))).into_iter();
        Ok(())
    }
}

impl Iterator for CombinedWindows<'_> {
    type Item = Result<Window, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(window) = self.ready.next() {
                return Some(Ok(window));
            }
            let mut segment = self.segments.pop()?;
            let Some(slice) = segment.tier.take_slice(&mut segment.range) else { continue };
            self.segments.push(segment);
            if let Err(error) = self.read_slice(segment, slice) {
                self.segments.clear();
                return Some(Err(error));
            }
        }
    }
}

/// What has been read for each window of one slice.
#[derive(Default)]
struct Slots {
    first: Seconds,
    length: Seconds,
    /// The earliest start and the latest end of each slot's data.
    froms: Vec<Seconds>,
    tos: Vec<Seconds>,
    /// The totals of counters that came from runs.
    counts: Vec<f64>,
    sums: Vec<f64>,
    /// Timers' values that are not sketched yet.
    values: Vec<Vec<f64>>,
    /// All else, and the position of the series that a gauge's last value is from.
    aggregates: Vec<Option<(Aggregate, usize)>>,
    /// The series that was read last. It seeds new sketches, so that those of two queries' chunks flip different coins.
    series: SeriesId,
    has_counters: bool,
    windows_added: u64,
}

impl Slots {
    fn reset(&mut self, slice: TimeRange, length: Seconds) {
        fn refill<T: Clone>(column: &mut Vec<T>, count: usize, value: T) {
            column.clear();
            column.resize(count, value);
        }
        let count = ((slice.to - slice.from - 1) / length + 1) as usize;
        (self.first, self.length) = (slice.from, length);
        (self.has_counters, self.windows_added) = (false, 0);
        refill(&mut self.froms, count, Seconds::MAX);
        refill(&mut self.tos, count, Seconds::MIN);
        refill(&mut self.counts, count, 0.0);
        refill(&mut self.sums, count, 0.0);
        refill(&mut self.aggregates, count, None);
        self.values.resize(count.max(self.values.len()), Vec::new());
    }

    fn slot(&self, start: Seconds) -> usize {
        ((start - self.first) / self.length) as usize
    }

    fn add_record(
        &mut self,
        section: &Section<'_>,
        (address, value): (Address, &[u8]),
        position: usize,
        run: &mut Run,
        damage: &Damage,
    ) {
        self.series = address.series;
        if !section.is_packed() {
            let (slot, mut reader) = (self.slot(address.time), Reader::new(value));
            if let Some(span) =
                self.gather(slot, &mut reader, |rest| record::read_span(rest, address.time).ok())
            {
                self.cover(slot, span);
            } else if let Some(window) =
                or_report(record::decode(value, address.time), address, damage)
            {
                self.add_window(slot, window, position);
            }
            return;
        }
        or_report(run.decode(value, address.time), address, damage);
        let mut rows = run.positions(section.range);
        while !rows.is_empty() {
            // Windows without a gap between them have slots without one.
            let first = rows.start;
            let follows = |row: usize| {
                run.starts[row] - run.starts[first] == (row - first) as i64 * self.length
            };
            rows.start = match follows(rows.end - 1) {
                true => rows.end,
                false => rows.clone().find(|&row| !follows(row)).unwrap_or(rows.end),
            };
            let slot = self.slot(run.starts[first]);
            if run.form == Form::Counters {
                self.add_counters(slot, run, first..rows.start);
                continue;
            }
            for (slot, row) in (slot..).zip(first..rows.start) {
                if run.form == Form::Encoded && self.gather_from_run(slot, run, row) {
                    self.cover(slot, TimeRange { from: run.froms[row], to: run.tos[row] });
                } else if let Some(window) = or_report(run.window(row), address, damage) {
                    self.add_window(slot, window, position);
                }
            }
        }
    }

    /// Adds rows without gaps to the slots from `first` on, in loops that are vectorised.
    fn add_counters(&mut self, first: usize, run: &Run, rows: std::ops::Range<usize>) {
        fn fold<T: Copy>(slots: &mut [T], column: &[T], operation: impl Fn(T, T) -> T) {
            slots.iter_mut().zip(column).for_each(|(slot, &it)| *slot = operation(*slot, it));
        }
        self.has_counters = true;
        self.windows_added += rows.len() as u64;
        fold(&mut self.counts[first..], &run.counts[rows.clone()], |a, b| a + b);
        fold(&mut self.sums[first..], &run.sums[rows.clone()], |a, b| a + b);
        fold(&mut self.froms[first..], &run.froms[rows.clone()], Seconds::min);
        fold(&mut self.tos[first..], &run.tos[rows], Seconds::max);
    }

    fn gather_from_run(&mut self, slot: usize, run: &Run, row: usize) -> bool {
        let (bytes, length) = run.encoded_from(row);
        let ends_there =
            |rest: &mut Reader<'_>| (rest.remaining() + length == bytes.len()).then_some(());
        self.gather(slot, &mut Reader::new(bytes), ends_there).is_some()
    }

    /// Takes the values of a plain timer, if `reader` is on one and `finish` accepts what follows it.
    #[inline]
    fn gather<T>(
        &mut self,
        slot: usize,
        reader: &mut Reader<'_>,
        finish: impl FnOnce(&mut Reader<'_>) -> Option<T>,
    ) -> Option<T> {
        let values = &mut self.values[slot];
        let before = values.len();
        let is_plain = Aggregate::read_plain_timer(reader, values) == Ok(true);
        let finished = if is_plain { finish(reader) } else { None };
        if finished.is_none() {
            values.truncate(before);
        } else if values.len() >= VALUES_PER_BATCH {
            self.sketch_values(slot);
        }
        finished
    }

    fn sketch_values(&mut self, slot: usize) {
        let start = self.first + slot as i64 * self.length;
        let mut values = std::mem::take(&mut self.values[slot]);
        match &mut self.aggregates[slot] {
            Some((Aggregate::Timer(timer), _)) if timer.sketch.has_default_spec() => {
                timer.extend(&values, 1.0);
            }
            _ => {
                let mut timer = Timer::new(SketchSpec::default(), self.series << 32 ^ start as u64);
                timer.extend(&values, 1.0);
                self.merge(slot, Aggregate::Timer(timer), 0);
            }
        }
        values.clear();
        self.values[slot] = values;
    }

    fn cover(&mut self, slot: usize, span: TimeRange) {
        self.windows_added += 1;
        self.froms[slot] = self.froms[slot].min(span.from);
        self.tos[slot] = self.tos[slot].max(span.to);
    }

    fn add_window(&mut self, slot: usize, window: Window, position: usize) {
        self.cover(slot, TimeRange { from: window.start, to: window.end });
        self.merge(slot, window.aggregate, position);
    }

    fn merge(&mut self, slot: usize, mut added: Aggregate, position: usize) {
        let Some((merged, winner)) = &mut self.aggregates[slot] else {
            self.aggregates[slot] = Some((added, position));
            return;
        };
        if let (Aggregate::Gauge(ours), Aggregate::Gauge(theirs)) = (&*merged, &mut added) {
            if (theirs.last_at, position) >= (ours.last_at, *winner) {
                *winner = position;
            } else {
                theirs.last = ours.last;
            }
        }
        merged.merge(&added);
    }

    /// The window of each slot that has data.
    fn take(&mut self) -> impl Iterator<Item = Window> {
        (0..self.froms.len()).filter_map(|slot| {
            let (start, end) = (self.froms[slot], self.tos[slot]);
            if self.has_counters && start < end {
                let counter = Counter { count: self.counts[slot], sum: self.sums[slot] };
                self.merge(slot, Aggregate::Counter(counter), 0);
            }
            if !self.values[slot].is_empty() {
                self.sketch_values(slot);
            }
            self.aggregates[slot].take().map(|(aggregate, _)| Window { start, end, aggregate })
        })
    }
}
