//! Adds records to accumulators, under the rules and limits.

use std::time::Duration;

use super::accumulator::{Accumulator, SpareBuffers, TimerAccumulator};
use super::accumulators::Accumulators;
use super::fast_path::FastPath;
use super::gauges::{GaugeHandle, Gauges, Update};
use super::name_cache::Target;
use super::rules::Rules;
use super::series_limiter::SeriesLimiter;
use crate::base::{Micros, Seconds, TimeRange, align_down, prefetch};
use crate::db::records::{Entry, Identify, Records};
use crate::db::signals::Signals;
use crate::db::stats::IngestStats;
use crate::db::{Rejection, Settings};
use crate::model::{
    Counter, Event, MetricType, Sample, SeriesBuilder, SeriesRef, SeriesTable, Spelling, Value,
};
use crate::sketch::SketchSpec;

/// The part of the head that outlives a memtable.
pub struct Aggregator {
    pub settings: Settings,
    pub stats: IngestStats,
    pub rules: Rules,
    pub limiter: SeriesLimiter,
    pub gauges: Gauges,
    pub signals: Signals,
    pub fast_path: FastPath,
    pub spare_buffers: SpareBuffers,
    /// Whether the latest window outgrew the memory limit, so that new series must wait.
    pub short_of_memory: bool,
    /// How far back a timestamp may reach.
    longest_keep: Seconds,
    /// Whether the store or spool was begun with names as they were sent.
    has_names_as_sent: bool,
    /// For a series as it was sent, and as statsd spells it.
    builders: [SeriesBuilder; 2],
}

/// What became of a value that was not rejected.
#[derive(PartialEq)]
enum Verdict {
    Taken,
    DroppedByRule,
}

/// What is worked out once for all the values of a record. For each value, it would cost values × tags.
struct RecordState {
    identify: Identify,
    /// By type, since one record can have several.
    targets: [Option<Result<Target, Rejection>>; 4],
    sketch: Option<SketchSpec>,
    gauge: Option<GaugeHandle>,
}

impl Aggregator {
    pub fn new(settings: Settings, longest_keep: Seconds, has_names_as_sent: bool) -> Self {
        Self {
            signals: Signals::new(&settings.signals),
            settings,
            stats: IngestStats::default(),
            rules: Rules::default(),
            limiter: SeriesLimiter::default(),
            gauges: Gauges::default(),
            fast_path: FastPath::default(),
            spare_buffers: Vec::new(),
            short_of_memory: false,
            longest_keep,
            has_names_as_sent,
            builders: Default::default(),
        }
    }

    /// Whether names are stored as statsd spells them.
    pub fn sanitizes_names(&self) -> bool {
        self.settings.dialect.sanitize_names.unwrap_or(!self.has_names_as_sent)
    }

    /// Adds `records` to `open`, and tells `rejected` the first fault of each bad one.
    pub fn append<'a>(
        &mut self,
        open: &mut Accumulators,
        Records { identify, records, entries, hashes, .. }: &Records<'a>,
        now: Micros,
        mut rejected: impl FnMut(&'a [u8], Rejection),
    ) {
        let mut start = 0;
        for record in records {
            let mut state =
                RecordState { identify: *identify, targets: [None; 4], sketch: None, gauge: None };
            let (mut first_fault, mut is_dropped) = (None, false);
            for position in start..record.end {
                if position % SeriesTable::BLOCK == 0 {
                    open.series.look_ahead(&hashes[position..], |index| {
                        prefetch(open.accumulators.as_ptr().wrapping_add(index))
                    });
                }
                let outcome = match &entries[position] {
                    Entry::Sample(sample) => {
                        let outcome = self.add(open, hashes[position], sample, &mut state, now);
                        if let Some(fingerprint) = record.fingerprint
                            && let Some(Ok(Target::Series(index))) = state.target_of(sample)
                        {
                            self.fast_path.insert(fingerprint, open, *index, sample);
                        }
                        outcome
                    }
                    Entry::Event(event) => self.add_event(open, event, now.seconds()),
                    Entry::Fault(reason) => Err(*reason),
                };
                self.stats.counts.values_rejected += u64::from(outcome.is_err());
                is_dropped |= outcome == Ok(Verdict::DroppedByRule);
                if first_fault.is_none() && !is_dropped {
                    first_fault = outcome.err();
                }
            }
            start = record.end;
            if let Some(reason) = first_fault {
                self.stats.reject_line(now.seconds(), record.text, reason);
                rejected(record.text, reason);
            } else if is_dropped {
                self.stats.counts.lines_dropped_by_rule += 1;
            }
            if let Some((series, gauge)) = state.gauge.and_then(|it| self.gauges.merged_value(it)) {
                open.set_merged_gauge(series, gauge);
            }
        }
        self.stats.counts.lines_received += records.len() as u64;
    }

    /// The times that data may claim at `now`.
    pub fn writable_range(&self, now: Seconds) -> TimeRange {
        let to = (now + seconds(self.settings.max_future) + 1).min(TimeRange::ALL.to);
        TimeRange { from: now - self.longest_keep, to }
    }

    /// Forgets series that have fallen silent, which makes room for new ones.
    pub fn forget_silent_series(&mut self, now: Seconds, window_length: Seconds) {
        let silence = seconds(self.settings.forget_series_after).max(2 * window_length);
        let has_swept = self.limiter.sweep(now, silence);
        if has_swept && self.gauges.len() > self.settings.max_series {
            self.gauges.remove(|_, hash| !self.limiter.knows(hash));
        }
    }

    fn memory_for(&self, open: &Accumulators) -> usize {
        open.allowance.unwrap_or(self.settings.max_memory.0 as usize)
    }

    fn is_over_memory(&self, open: &Accumulators) -> bool {
        open.heap_bytes() > self.memory_for(open)
    }

    fn add_event(
        &self,
        open: &mut Accumulators,
        event: &Event,
        now: Seconds,
    ) -> Result<Verdict, Rejection> {
        let time = if event.time == 0 { now } else { event.time };
        Rejection::check_time(time, self.writable_range(now))?;
        if self.is_over_memory(open) {
            return Err(Rejection::OutOfMemory);
        }
        open.content_bytes += event.heap_bytes();
        open.events.push(Event { time, ..event.clone() });
        Ok(Verdict::Taken)
    }

    #[inline(always)]
    fn add(
        &mut self,
        open: &mut Accumulators,
        hash: u64,
        sample: &Sample<'_>,
        state: &mut RecordState,
        now: Micros,
    ) -> Result<Verdict, Rejection> {
        let target = state.target_of(sample);
        if target.is_none() {
            *target = open.find(hash, sample).map(Ok);
        }
        match *target {
            Some(Ok(Target::Series(index))) if open.try_add(index, sample) => Ok(Verdict::Taken),
            _ => self.add_slowly(open, hash, sample, state, now),
        }
    }

    /// Adds a sample whose series is new, or that needs more than [`Accumulators::try_add`] does.
    #[inline(never)]
    fn add_slowly(
        &mut self,
        open: &mut Accumulators,
        hash: u64,
        sample: &Sample<'_>,
        state: &mut RecordState,
        now: Micros,
    ) -> Result<Verdict, Rejection> {
        let (mut start, length) = (open.window.from, open.window.to - open.window.from);
        if let Some(time) = sample.time {
            Rejection::check_time(time, self.writable_range(now.seconds()))?;
            start = align_down(time, length);
        }
        let identify = state.identify;
        let resolve = || self.resolve(open, hash, sample, identify, now.seconds());
        let Target::Series(index) = (*state.target_of(sample).get_or_insert_with(resolve))? else {
            return Ok(Verdict::DroppedByRule);
        };
        let is_current = start == open.window.from;
        if !is_current && !open.stamped.contains_key(&(index, start)) {
            if self.is_over_memory(open) {
                return Err(Rejection::OutOfMemory);
            }
            open.extent = open.extent.union(TimeRange { from: start, to: start + length });
        }

        let seed = open.seed_of(index, start);
        let accumulator = if is_current {
            &mut open.accumulators[index as usize]
        } else {
            open.stamped.entry((index, start)).or_default()
        };
        let before = accumulator.heap_bytes();
        self.accumulate(accumulator, open.series.at(index), sample, state, now, seed)?;
        open.content_bytes = (open.content_bytes + accumulator.heap_bytes()).saturating_sub(before);
        Ok(Verdict::Taken)
    }

    fn accumulate(
        &mut self,
        accumulator: &mut Accumulator,
        series: SeriesRef<'_>,
        sample: &Sample<'_>,
        state: &mut RecordState,
        now: Micros,
        seed: u64,
    ) -> Result<(), Rejection> {
        match (accumulator, sample.value) {
            (Accumulator::Watched(watch, inner), value) => {
                let is_stored = self.signals.observe(*watch, value, sample.weight, now);
                if is_stored {
                    self.accumulate(inner, series, sample, state, now, seed)?;
                }
            }
            (accumulator, Value::Gauge(value) | Value::GaugeDelta(value)) => {
                let handle = *state.gauge.get_or_insert_with(|| self.gauges.look_up(series));
                let gauge = self.gauges.update(handle, &self.gauge_update(value, sample, now))?;
                match accumulator {
                    Accumulator::Gauge(earlier) => earlier.merge(&gauge),
                    _ => *accumulator = Accumulator::Gauge(Box::new(gauge)),
                }
            }
            (Accumulator::Timer(timer), Value::Timer(value)) => {
                timer.push(value, sample.weight, seed, &mut self.spare_buffers)
            }
            (Accumulator::Counter(counter), Value::Counter(value)) => {
                counter.add(value, sample.weight)
            }
            (Accumulator::Set(set), Value::Member(hash)) => set.push(hash),
            (accumulator, value) => {
                debug_assert!(accumulator.is_empty(), "a series has one type");
                *accumulator = match value.kind() {
                    MetricType::Timer => {
                        let spec = state.sketch.get_or_insert_with(|| self.sketch_for(series));
                        Accumulator::Timer(TimerAccumulator::new(*spec, seed))
                    }
                    MetricType::Set => Accumulator::Set(Box::default()),
                    _ => Accumulator::Counter(Counter::default()),
                };
                self.accumulate(accumulator, series, sample, state, now, seed)?;
            }
        }
        Ok(())
    }

    fn gauge_update(&self, value: f64, sample: &Sample<'_>, now: Micros) -> Update {
        // A stamp stands for the end of its second, so that it follows what arrived during that second.
        let stamp = sample.time.map(|time| Micros::from_seconds(time + 1) - Micros(1));
        let is_delta = matches!(sample.value, Value::GaugeDelta(_));
        let lapsed_before = self.settings.gauges_lapsed_before(stamp.unwrap_or(now));
        Update { value, is_delta, now, stamp, lapsed_before }
    }

    fn sketch_for(&self, series: SeriesRef<'_>) -> SketchSpec {
        let rule = self.settings.sketches.iter().find(|rule| rule.series.matches(series));
        rule.map_or_else(SketchSpec::default, |rule| rule.spec)
    }

    /// Works out a raw name that `open` has not met, and gives its series an accumulator.
    fn resolve(
        &mut self,
        open: &mut Accumulators,
        hash: u64,
        sample: &Sample<'_>,
        identify: Identify,
        now: Seconds,
    ) -> Result<Target, Rejection> {
        let (is_over_memory, memory) = (self.is_over_memory(open), self.memory_for(open));
        let (sanitizes, [as_sent, as_statsd]) = (self.sanitizes_names(), &mut self.builders);
        let spell = |spelling, builder| {
            identify(sample, &self.settings.dialect, spelling, builder)
                .map_err(Rejection::Malformed)
        };
        let sent = spell(Spelling::AsSent, as_sent)?;
        let sanitized = sanitizes.then(|| spell(Spelling::Sanitized, as_statsd));
        let was_open = |hash| self.limiter.is_open(hash);

        let mut target = Target::Dropped;
        if let Some(series) = self.rules.apply(&self.settings, sent, sanitized, was_open)? {
            // A raw name that is the text of its series is found in the table of series, and needs no cache.
            let is_raw_name = sample.tags.is_empty() && series.text.as_bytes() == sample.name;
            let known = if is_raw_name { None } else { open.series.get(series) };
            target = Target::Series(match known {
                Some(index) => index,
                None => {
                    let (limit, refusal) = match is_over_memory || self.short_of_memory {
                        true => (0, Rejection::OutOfMemory),
                        false => (self.settings.max_series, Rejection::TooManySeries),
                    };
                    let hash = if is_raw_name { hash } else { series.table_hash() };
                    let is_admitted = self.limiter.admit(series, hash, now, limit);
                    if !is_admitted {
                        return Err(refusal);
                    }
                    open.push_series(series, self.signals.watch(series))?
                }
            });
            if is_raw_name {
                return Ok(target);
            }
        }
        // Dropped names and tags can be endless, and are not limited as series are.
        if !is_over_memory && open.name_cache.heap_bytes() <= memory / 4 {
            open.name_cache.insert(hash, sample, target);
        }
        Ok(target)
    }
}

impl RecordState {
    #[inline(always)]
    fn target_of(&mut self, sample: &Sample<'_>) -> &mut Option<Result<Target, Rejection>> {
        &mut self.targets[sample.value.kind() as usize]
    }
}

fn seconds(duration: Duration) -> Seconds {
    duration.as_secs().min(TimeRange::ALL.to as u64) as Seconds
}
