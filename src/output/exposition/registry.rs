//! Every exposed series with its running totals, grouped in families by name.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::distribution::Distribution;
use super::own_metrics;
use crate::base::{Micros, prefetch};
use crate::format::prometheus::{
    FamilyType, LabelText, Metric, MetricOptions, PageWriter, Reading,
};
use crate::model::{MetricType, SeriesRef, Value};

const NEVER: Micros = Micros(i64::MAX);

/// Why a series cannot be exposed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Another family has its name, or one that it needs, such as its name with `_count`.
    Conflict,
    TooManySeries,
}

struct Family {
    kind: FamilyType,
    /// Its help text is the family's.
    options: Arc<MetricOptions>,
    /// Each series' index in [`Registry::series`].
    members: BTreeMap<LabelText, u32>,
}

/// A number lies in its first cache line.
#[repr(C, align(128))]
struct Series {
    expires_at: Micros,
    state: State,
}

#[repr(u8)]
enum State {
    /// The series has expired, and another may take its index.
    Vacant,
    /// A counter or a gauge.
    Number(f64),
    Timer(Distribution),
}

const _: () = assert!(size_of::<Series>() == 128);

pub struct Registry {
    families: BTreeMap<Box<str>, Family>,
    series: Vec<Series>,
    vacant: Vec<u32>,
    max_series: usize,
    /// No series expires before this.
    next_expiry: Micros,
}

/// The family type of a metric whose series are of the type `kind`.
pub fn family_type(kind: MetricType, metric: &Metric) -> FamilyType {
    match kind {
        MetricType::Timer => metric.options.observer_type.into(),
        MetricType::Gauge => FamilyType::Gauge,
        MetricType::Counter | MetricType::Set => FamilyType::Counter,
    }
}

impl Registry {
    pub fn new(max_series: usize) -> Self {
        Self {
            families: BTreeMap::new(),
            series: Vec::new(),
            vacant: Vec::new(),
            max_series: max_series.min(u32::MAX as usize),
            next_expiry: NEVER,
        }
    }

    /// The index of the exposed series that `source` adds to, which is made if it is new.
    pub fn find_or_add(
        &mut self,
        source: SeriesRef<'_>,
        metric: &Metric,
        now: Micros,
    ) -> Result<u32, Refusal> {
        let kind = family_type(source.kind, metric);
        let labels = LabelText::new(&metric.labels(source));
        match self.families.get(metric.name.as_str()) {
            Some(family) if family.kind != kind => return Err(Refusal::Conflict),
            Some(family) => {
                if let Some(&index) = family.members.get(&labels) {
                    return Ok(index);
                }
            }
            None if self.clashes(&metric.name, kind) => return Err(Refusal::Conflict),
            None => {}
        }
        if self.series.len() - self.vacant.len() >= self.max_series {
            return Err(Refusal::TooManySeries);
        }

        let options = metric.options.clone();
        let state = match source.kind {
            MetricType::Timer => {
                State::Timer(Distribution::new(options.clone(), source.table_hash(), now))
            }
            _ => State::Number(0.0),
        };
        let series = Series { expires_at: NEVER, state };
        let index = self.vacant.pop().unwrap_or(self.series.len() as u32);
        match self.series.get_mut(index as usize) {
            Some(vacant) => *vacant = series,
            None => self.series.push(series),
        }
        let family = self.families.entry(metric.name.as_str().into());
        let family = family.or_insert(Family { kind, options, members: BTreeMap::new() });
        family.members.insert(labels, index);
        Ok(index)
    }

    /// Whether a new family would take up a name that is in use.
    fn clashes(&self, name: &str, kind: FamilyType) -> bool {
        let is_in_use = |name: &str| {
            FamilyType::Histogram.suffixes().iter().any(|suffix| {
                let family = name.strip_suffix(suffix).and_then(|stem| self.families.get(stem));
                family.is_some_and(|family| family.kind.suffixes().contains(suffix))
            })
        };
        own_metrics::has_name(name)
            || kind.suffixes().iter().any(|suffix| is_in_use(&[name, suffix].concat()))
    }

    /// Prepares for [`Registry::add`] to the series at `index`.
    #[inline]
    pub fn look_ahead(&self, index: u32, is_timer: bool) {
        let series = self.series.as_ptr().wrapping_add(index as usize).cast::<u8>();
        prefetch(series);
        prefetch(series.wrapping_add(64 * usize::from(is_timer)));
    }

    /// Adds a value that is scaled already, and keeps its series for `ttl` from `now`.
    #[inline]
    pub fn add(&mut self, index: u32, value: Value, weight: f64, now: Micros, ttl: Micros) {
        let series = &mut self.series[index as usize];
        series.expires_at = now + ttl;
        self.next_expiry = self.next_expiry.min(series.expires_at);
        match (&mut series.state, value) {
            (State::Number(total), Value::Counter(increment)) => *total += increment * weight,
            (State::Number(level), Value::Gauge(value)) => *level = value,
            (State::Number(level), Value::GaugeDelta(delta)) => *level += delta,
            // Bucket counts are whole numbers, so `@0.3` counts three times, as in statsd_exporter.
            (State::Timer(timer), Value::Timer(value)) => {
                timer.add(value, (weight as u64).max(1), now)
            }
            _ => {}
        }
    }

    /// Removes the series whose `ttl` has passed, and says whether there were any.
    pub fn expire(&mut self, now: Micros) -> bool {
        if now < self.next_expiry {
            return false;
        }
        let vacant_before = self.vacant.len();
        self.next_expiry = NEVER;
        for (index, series) in (0..).zip(&mut self.series) {
            if series.expires_at <= now {
                *series = Series { expires_at: NEVER, state: State::Vacant };
                self.vacant.push(index);
            }
            self.next_expiry = self.next_expiry.min(series.expires_at);
        }
        if self.vacant.len() == vacant_before {
            return false;
        }
        self.families.retain(|_, family| {
            family.members.retain(|_, index| !self.series[*index as usize].is_vacant());
            !family.members.is_empty()
        });
        true
    }

    /// Whether the series at `index` has expired, and none has taken its place.
    pub fn is_vacant(&self, index: u32) -> bool {
        self.series[index as usize].is_vacant()
    }

    /// How many families there are of each type.
    pub fn family_counts(&self) -> [u64; FamilyType::ALL.len()] {
        let mut counts = [0; _];
        for family in self.families.values() {
            counts[family.kind as usize] += 1;
        }
        counts
    }

    /// Writes every series, in order of name and labels.
    pub fn write(&mut self, page: &mut dyn PageWriter, now: Micros) -> io::Result<()> {
        let mut quantiles = Vec::new();
        for (name, family) in &self.families {
            page.family(name, &family.options.help, family.kind)?;
            for (labels, &index) in &family.members {
                match &mut self.series[index as usize].state {
                    State::Vacant => {}
                    State::Number(value) => page.series(labels, Reading::Number(*value))?,
                    State::Timer(timer) => page.series(labels, timer.read(now, &mut quantiles))?,
                }
            }
        }
        Ok(())
    }
}

impl Series {
    fn is_vacant(&self) -> bool {
        matches!(self.state, State::Vacant)
    }
}
