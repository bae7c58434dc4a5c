//! Applies parsed lines to open windows, under the rules and limits.

use std::time::Duration;

use super::accumulator::{Accumulator, SpareBuffers, TimerAccumulator};
use super::accumulators::Accumulators;
use super::fast_path::{CachedSeries, Destination, FastPath};
use super::gauges::{GaugeHandle, Gauges, Update};
use super::merged_names::MergedNames;
use super::name_cache::Target;
use super::series_limiter::SeriesLimiter;
use crate::base::{MICROS_PER_SECOND, TimeRange, align_down, prefetch};
use crate::db::Settings;
use crate::db::arrivals::ScannedPackets;
use crate::db::records::Lines;
use crate::db::settings::DropTags;
use crate::db::signals::Signals;
use crate::db::stats::{IngestStats, Rejection};
use crate::format::statsd::{Fault, Namer, may_have_colon_in_name, parse_event};
use crate::model::{
    Counter, Event, MetricType, Parsed, Sample, SeriesBuilder, SeriesRef, SeriesTable, Value,
    sanitize_tag,
};
use crate::sketch::SketchSpec;

/// The state that outlives a memtable.
pub struct Aggregator {
    pub settings: Settings,
    pub stats: IngestStats,
    pub limiter: SeriesLimiter,
    pub gauges: Gauges,
    pub signals: Signals,
    pub merged_names: MergedNames,
    pub spare_buffers: SpareBuffers,
    /// Whether the latest window outgrew the memory limit, so that new series must wait.
    pub short_of_memory: bool,
    /// How far back a timestamp may reach, in seconds.
    longest_keep: i64,
    /// Whether the store or spool was begun with names as they were sent.
    has_names_as_sent: bool,
    /// For a series as it was sent, and as it is stored if names are sanitised.
    namers: [(Namer, SeriesBuilder); 2],
    fast_path: FastPath,
    /// Empty, and kept for their memory.
    missed: Vec<usize>,
    spare_lines: Lines<'static>,
}

/// The first and last epoch second that data may claim.
#[derive(Clone, Copy)]
pub struct WritableRange {
    pub oldest: i64,
    newest: i64,
}

impl WritableRange {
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

/// What is worked out once for all the values of a line. For each value, it would cost values × tags.
#[derive(Default)]
struct LineState {
    /// By type, since one line can have several.
    targets: [Option<Result<Target, Rejection>>; 4],
    sketch: Option<SketchSpec>,
    gauge: Option<GaugeHandle>,
}

impl Aggregator {
    pub fn new(settings: Settings, longest_keep: i64, has_names_as_sent: bool) -> Self {
        Self {
            signals: Signals::new(&settings.signals),
            settings,
            stats: IngestStats::default(),
            limiter: SeriesLimiter::default(),
            gauges: Gauges::default(),
            spare_buffers: Vec::new(),
            short_of_memory: false,
            longest_keep,
            merged_names: MergedNames::default(),
            has_names_as_sent,
            namers: Default::default(),
            fast_path: FastPath::default(),
            missed: Vec::new(),
            spare_lines: Lines::default(),
        }
    }

    /// Adds what the listeners have received to the open memtable.
    pub fn receive(
        &mut self,
        open: &mut Accumulators,
        arrivals: &ScannedPackets<'_>,
        now_micros: i64,
    ) {
        let mut missed = std::mem::take(&mut self.missed);
        let mut accumulators = Filling { open, spare_buffers: &mut self.spare_buffers };
        self.fast_path.take(&arrivals.scanned, &mut accumulators, &mut missed);
        self.stats.counts.lines_received += (arrivals.len() - missed.len()) as u64;

        let (mut lines, mut candidates) = (std::mem::take(&mut self.spare_lines), Vec::new());
        for (arrival, line) in arrivals.lines(missed.drain(..)) {
            let position = lines.items.len();
            lines.parse(line, &self.settings.dialect);
            if lines.items.len() == position + 1
                && !arrivals.scanned.values[arrival].is_nan()
                && self.fast_path.has_room()
            {
                candidates.push((arrivals.scanned.lines[arrival].fingerprint, position));
            }
        }
        self.apply(open, &lines, now_micros, |_, _| {});
        for (fingerprint, position) in candidates {
            if let Parsed::Sample(sample) = &lines.items[position].parsed
                && let Some(cached) = cached_series_for(open, lines.hashes[position], sample)
            {
                self.fast_path.insert(fingerprint, cached);
            }
        }
        (self.missed, self.spare_lines) = (missed, lines.recycle());
    }

    /// Puts all that [`Aggregator::receive`] has taken into the accumulators, so that they can be read.
    pub fn drain(&mut self, open: &mut Accumulators) {
        self.fast_path.drain(&mut Filling { open, spare_buffers: &mut self.spare_buffers });
    }

    /// Settles a memtable that takes no more.
    pub fn finish(&mut self, open: &mut Accumulators) {
        self.drain(open);
        self.fast_path.reset();
    }

    /// Adds `lines` to `open`, and tells `rejected` the first fault of each bad line.
    pub fn apply<'a>(
        &mut self,
        open: &mut Accumulators,
        lines: &Lines<'a>,
        now_micros: i64,
        mut rejected: impl FnMut(&'a [u8], Rejection),
    ) {
        let (now, mut position) = (now_micros / MICROS_PER_SECOND, 0);
        for items in lines.items.chunk_by(|a, b| std::ptr::eq(a.line, b.line)) {
            let (text, mut line) = (items[0].line, LineState::default());
            let (mut first_fault, mut is_dropped) = (None, false);
            for item in items {
                if position % SeriesTable::BLOCK == 0 {
                    open.series.look_ahead(&lines.hashes[position..], |index| {
                        prefetch(open.accumulators.as_ptr().wrapping_add(index))
                    });
                }
                let hash = lines.hashes[position];
                position += 1;
                let outcome = match &item.parsed {
                    Parsed::Sample(sample) if add_quickly(open, hash, sample, &mut line) => {
                        continue;
                    }
                    Parsed::Sample(sample) => self.add(open, hash, sample, &mut line, now_micros),
                    Parsed::Event => self.add_event(open, text, now),
                    Parsed::Fault(fault) => Err(Rejection::Malformed(*fault)),
                };
                self.stats.counts.values_rejected += u64::from(outcome.is_err());
                is_dropped |= outcome == Ok(Fate::Dropped);
                first_fault = first_fault.or(outcome.err().filter(|_| !is_dropped));
            }
            if let Some(reason) = first_fault {
                self.stats.reject_line(now, text, reason);
                rejected(text, reason);
            } else if is_dropped {
                self.stats.counts.lines_dropped_by_rule += 1;
            }
            if items.len() > 1
                && self.settings.dialect.packed_values
                && may_have_colon_in_name(text)
            {
                self.stats.note_colon_in_name(text);
            }
            if let Some((series, gauge)) = line.gauge.and_then(|it| self.gauges.merged_value(it))
                && open.merged_gauges.insert(series.to_key(), gauge).is_none()
            {
                open.content_bytes += series.text.len() + 2 * size_of_val(&gauge);
            }
        }
        self.stats.counts.lines_received += lines.count;
    }

    /// Whether names are stored as statsd spells them.
    pub fn sanitizes_names(&self) -> bool {
        self.settings.dialect.sanitize_names.unwrap_or(!self.has_names_as_sent)
    }

    /// Warns of rules that look at stored series, and that sanitising keeps from matching any.
    pub fn check_rules(&self) {
        let Settings { sketches, signals, .. } = &self.settings;
        let selectors = sketches.iter().map(|rule| &rule.series);
        for selector in selectors.chain(signals.iter().map(|rule| &rule.series)) {
            if self.sanitizes_names() && selector.sanitized().is_some() {
                log::warn!(
                    "the rule for {:?} has characters that no stored series has, since names are \
                     sanitised: write it in statsd's spelling, or set --sanitize-names=false",
                    selector.name.to_string()
                );
            }
        }
    }

    /// The times that can be stored at `now`.
    pub fn writable_range(&self, now: i64) -> WritableRange {
        let newest = (now + seconds(self.settings.max_future)).min(TimeRange::ALL.to - 1);
        WritableRange { oldest: now - self.longest_keep, newest }
    }

    /// Forgets series that have fallen silent, which makes room for new ones.
    pub fn sweep(&mut self, now: i64, window_length: i64) {
        let silence = seconds(self.settings.forget_series_after).max(2 * window_length);
        if self.limiter.sweep(now, silence) && self.gauges.len() > self.settings.max_series {
            self.gauges.remove(|_, hash| !self.limiter.knows(hash));
        }
    }

    fn is_over_memory(&self, open: &Accumulators) -> bool {
        open.heap_bytes() > self.memory_for(open)
    }

    fn memory_for(&self, open: &Accumulators) -> usize {
        open.allowance.unwrap_or(self.settings.max_memory.0 as usize)
    }

    fn add_event(&self, open: &mut Accumulators, line: &[u8], now: i64) -> Result<Fate, Rejection> {
        let event = parse_event(line)?;
        let time = if event.time == 0 { now } else { event.time };
        self.writable_range(now).check(time)?;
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
        open: &mut Accumulators,
        hash: u64,
        sample: &Sample<'_>,
        line: &mut LineState,
        now_micros: i64,
    ) -> Result<Fate, Rejection> {
        let now = now_micros / MICROS_PER_SECOND;
        let mut start = open.window.from;
        if let Some(time) = sample.time {
            self.writable_range(now).check(time)?;
            start = align_down(time, open.window.to - open.window.from);
        }
        let target = line.targets[sample.value.kind() as usize].get_or_insert_with(|| {
            find(open, hash, sample).map_or_else(|| self.resolve(open, hash, sample, now), Ok)
        });
        let Target::Series(index) = (*target)? else {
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
        let accumulator = if is_current {
            &mut open.accumulators[index as usize]
        } else {
            open.stamped.entry((index, start)).or_default()
        };
        let before = accumulator.heap_bytes();
        self.accumulate(accumulator, open.series.at(index), sample, line, now_micros, seed)?;
        open.content_bytes = (open.content_bytes + accumulator.heap_bytes()).saturating_sub(before);
        Ok(Fate::Taken)
    }

    fn accumulate(
        &mut self,
        accumulator: &mut Accumulator,
        series: SeriesRef<'_>,
        sample: &Sample<'_>,
        line: &mut LineState,
        now_micros: i64,
        seed: u64,
    ) -> Result<(), Rejection> {
        match (accumulator, sample.value) {
            (Accumulator::Watched(watch, inner), value) => {
                if self.signals.observe(*watch, value, sample.weight, now_micros) {
                    self.accumulate(inner, series, sample, line, now_micros, seed)?;
                }
            }
            (accumulator, Value::Gauge(value) | Value::GaugeDelta(value)) => {
                let handle = *line.gauge.get_or_insert_with(|| self.gauges.look_up(series));
                let gauge =
                    self.gauges.update(handle, &self.gauge_update(value, sample, now_micros))?;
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
                *accumulator = match value.kind() {
                    MetricType::Timer => {
                        let spec = line.sketch.get_or_insert_with(|| self.sketch_for(series));
                        Accumulator::Timer(TimerAccumulator::new(*spec, seed))
                    }
                    MetricType::Set => Accumulator::Set(Box::default()),
                    MetricType::Counter | MetricType::Gauge => {
                        Accumulator::Counter(Counter::default())
                    }
                };
                self.accumulate(accumulator, series, sample, line, now_micros, seed)?;
            }
        }
        Ok(())
    }

    fn gauge_update(&self, value: f64, sample: &Sample<'_>, now: i64) -> Update {
        let interval = self.settings.flush_interval.as_micros() as i64;
        // The end of the stamped second, so that it follows what arrived during that second.
        let stamp = sample.time.map(|time| (time + 1) * MICROS_PER_SECOND - 1);
        let lapsed_before = (self.settings.gauge_lifetime_flushes).map_or(0, |flushes| {
            align_down(stamp.unwrap_or(now), interval)
                .saturating_sub(interval.saturating_mul(i64::from(flushes) - 1))
        });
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

    /// Works out a spelling that this memtable has not met, and gives its series an accumulator.
    fn resolve(
        &mut self,
        open: &mut Accumulators,
        hash: u64,
        sample: &Sample<'_>,
        now: i64,
    ) -> Result<Target, Rejection> {
        let (is_over_memory, memory) = (self.is_over_memory(open), self.memory_for(open));
        let sanitizes = self.sanitizes_names();
        let Settings { dialect, drop_series, drop_tags, max_series, .. } = &self.settings;
        let [(namer, builder), (sanitizing_namer, sanitizing_builder)] = &mut self.namers;
        let sent = namer.identify(sample, dialect)?;

        let target = if drop_series.iter().any(|selector| selector.matches(sent)) {
            Target::Dropped
        } else {
            let dropped_keys = keys_to_drop(sent, drop_tags);
            let kept = without_tags(sent, &dropped_keys, builder);
            let mut series = kept;
            if sanitizes {
                series = sanitizing_namer.identify_sanitized(sample, dialect)?;
                let sanitized: Vec<_> = dropped_keys.iter().map(|key| sanitize_tag(key)).collect();
                series = without_tags(series, &sanitized, sanitizing_builder);
                self.merged_names.note(kept, series, |hash| self.limiter.is_open(hash));
            }
            let is_as_spelled = sample.tags.is_empty() && series.text.as_bytes() == sample.name;
            match (!is_as_spelled).then(|| open.series.get(series)).flatten() {
                Some(index) => Target::Series(index),
                None => {
                    let series_hash = if is_as_spelled {
                        hash
                    } else {
                        SeriesTable::hash(series.kind, series.text.as_bytes())
                    };
                    let (limit, refusal) = match is_over_memory || self.short_of_memory {
                        true => (0, Rejection::OutOfMemory),
                        false => (*max_series, Rejection::TooManySeries),
                    };
                    if !self.limiter.admit(series, series_hash, now, limit) {
                        return Err(refusal);
                    }
                    let index = open.series.push(series).ok_or(Fault::NameTooLong)?;
                    let watch = self.signals.watch(series);
                    let watched = |watch| Accumulator::Watched(watch, Box::default());
                    open.accumulators.push(watch.map_or(Accumulator::Empty, watched));
                    if is_as_spelled {
                        return Ok(Target::Series(index));
                    }
                    Target::Series(index)
                }
            }
        };
        // Dropped names and tags can be endless, and are not limited as series are.
        if !is_over_memory && open.name_cache.heap_bytes() <= memory / 4 {
            open.name_cache.insert(hash, sample, target);
        }
        Ok(target)
    }
}

/// The lane for later samples like this one, if adding to an accumulator is all that they take.
fn cached_series_for(open: &Accumulators, hash: u64, sample: &Sample<'_>) -> Option<CachedSeries> {
    let is_plain =
        matches!(sample.value, Value::Timer(_) | Value::Counter(_)) && sample.time.is_none();
    let Target::Series(index) = is_plain.then(|| find(open, hash, sample))?? else { return None };
    matches!(open.accumulators[index as usize], Accumulator::Timer(_) | Accumulator::Counter(_))
        .then_some(CachedSeries { index, weight: sample.weight })
}

/// The accumulators of the open memtable, with what filling them needs.
struct Filling<'a> {
    open: &'a mut Accumulators,
    spare_buffers: &'a mut SpareBuffers,
}

impl Destination for Filling<'_> {
    #[inline]
    fn look_ahead(&self, cached: CachedSeries, step: usize) {
        self.open.accumulators[cached.index as usize].look_ahead(step);
    }

    #[inline]
    fn extend(&mut self, CachedSeries { index, weight }: CachedSeries, values: &[f64]) {
        let Self { open, spare_buffers } = self;
        let seed = open.seed_of(index, open.window.from);
        let accumulator = &mut open.accumulators[index as usize];
        let before = accumulator.heap_bytes();
        accumulator.extend(values, weight, seed, spare_buffers);
        open.content_bytes = (open.content_bytes + accumulator.heap_bytes()).saturating_sub(before);
    }
}

/// Adds a timing or an increment to an accumulator that has room for it. False if that is not all it takes.
#[inline(always)]
fn add_quickly(
    open: &mut Accumulators,
    hash: u64,
    sample: &Sample<'_>,
    line: &mut LineState,
) -> bool {
    if sample.time.is_some() {
        return false;
    }
    let target = &mut line.targets[sample.value.kind() as usize];
    *target = target.or_else(|| find(open, hash, sample).map(Ok));
    let Some(Ok(Target::Series(index))) = *target else {
        return false;
    };
    match (&mut open.accumulators[index as usize], sample.value) {
        (Accumulator::Timer(timer), Value::Timer(value)) => {
            let fits = timer.try_push(value, sample.weight);
            let is_full = timer.is_full();
            open.full_timers.note(index, is_full, &mut open.accumulators);
            fits
        }
        (Accumulator::Counter(counter), Value::Counter(value)) => {
            counter.add(value, sample.weight);
            true
        }
        _ => false,
    }
}

#[inline(always)]
fn find(open: &Accumulators, hash: u64, sample: &Sample<'_>) -> Option<Target> {
    if sample.tags.is_empty()
        && let Some(index) = open.series.get_hashed(hash, sample.value.kind(), sample.name)
    {
        return Some(Target::Series(index));
    }
    open.name_cache.get(hash, sample)
}

/// The keys of `series` that a rule drops, in either spelling.
fn keys_to_drop<'a>(series: SeriesRef<'a>, rules: &[DropTags]) -> Vec<&'a str> {
    let applies = |rule: &&DropTags| rule.series.as_ref().is_none_or(|it| it.matches(series));
    let mut keys = Vec::new();
    for rule in rules.iter().filter(applies) {
        let is_dropped =
            |key: &&str| rule.keys.matches(key) || rule.keys.matches(&sanitize_tag(key));
        keys.extend(series.tags().map(|tag| tag.0).filter(is_dropped));
    }
    keys
}

fn without_tags<'a>(
    series: SeriesRef<'a>,
    keys: &[impl AsRef<str>],
    builder: &'a mut SeriesBuilder,
) -> SeriesRef<'a> {
    if keys.is_empty() {
        return series;
    }
    let keys: foldhash::HashSet<&str> = keys.iter().map(AsRef::as_ref).collect();
    for (key, value) in series.tags().filter(|(key, _)| !keys.contains(key)) {
        builder.tag(key, value);
    }
    builder.finish(series.kind, series.name())
}

fn seconds(duration: Duration) -> i64 {
    duration.as_secs().min(TimeRange::ALL.to as u64) as i64
}
