//! Applies parsed lines to open windows, under the rules and limits.

use std::time::Duration;

use super::Settings;
use super::admission::Admission;
use super::aliases::Target;
use super::arrivals::Arrivals;
use super::cell::{Cell, SpareBuffers, TimerCell};
use super::express::{Cells, Express, Lane};
use super::gauges::{Gauges, Update};
use super::lines::Lines;
use super::open::OpenWindows;
use super::signals::Signals;
use super::tally::{Rejection, Tally};
use crate::model::{
    Counter, Event, MICROS_PER_SECOND, MetricType, SeriesBuilder, SeriesRef, SeriesTable,
    TimeRange, align_down, prefetch,
};
use crate::sketch::SketchSpec;
use crate::statsd::{Fault, Namer, Parsed, Sample, Value, parse_event};

/// The state that outlives a slice.
pub struct Aggregator {
    pub settings: Settings,
    pub tally: Tally,
    pub admission: Admission,
    pub gauges: Gauges,
    pub signals: Signals,
    pub spare_buffers: SpareBuffers,
    /// Whether the latest window outgrew the memory limit, so that new series must wait.
    pub short_of_memory: bool,
    /// How far back a timestamp may reach, in seconds.
    longest_keep: i64,
    namer: Namer,
    rebuilder: SeriesBuilder,
    express: Express,
    /// Empty, and kept for their memory.
    missed: Vec<usize>,
    spare_lines: Lines<'static>,
}

/// The first and last epoch second that data may claim.
#[derive(Clone, Copy)]
pub struct Horizon {
    pub oldest: i64,
    newest: i64,
}

impl Horizon {
    /// Why `time` is outside, if it is.
    pub fn check(self, time: i64) -> Result<(), Rejection> {
        match time {
            _ if time < self.oldest => Err(Rejection::TooOld),
            _ if time > self.newest => Err(Rejection::InFuture),
            _ => Ok(()),
        }
    }
}

/// What became of a value that was not rejected.
#[derive(PartialEq)]
enum Fate {
    Taken,
    Dropped,
}

impl Aggregator {
    pub fn new(settings: Settings, longest_keep: i64) -> Self {
        Self {
            signals: Signals::new(&settings.signals),
            settings,
            tally: Tally::default(),
            admission: Admission::default(),
            gauges: Gauges::default(),
            spare_buffers: Vec::new(),
            short_of_memory: false,
            longest_keep,
            namer: Namer::default(),
            rebuilder: SeriesBuilder::default(),
            express: Express::default(),
            missed: Vec::new(),
            spare_lines: Lines::default(),
        }
    }

    /// Adds what the listeners have received to the open slice.
    pub fn receive(&mut self, open: &mut OpenWindows, arrivals: &Arrivals<'_>, now_micros: i64) {
        let mut missed = std::mem::take(&mut self.missed);
        let mut cells = Filling { open, spare_buffers: &mut self.spare_buffers };
        self.express.take(&arrivals.outlines, &mut cells, &mut missed);
        self.tally.counts.lines_received += (arrivals.len() - missed.len()) as u64;

        let (mut lines, mut candidates) = (std::mem::take(&mut self.spare_lines), Vec::new());
        for (arrival, line) in arrivals.lines(missed.drain(..)) {
            let position = lines.items.len();
            lines.parse(line, &self.settings.dialect);
            if lines.items.len() == position + 1
                && !arrivals.outlines.values[arrival].is_nan()
                && self.express.has_room()
            {
                candidates.push((arrivals.outlines.lines[arrival].fingerprint, position));
            }
        }
        self.apply(open, &lines, now_micros, |_, _| {});
        for (fingerprint, position) in candidates {
            if let Parsed::Sample(sample) = &lines.items[position].parsed
                && let Some(lane) = lane_for(open, lines.hashes[position], sample)
            {
                self.express.add_lane(fingerprint, lane);
            }
        }
        (self.missed, self.spare_lines) = (missed, lines.recycle());
    }

    /// Puts all that [`Aggregator::receive`] has taken into the cells, so that they can be read.
    pub fn settle(&mut self, open: &mut OpenWindows) {
        self.express.settle(&mut Filling { open, spare_buffers: &mut self.spare_buffers });
    }

    /// Settles a slice that takes no more.
    pub fn finish(&mut self, open: &mut OpenWindows) {
        self.settle(open);
        self.express.reset();
    }

    /// Adds `lines` to `open`, and tells `rejected` the first fault of each bad line.
    pub fn apply<'a>(
        &mut self,
        open: &mut OpenWindows,
        lines: &Lines<'a>,
        now_micros: i64,
        mut rejected: impl FnMut(&'a [u8], Rejection),
    ) {
        // The line that has already been counted as dropped or rejected.
        let mut settled = std::ptr::null();
        for (position, (item, &hash)) in lines.items.iter().zip(&lines.hashes).enumerate() {
            if position % SeriesTable::BLOCK == 0 {
                open.series.look_ahead(&lines.hashes[position..], |index| {
                    prefetch(open.cells.as_ptr().wrapping_add(index))
                });
            }
            let outcome = match &item.parsed {
                Parsed::Sample(sample) if add_quickly(open, hash, sample) => continue,
                Parsed::Sample(sample) => self.add(open, hash, sample, now_micros),
                Parsed::Event => self.add_event(open, item.line, now_micros / MICROS_PER_SECOND),
                Parsed::Fault(fault) => Err(Rejection::Malformed(*fault)),
            };
            self.tally.counts.values_rejected += u64::from(outcome.is_err());
            if outcome == Ok(Fate::Taken)
                || std::mem::replace(&mut settled, item.line.as_ptr()) == item.line.as_ptr()
            {
                continue;
            }
            if let Err(reason) = outcome {
                self.tally.reject_line(now_micros / MICROS_PER_SECOND, item.line, reason);
                rejected(item.line, reason);
            } else {
                self.tally.counts.lines_dropped_by_rule += 1;
            }
        }
        self.tally.counts.lines_received += lines.count;
    }

    /// The times that can be stored at `now`.
    pub fn horizon(&self, now: i64) -> Horizon {
        let newest = (now + seconds(self.settings.max_future)).min(TimeRange::ALL.to - 1);
        Horizon { oldest: now - self.longest_keep, newest }
    }

    /// Forgets series that have fallen silent, which makes room for new ones.
    pub fn sweep(&mut self, now: i64, window_length: i64) {
        let silence = seconds(self.settings.forget_series_after).max(2 * window_length);
        if self.admission.sweep(now, silence) && self.gauges.len() > self.settings.max_series {
            self.gauges.remove(|_, hash| !self.admission.knows(hash));
        }
    }

    fn is_over_memory(&self, open: &OpenWindows) -> bool {
        open.heap_bytes() as u64 > self.settings.max_memory.0
    }

    fn add_event(&self, open: &mut OpenWindows, line: &[u8], now: i64) -> Result<Fate, Rejection> {
        let event = parse_event(line)?;
        let time = if event.time == 0 { now } else { event.time };
        self.horizon(now).check(time)?;
        if self.is_over_memory(open) {
            return Err(Rejection::OutOfMemory);
        }
        open.content_bytes += event.heap_bytes();
        open.events.push(Event { time, ..event });
        Ok(Fate::Taken)
    }

    /// Everything that [`add_quickly`] does not do.
    #[inline(never)]
    fn add(
        &mut self,
        open: &mut OpenWindows,
        hash: u64,
        sample: &Sample<'_>,
        now_micros: i64,
    ) -> Result<Fate, Rejection> {
        let now = now_micros / MICROS_PER_SECOND;
        let mut start = open.window.from;
        if let Some(time) = sample.time {
            self.horizon(now).check(time)?;
            start = align_down(time, open.window.to - open.window.from);
        }
        let target = match find(open, hash, sample) {
            Some(target) => target,
            None => self.resolve(open, hash, sample, now)?,
        };
        let Target::Series(index) = target else {
            return Ok(Fate::Dropped);
        };
        let is_current = start == open.window.from;
        if !is_current && !open.stamped.contains_key(&(index, start)) {
            if self.is_over_memory(open) {
                return Err(Rejection::OutOfMemory);
            }
            let length = open.window.to - open.window.from;
            open.extent = open.extent.union(TimeRange { from: start, to: start + length });
        }

        let seed = open.seed_of(index, start);
        let cell = if is_current {
            &mut open.cells[index as usize]
        } else {
            open.stamped.entry((index, start)).or_default()
        };
        let before = cell.heap_bytes();
        self.add_to_cell(cell, open.series.at(index), sample, now_micros, seed);
        open.content_bytes = (open.content_bytes + cell.heap_bytes()).saturating_sub(before);
        Ok(Fate::Taken)
    }

    fn add_to_cell(
        &mut self,
        cell: &mut Cell,
        series: SeriesRef<'_>,
        sample: &Sample<'_>,
        now_micros: i64,
        seed: u64,
    ) {
        match (cell, sample.value) {
            (Cell::Watched(watch, inner), value) => {
                if self.signals.observe(*watch, value, sample.weight, now_micros) {
                    self.add_to_cell(inner, series, sample, now_micros, seed);
                }
            }
            (cell, Value::Gauge(value) | Value::GaugeDelta(value)) => {
                let gauge =
                    self.gauges.update(series, &self.gauge_update(value, sample, now_micros));
                match cell {
                    Cell::Gauge(earlier) => earlier.merge(&gauge),
                    _ => *cell = Cell::Gauge(Box::new(gauge)),
                }
            }
            (Cell::Timer(timer), Value::Timer(value)) => {
                timer.push(value, sample.weight, seed, &mut self.spare_buffers)
            }
            (Cell::Counter(counter), Value::Counter(value)) => counter.add(value, sample.weight),
            (Cell::Set(set), Value::Member(hash)) => set.push(hash),
            (cell, value) => {
                *cell = match value.kind() {
                    MetricType::Timer => Cell::Timer(TimerCell::new(self.sketch_for(series), seed)),
                    MetricType::Set => Cell::Set(Box::default()),
                    MetricType::Counter | MetricType::Gauge => Cell::Counter(Counter::default()),
                };
                self.add_to_cell(cell, series, sample, now_micros, seed);
            }
        }
    }

    fn gauge_update(&self, value: f64, sample: &Sample<'_>, now: i64) -> Update {
        let interval = self.settings.flush_interval.as_micros() as i64;
        let lapsed_before = (self.settings.gauge_lifetime_flushes).map_or(0, |flushes| {
            align_down(now, interval)
                .saturating_sub(interval.saturating_mul(i64::from(flushes) - 1))
        });
        // The end of the stamped second, so that it follows what arrived during that second.
        let stamp = sample.time.map(|time| (time + 1) * MICROS_PER_SECOND - 1);
        Update {
            value,
            is_delta: matches!(sample.value, Value::GaugeDelta(_)),
            now,
            stamp,
            lapsed_before,
        }
    }

    fn sketch_for(&self, series: SeriesRef<'_>) -> SketchSpec {
        let rule = self.settings.sketches.iter().find(|rule| rule.series.matches(series));
        rule.map_or_else(SketchSpec::default, |rule| rule.spec)
    }

    /// Works out a spelling that this slice has not met, and gives its series a cell.
    fn resolve(
        &mut self,
        open: &mut OpenWindows,
        hash: u64,
        sample: &Sample<'_>,
        now: i64,
    ) -> Result<Target, Rejection> {
        let is_over_memory = self.is_over_memory(open);
        let Settings { dialect, drop_series, max_series, .. } = &self.settings;
        let sent = self.namer.identify(sample, dialect)?;
        let series = without_dropped_tags(sent, &self.settings, &mut self.rebuilder);
        let is_as_spelled = sample.tags.is_empty() && series.text.as_bytes() == sample.name;

        let target = if drop_series.iter().any(|selector| selector.matches(sent)) {
            Target::Dropped
        } else if let Some(index) = (!is_as_spelled).then(|| open.series.get(series)).flatten() {
            Target::Series(index)
        } else {
            let series_hash = if is_as_spelled {
                hash
            } else {
                SeriesTable::hash(series.kind, series.text.as_bytes())
            };
            let is_short = is_over_memory || self.short_of_memory;
            if !self.admission.admit(
                series,
                series_hash,
                now,
                if is_short { 0 } else { *max_series },
            ) {
                return Err(if is_short {
                    Rejection::OutOfMemory
                } else {
                    Rejection::TooManySeries
                });
            }
            let index = open.series.push(series).ok_or(Fault::NameTooLong)?;
            let watch = self.signals.watch(series);
            open.cells
                .push(watch.map_or(Cell::Empty, |watch| Cell::Watched(watch, Box::default())));
            if is_as_spelled {
                return Ok(Target::Series(index));
            }
            Target::Series(index)
        };
        // Dropped names and tags can be endless, and are not limited as series are.
        if !is_over_memory && open.aliases.heap_bytes() as u64 <= self.settings.max_memory.0 / 4 {
            open.aliases.insert(hash, sample, target);
        }
        Ok(target)
    }
}

/// The lane for later samples like this one, if adding to a cell is all that they take.
fn lane_for(open: &OpenWindows, hash: u64, sample: &Sample<'_>) -> Option<Lane> {
    let is_plain =
        matches!(sample.value, Value::Timer(_) | Value::Counter(_)) && sample.time.is_none();
    let Target::Series(index) = is_plain.then(|| find(open, hash, sample))?? else { return None };
    matches!(open.cells[index as usize], Cell::Timer(_) | Cell::Counter(_))
        .then_some(Lane { index, weight: sample.weight })
}

/// The cells of the open slice, with what filling them needs.
struct Filling<'a> {
    open: &'a mut OpenWindows,
    spare_buffers: &'a mut SpareBuffers,
}

impl Cells for Filling<'_> {
    #[inline]
    fn look_ahead(&self, lane: Lane, step: usize) {
        self.open.cells[lane.index as usize].look_ahead(step);
    }

    #[inline]
    fn extend(&mut self, Lane { index, weight }: Lane, values: &[f64]) {
        let Self { open, spare_buffers } = self;
        let seed = open.seed_of(index, open.window.from);
        let cell = &mut open.cells[index as usize];
        let before = cell.heap_bytes();
        cell.extend(values, weight, seed, spare_buffers);
        open.content_bytes = (open.content_bytes + cell.heap_bytes()).saturating_sub(before);
    }
}

/// Adds a timing or an increment to a cell that has room for it. False if that is not all it takes.
#[inline(always)]
fn add_quickly(open: &mut OpenWindows, hash: u64, sample: &Sample<'_>) -> bool {
    if sample.time.is_some() {
        return false;
    }
    let Some(Target::Series(index)) = find(open, hash, sample) else {
        return false;
    };
    match (&mut open.cells[index as usize], sample.value) {
        (Cell::Timer(timer), Value::Timer(value)) => {
            let fits = timer.try_push(value, sample.weight);
            let is_full = timer.is_full();
            open.full_cells.note(index, is_full, &mut open.cells);
            fits
        }
        (Cell::Counter(counter), Value::Counter(value)) => {
            counter.add(value, sample.weight);
            true
        }
        _ => false,
    }
}

#[inline(always)]
fn find(open: &OpenWindows, hash: u64, sample: &Sample<'_>) -> Option<Target> {
    if sample.tags.is_empty()
        && let Some(index) = open.series.get_hashed(hash, sample.value.kind(), sample.name)
    {
        return Some(Target::Series(index));
    }
    open.aliases.get(hash, sample)
}

fn without_dropped_tags<'a>(
    series: SeriesRef<'a>,
    settings: &Settings,
    builder: &'a mut SeriesBuilder,
) -> SeriesRef<'a> {
    let rules = settings
        .drop_tags
        .iter()
        .filter(|rule| rule.series.as_ref().is_none_or(|selector| selector.matches(series)));
    if rules.clone().next().is_none() {
        return series;
    }
    for (key, value) in
        series.tags().filter(|(key, _)| !rules.clone().any(|rule| rule.keys.matches(key)))
    {
        builder.tag(key, value);
    }
    builder.finish(series.kind, series.name())
}

fn seconds(duration: Duration) -> i64 {
    duration.as_secs().min(TimeRange::ALL.to as u64) as i64
}
