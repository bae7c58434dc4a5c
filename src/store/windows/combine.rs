//! Merges the windows of many series, step by step, as a scan passes them.
//!
//! Counters are added column by column, and timers are merged in bulk, so neither becomes a window of its own.

use std::ops::Range;

use super::key::Address;
use super::plan::{Resolution, Segment};
use super::record;
use super::run::{Form, Run};
use super::section::{Section, or_report};
use super::wide::WideScan;
use crate::base::codec::Reader;
use crate::base::{Seconds, TimeRange};
use crate::model::{Aggregate, Counter, TimerMerge, Window};
use crate::store::{Damage, StoreError};

/// The windows of many series in one tier set, merged as far as a resolution allows, and in order of start.
pub struct CombinedWindows<'a> {
    scan: WideScan<'a>,
    resolution: Resolution,
    run: Run,
    slots: Slots,
    ready: std::vec::IntoIter<Window>,
}

impl<'a> CombinedWindows<'a> {
    /// Of gauges that were set at one moment, the member with the later position wins.
    pub(in crate::store) fn new(scan: WideScan<'a>, resolution: Resolution) -> Self {
        let (run, slots, ready) = Default::default();
        Self { scan, resolution, run, slots, ready }
    }

    fn read_slice(&mut self) -> Result<bool, StoreError> {
        let Self { scan, resolution, run, slots, ready } = self;
        let Some(slice) = scan.next_slice()? else { return Ok(false) };
        slots.reset(slice, *resolution);
        let source = scan.source;
        while scan.read_some(|section, record, position| {
            slots.add_record(section, record, position, run, &source.damage);
        })? {}
        source.count_read(slice.tier, slots.windows_added);
        *ready = Vec::from_iter(slots.take().map(|window| slice.aligned(window))).into_iter();
        Ok(true)
    }
}

impl Iterator for CombinedWindows<'_> {
    type Item = Result<Window, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(window) = self.ready.next() {
                return Some(Ok(window));
            }
            match self.read_slice() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => {
                    self.scan.abandon();
                    return Some(Err(error));
                }
            }
        }
    }
}

/// What has been read of one slice. It has a slot for each window, and neighbouring slots may share a step.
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
    has_counters: bool,
    /// The index in `steps` of each slot.
    step_of: Vec<usize>,
    steps: Vec<Step>,
    windows_added: u64,
}

/// The slots that become one window.
#[derive(Default)]
struct Step {
    slots: Range<usize>,
    timers: Option<Box<TimerMerge>>,
    /// All else, and the position of the series that a gauge's last value is from.
    others: Option<(Aggregate, usize)>,
}

impl Step {
    /// The first series to arrive seeds the sketch, so that those of a query's chunks flip different coins.
    fn timers(&mut self, Address { series, time, .. }: Address) -> &mut TimerMerge {
        let seed = series << 40 ^ (self.slots.start as u64) << 31 ^ time as u64;
        self.timers.get_or_insert_with(|| Box::new(TimerMerge::new(seed)))
    }

    fn merge(&mut self, mut added: Aggregate, position: usize) {
        let Some((merged, winner)) = &mut self.others else {
            self.others = Some((added, position));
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
}

impl Slots {
    fn reset(&mut self, Segment { tier, range, .. }: Segment<'_>, resolution: Resolution) {
        fn refill<T: Clone>(column: &mut Vec<T>, count: usize, value: T) {
            column.clear();
            column.resize(count, value);
        }
        let count = ((range.to - range.from - 1) / tier.length + 1) as usize;
        (self.first, self.length) = (range.from, tier.length);
        (self.has_counters, self.windows_added) = (false, 0);
        refill(&mut self.froms, count, Seconds::MAX);
        refill(&mut self.tos, count, Seconds::MIN);
        refill(&mut self.counts, count, 0.0);
        refill(&mut self.sums, count, 0.0);
        self.step_of.clear();
        for slot in 0..count {
            let start = self.first + slot as i64 * self.length;
            match self.steps.last_mut().filter(|_| resolution.joins_at(start, tier.length)) {
                Some(step) => step.slots.end += 1,
                None => self.steps.push(Step { slots: slot..slot + 1, ..Step::default() }),
            }
            self.step_of.push(self.steps.len() - 1);
        }
    }

    fn slot(&self, start: Seconds) -> usize {
        ((start - self.first) / self.length) as usize
    }

    fn step(&mut self, slot: usize) -> &mut Step {
        &mut self.steps[self.step_of[slot]]
    }

    fn add_record(
        &mut self,
        section: &Section<'_>,
        (address, value): (Address, &[u8]),
        position: usize,
        run: &mut Run,
        damage: &Damage,
    ) {
        if !section.is_packed() {
            let slot = self.slot(address.time);
            let span = |rest: &mut Reader<'_>| record::read_span(rest, address.time).ok();
            if let Some(span) = self.add_plain(slot, address, value, span) {
                self.cover(slot, span);
            } else if let Some(window) =
                or_report(record::decode(value, address.time), address, damage)
            {
                self.add_window(slot, address, window, position);
            }
            return;
        }
        or_report(run.decode(value, address.time, section.range), address, damage);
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
                if run.form == Form::Encoded && self.add_plain_row(slot, address, run, row) {
                    self.cover(slot, TimeRange { from: run.froms[row], to: run.tos[row] });
                } else if let Some(window) = or_report(run.window(row), address, damage) {
                    self.add_window(slot, address, window, position);
                }
            }
        }
    }

    /// Adds rows without gaps to the slots from `first` on, in loops that are vectorised.
    fn add_counters(&mut self, first: usize, run: &Run, rows: Range<usize>) {
        fn fold<T: Copy>(slots: &mut [T], column: &[T], operation: impl Fn(T, T) -> T) {
            slots.iter_mut().zip(column).for_each(|(slot, &it)| *slot = operation(*slot, it));
        }
        self.has_counters = true;
        self.windows_added += rows.len() as u64;
        crate::sketch::kernels::vectorised(
            #[inline(always)]
            || {
                fold(&mut self.counts[first..], &run.counts[rows.clone()], |a, b| a + b);
                fold(&mut self.sums[first..], &run.sums[rows.clone()], |a, b| a + b);
                fold(&mut self.froms[first..], &run.froms[rows.clone()], Seconds::min);
                fold(&mut self.tos[first..], &run.tos[rows], Seconds::max);
            },
        );
    }

    fn add_plain_row(&mut self, slot: usize, address: Address, run: &Run, row: usize) -> bool {
        let (bytes, length) = run.encoded_from(row);
        let ends_there =
            |rest: &mut Reader<'_>| (rest.remaining() + length == bytes.len()).then_some(());
        self.add_plain(slot, address, bytes, ends_there).is_some()
    }

    /// As [`TimerMerge::add_plain`].
    #[inline]
    fn add_plain<T>(
        &mut self,
        slot: usize,
        address: Address,
        bytes: &[u8],
        finish: impl FnOnce(&mut Reader<'_>) -> Option<T>,
    ) -> Option<T> {
        let is_timer = Aggregate::is_stored_timer(bytes);
        is_timer
            .then(|| self.step(slot).timers(address))?
            .add_plain(&mut Reader::new(bytes), finish)
    }

    fn cover(&mut self, slot: usize, span: TimeRange) {
        self.windows_added += 1;
        self.froms[slot] = self.froms[slot].min(span.from);
        self.tos[slot] = self.tos[slot].max(span.to);
    }

    fn add_window(&mut self, slot: usize, address: Address, window: Window, position: usize) {
        self.cover(slot, window.span());
        match window.aggregate {
            Aggregate::Timer(ref timer) => self.step(slot).timers(address).add(timer),
            other => self.step(slot).merge(other, position),
        }
    }

    /// The window of each step that has data.
    fn take(&mut self) -> impl Iterator<Item = Window> {
        self.steps.drain(..).filter_map(|mut step| {
            let slots = step.slots.clone();
            let start = *self.froms[slots.clone()].iter().min()?;
            let end = *self.tos[slots.clone()].iter().max().filter(|&&end| start < end)?;
            if self.has_counters {
                let total = |column: &[f64]| column[slots.clone()].iter().sum();
                let counter = Counter { count: total(&self.counts), sum: total(&self.sums) };
                step.merge(Aggregate::Counter(counter), 0);
            }
            if let Some(timers) = step.timers.take() {
                step.merge(Aggregate::Timer(timers.finish()), 0);
            }
            step.others.map(|(aggregate, _)| Window { start, end, aggregate })
        })
    }
}
