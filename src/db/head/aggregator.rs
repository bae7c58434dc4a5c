//! Takes records in order of arrival: judges and counts them, applies gauges and signals, and queues their updates.

use std::hint::select_unpredictable;
use std::time::Duration;

use foldhash::HashMap;

use super::destination::Destination;
use super::fast_path::FastPathStatus;
use super::gauges::{Change, Gauges};
use super::open_series::Renumbering;
use super::resolver::Resolver;
use super::shard::{enqueue, shard_of};
use super::update::{Update, Verdict};
use crate::base::{Micros, Seconds, TimeRange, align_down, prefetch};
use crate::db::observer::Observation;
use crate::db::records::{Entry, Fingerprints, Identify, Record, Records};
use crate::db::signals::{Signals, Watch};
use crate::db::stats::IngestStats;
use crate::db::{Rejection, Settings};
use crate::model::{Event, Sample, SeriesKey, SeriesRef};

/// The series of writes may take this much memory, however low `max_memory` is.
const MIN_SERIES_BYTES_FOR_WRITES: usize = 64 << 20;
const NO_GAUGE: u32 = u32::MAX;

/// The part of the head that outlives a memtable.
pub struct Aggregator {
    pub settings: Settings,
    pub stats: IngestStats,
    /// Only its hits and misses are kept here.
    pub fast_path: FastPathStatus,
    pub resolver: Resolver,
    pub gauges: Gauges,
    pub signals: Signals,
    pub observation: Option<Observation>,
    /// Whether the latest window outgrew the memory limit, so that new series must wait.
    pub short_of_memory: bool,
    /// How far back a timestamp may reach.
    longest_keep: Seconds,
    /// Indexes of `gauges` by handle, as far as they have been looked up.
    gauge_indexes: Vec<u32>,
    /// By handle, for this memtable.
    watches: HashMap<u32, Option<Watch>>,
    /// Room for the updates that need more than a place in a queue.
    deferred: Vec<Update>,
    /// The lines of this append that the fast path is to remember.
    resolved: Vec<(Fingerprints, Update)>,
}

/// The moment of an append.
#[derive(Clone, Copy)]
struct Arrival {
    now: Micros,
    gauges_lapsed_before: Micros,
}

/// The handle and verdict of a record's series, by type. Resolving for each value would cost values × tags.
type Targets = [Option<Result<(u32, Verdict), Rejection>>; 4];

impl Aggregator {
    pub fn new(settings: Settings, longest_keep: Seconds, has_names_as_sent: bool) -> Self {
        Self {
            signals: Signals::new(&settings.signals),
            resolver: Resolver::new(&settings, has_names_as_sent),
            settings,
            stats: IngestStats::default(),
            fast_path: FastPathStatus::default(),
            gauges: Gauges::default(),
            observation: None,
            short_of_memory: false,
            longest_keep,
            gauge_indexes: Vec::new(),
            watches: HashMap::default(),
            deferred: Vec::new(),
            resolved: Vec::new(),
        }
    }

    /// Whether names are stored as statsd spells them.
    pub fn sanitizes_names(&self) -> bool {
        self.resolver.sanitizes_names(&self.settings)
    }

    /// The times that data may claim at `now`.
    pub fn writable_range(&self, now: Seconds) -> TimeRange {
        let to = (now + seconds(self.settings.max_future) + 1).min(TimeRange::ALL.to);
        TimeRange { from: now - self.longest_keep, to }
    }

    /// The part of `max_memory` that open series may take.
    pub fn memory_for_series(&self) -> usize {
        self.settings.max_memory.0 as usize / 4 * 3
    }

    /// The rest of `max_memory`, which is for the open memtable.
    pub fn memory_for_values(&self) -> usize {
        let series = self.resolver.series.heap_bytes().min(self.memory_for_series());
        self.settings.max_memory.0 as usize - series
    }

    /// Forgets series that have fallen silent, which makes room for new ones. Call it after the signals have reported.
    pub fn forget_silent_series(&mut self, now: Seconds, window_length: Seconds) {
        self.watches.clear();
        let silence = seconds(self.settings.forget_series_after).max(2 * window_length);
        let has_swept = self.resolver.sweep(now, silence, &self.settings);
        if has_swept && self.gauges.len() > self.settings.max_series {
            self.gauge_indexes.clear();
            self.gauges.remove(|series| !self.resolver.series.contains(series));
        }
    }

    /// Forgets the current value of the gauges that `forget` picks, and gives them back.
    pub fn forget_gauges(&mut self, forget: impl FnMut(SeriesRef<'_>) -> bool) -> Vec<SeriesKey> {
        self.gauge_indexes.clear();
        self.gauges.remove(forget)
    }

    /// Gives the open series new handles, and forgets all that was kept by the old ones.
    pub fn renumber(&mut self, renumbering: Renumbering) {
        self.resolver.renumber(renumbering);
        self.gauge_indexes = Vec::new();
        self.watches.clear();
        self.observation.iter_mut().for_each(Observation::forget_tokens);
    }

    /// Adds `records`, whose handles must still hold, and tells `rejected` the first fault of each bad one.
    pub fn append<'a>(
        &mut self,
        to: &mut Destination<'_>,
        all @ Records { updates, records, .. }: &Records<'a>,
        now: Micros,
        mut rejected: impl FnMut(&'a [u8], Rejection),
    ) {
        let arrival =
            Arrival { now, gauges_lapsed_before: self.settings.gauges_lapsed_before(now) };
        let (mut next_update, mut next_entry, mut misses) = (0, 0, 0);
        for record in records {
            if next_update < record.position {
                self.add_complete(to, &updates[next_update..record.position], arrival);
            }
            let entries = &all.entries[next_entry..record.end];
            let known = updates[record.position];
            misses += u64::from(!matches!(entries, [Entry::Value(..), ..]));
            if let Some(reason) = self.add_record(to, record, entries, known, all.identify, arrival)
            {
                self.stats.reject_line(now.seconds(), record.text, reason);
                rejected(record.text, reason);
            }
            (next_update, next_entry) = (record.position + 1, record.end);
        }
        self.add_complete(to, &updates[next_update..], arrival);

        all.colons_in_names.iter().for_each(|line| self.stats.note_colon_in_name(line));
        self.stats.counts.lines_received += updates.len() as u64;
        self.fast_path.hits += updates.len() as u64 - misses;
        self.fast_path.misses += misses;
        if !self.resolved.is_empty() {
            self.resolver.remember(&self.resolved, &self.settings);
            self.resolved.clear();
        }
        self.observation.iter_mut().for_each(Observation::deliver);
    }

    /// Adds lines that are each one update, with no time of its own. Nearly all lines are.
    #[inline]
    fn add_complete(&mut self, to: &mut Destination<'_>, updates: &[Update], arrival: Arrival) {
        if to.write.is_some() || self.observation.is_some() {
            return self.add_each(to, updates, arrival);
        }
        let (mut deferred, intake) = (std::mem::take(&mut self.deferred), &mut *to.intake);
        for update in updates {
            // Which lines are plain cannot be predicted, so that is not a branch.
            let is_plain = update.verdict == Verdict::Plain;
            let queue = &mut intake.queues[shard_of(update.series)].current[update.kind as usize];
            enqueue(select_unpredictable(is_plain, queue, &mut deferred), *update);
            self.resolver.series.hear(update.series, is_plain);
        }
        intake.entered += updates.len() - deferred.len();
        self.add_each(to, &deferred, arrival);
        deferred.clear();
        self.deferred = deferred;
    }

    fn prefetch_gauges(&self, updates: &[Update]) {
        if self.gauge_indexes.is_empty() {
            return;
        }
        // Other types fetch the first gauge, which spares a branch.
        let handle = |it: &Update| it.series as usize * usize::from(it.verdict == Verdict::Gauge);
        for update in updates {
            prefetch(self.gauge_indexes.as_ptr().wrapping_add(handle(update)));
        }
        for update in updates {
            self.gauges.prefetch(self.gauge_indexes.get(handle(update)).map_or(0, |index| *index));
        }
    }

    fn add_each(&mut self, to: &mut Destination<'_>, updates: &[Update], arrival: Arrival) {
        self.observation.iter().for_each(|observation| observation.prefetch(updates));
        self.prefetch_gauges(updates);
        for update in updates {
            if update.verdict == Verdict::Dropped {
                self.stats.counts.lines_dropped_by_rule += 1;
            } else if let Err(reason) = self.add(to, *update, None, arrival) {
                // Only a table with 4 GiB of names refuses such a line, whose text is not at hand.
                self.stats.counts.values_rejected += 1;
                self.stats.reject_line(arrival.now.seconds(), b"", reason);
            }
        }
    }

    /// Adds the entries of a record, and gives its first fault. `known` is what the fast path knows of it.
    fn add_record(
        &mut self,
        to: &mut Destination<'_>,
        record: &Record<'_>,
        entries: &[Entry<'_>],
        known: Update,
        identify: Identify,
        arrival: Arrival,
    ) -> Option<Rejection> {
        let (mut targets, mut fingerprints) = (Targets::default(), record.fingerprints);
        let (mut first_fault, mut is_dropped) = (None, false);
        for entry in entries {
            let outcome = match entry {
                Entry::Value(value, time) => self
                    .check_time(*time, arrival)
                    .and_then(|()| self.add(to, known.with_value(*value), *time, arrival)),
                Entry::Sample(sample) => self
                    .check_time(sample.time, arrival)
                    .and_then(|()| self.resolve(to, sample, identify, &mut targets))
                    .and_then(|update| {
                        self.resolved.extend(fingerprints.take().map(|it| (it, update)));
                        self.add(to, update, sample.time, arrival)
                    }),
                Entry::Event(event) => self.add_event(to, event, arrival.now.seconds()),
                Entry::Fault(reason) => Err(*reason),
            };
            self.stats.counts.values_rejected += u64::from(outcome.is_err());
            is_dropped |= outcome == Ok(Verdict::Dropped);
            if first_fault.is_none() && !is_dropped {
                first_fault = outcome.err();
            }
        }
        self.stats.counts.lines_dropped_by_rule += u64::from(is_dropped && first_fault.is_none());
        first_fault
    }

    fn check_time(&self, time: Option<Seconds>, arrival: Arrival) -> Result<(), Rejection> {
        time.map_or(Ok(()), |it| {
            Rejection::check_time(it, self.writable_range(arrival.now.seconds()))
        })
    }

    fn resolve(
        &mut self,
        to: &Destination<'_>,
        sample: &Sample<'_>,
        identify: Identify,
        targets: &mut Targets,
    ) -> Result<Update, Rejection> {
        let &Sample { value, unit, weight, .. } = sample;
        let (series, verdict) = (*targets[value.kind() as usize].get_or_insert_with(|| {
            let floor = if to.write.is_some() { MIN_SERIES_BYTES_FOR_WRITES } else { 0 };
            let has_memory = self.resolver.series.heap_bytes()
                < self.memory_for_series().max(floor)
                && !self.short_of_memory
                && !to.is_over_memory();
            self.resolver.resolve(sample, identify, &self.settings, &self.signals, has_memory)
        }))?;
        let update =
            Update { series, verdict, kind: value.kind(), unit, weight, ..Update::UNKNOWN };
        Ok(update.with_value(value))
    }

    /// Adds an update whose time, if it has one, has been checked. Gives its verdict.
    #[inline(always)]
    fn add(
        &mut self,
        to: &mut Destination<'_>,
        sent: Update,
        time: Option<Seconds>,
        arrival: Arrival,
    ) -> Result<Verdict, Rejection> {
        match sent.verdict {
            Verdict::Dropped => return Ok(Verdict::Dropped),
            Verdict::Refused | Verdict::Unknown => return Err(Rejection::TooManySeries),
            _ => self.resolver.series.hear(sent.series, true),
        }
        let window = to.accumulators.window;
        let start = time.map_or(window.from, |time| align_down(time, window.to - window.from));
        if start != window.from && to.is_over_memory() {
            return Err(Rejection::OutOfMemory);
        }
        let update = match sent.verdict {
            Verdict::Gauge => self.change_gauge(to, sent, time, arrival)?,
            Verdict::Watched if start == window.from && !self.signal(sent, arrival.now) => {
                return Ok(sent.verdict);
            }
            _ => sent,
        };
        let table = &self.resolver.series.table;
        to.push(update, start, table)?;
        if let Some(observation) = &mut self.observation {
            observation.push(&sent, table);
        }
        Ok(sent.verdict)
    }

    /// Applies an update to a gauge's current value, and gives the update that its window is to record.
    #[inline(always)]
    fn change_gauge(
        &mut self,
        to: &mut Destination<'_>,
        update: Update,
        time: Option<Seconds>,
        Arrival { now, gauges_lapsed_before }: Arrival,
    ) -> Result<Update, Rejection> {
        let index = match self.gauge_indexes.get(update.series as usize) {
            Some(&index) if index != NO_GAUGE => index,
            _ => self.look_up_gauge(update.series)?,
        };
        // A stamp stands for the end of its second, so that it follows what arrived during that second.
        let stamp = time.map(|time| Micros::from_seconds(time + 1) - Micros(1));
        let lapsed_before =
            stamp.map_or(gauges_lapsed_before, |stamp| self.settings.gauges_lapsed_before(stamp));
        let (value, is_delta) = (update.number, update.is_delta);
        let (value, at) =
            self.gauges.change(index, &Change { value, is_delta, now, stamp, lapsed_before })?;
        if let Some((id, series, gauge)) = self.gauges.merged_value(index) {
            to.set_merged_gauge(id, series, gauge);
        }
        Ok(update.with_gauge(value, at))
    }

    #[cold]
    fn look_up_gauge(&mut self, handle: u32) -> Result<u32, Rejection> {
        let index = self.gauges.look_up(self.resolver.series.table.read().at(handle));
        let (index, handle) = (index.ok_or(Rejection::OutOfMemory)?, handle as usize);
        self.gauge_indexes.resize(self.gauge_indexes.len().max(handle + 1), NO_GAUGE);
        self.gauge_indexes[handle] = index;
        Ok(index)
    }

    /// Shows a value to the signals. False if it is not to be stored.
    #[inline(never)]
    fn signal(&mut self, update: Update, now: Micros) -> bool {
        let watch = || self.signals.watch(self.resolver.series.table.read().at(update.series));
        let watch = *self.watches.entry(update.series).or_insert_with(watch);
        watch.is_none_or(|watch| self.signals.observe(watch, update.value(), update.weight, now))
    }

    fn add_event(
        &self,
        to: &mut Destination<'_>,
        event: &Event,
        now: Seconds,
    ) -> Result<Verdict, Rejection> {
        let time = if event.time == 0 { now } else { event.time };
        Rejection::check_time(time, self.writable_range(now))?;
        if to.is_over_memory() {
            return Err(Rejection::OutOfMemory);
        }
        to.intake.other_bytes += event.heap_bytes();
        to.intake.events.push(Event { time, ..event.clone() });
        Ok(Verdict::Plain)
    }
}

fn seconds(duration: Duration) -> Seconds {
    duration.as_secs().min(TimeRange::ALL.to as u64) as Seconds
}
