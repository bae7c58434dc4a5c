//! The admin port's view of the current interval: what the backends hold, then the open memtable.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use crate::base::Micros;
use crate::db::Db;
use crate::model::{Aggregate, MetricType, Sanitizer, SeriesKey, SeriesRef};
use crate::output::{Backends, Node, Samples};

/// Answers the commands that list or delete series.
pub struct Tables {
    db: Arc<Db>,
    backends: Arc<Backends>,
    /// The open memtable is on its way to the store, which deletes never touch. With no backend to
    /// hand it to, what a series had when it was deleted is left out of later dumps.
    deleted: HashMap<SeriesKey, OpenTotals>,
    /// When the interval of those deletes began.
    deleted_in: Micros,
}

/// What a series has in the open memtable.
#[derive(Clone, Copy, Default)]
struct OpenTotals {
    count: f64,
    sum: f64,
}

/// Values by series, in order of arrival.
#[derive(Default)]
struct Rows {
    values: Vec<(SeriesKey, Node)>,
    places: HashMap<SeriesKey, usize>,
    open: HashMap<SeriesKey, OpenTotals>,
}

impl Rows {
    fn at(&mut self, series: SeriesRef<'_>) -> &mut Node {
        let place = match self.places.entry(series.to_key()) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                let is_timer = series.kind == MetricType::Timer;
                let empty =
                    if is_timer { Node::List(Samples::default()) } else { Node::Number(0.0) };
                self.values.push((series.to_key(), empty));
                *new.insert(self.values.len() - 1)
            }
        };
        &mut self.values[place].1
    }

    fn add(&mut self, series: SeriesRef<'_>, amount: f64) {
        if let Node::Number(total) = self.at(series) {
            *total += amount;
        }
    }
}

impl Tables {
    pub fn new(db: Arc<Db>, backends: Arc<Backends>) -> Self {
        Self { db, backends, deleted: HashMap::new(), deleted_in: Micros(0) }
    }

    pub fn dump(&mut self, kind: MetricType) -> String {
        let rows = self.rows(kind).values.into_iter();
        Node::Object(rows.map(|(key, value)| (key.to_string(), value)).collect()).render(false)
            + "\n"
    }

    /// Deletes each key, or for `folder.*` every key that starts with `folder.`.
    pub fn delete(&mut self, kind: MetricType, arguments: &[&str]) -> String {
        let rows = self.rows(kind);
        let mut left: Vec<_> =
            rows.values.into_iter().map(|(it, _)| (it.to_string(), it)).collect();
        let (mut reply, mut deleted) = (String::new(), HashMap::new());
        for &argument in arguments {
            let folder = argument.strip_suffix('*').filter(|folder| folder.ends_with('.'));
            let before = deleted.len();
            let is_meant = |(name, _): &mut (String, SeriesKey)| {
                name == argument || folder.is_some_and(|folder| name.starts_with(folder))
            };
            for (name, key) in left.extract_if(.., is_meant) {
                reply += &format!("deleted: {name}\n");
                let totals = rows.open.get(&key).copied().unwrap_or_default();
                deleted.insert(key, totals);
            }
            if deleted.len() == before {
                reply += &format!("metric {argument} not found\n");
            }
        }
        if !deleted.is_empty() {
            self.forget(kind, deleted);
        }
        reply
    }

    fn forget(&mut self, kind: MetricType, deleted: HashMap<SeriesKey, OpenTotals>) {
        if kind == MetricType::Gauge {
            let (settings, mut sanitizer) = (self.backends.settings(), Sanitizer::default());
            self.db.forget_gauges(|series| {
                let shown = settings.namespace.shown(series, &mut sanitizer);
                shown.is_some_and(|shown| deleted.contains_key(&shown.to_key()))
            });
        }
        if !self.backends.is_reporting() {
            self.deleted.extend(deleted);
            return;
        }
        // Hands the open memtable to the backends, whether or not the disk then takes it.
        let _ = self.db.sync();
        self.backends.forget(deleted.into_keys().collect());
    }

    fn rows(&mut self, kind: MetricType) -> Rows {
        let mut rows = Rows::default();
        for (key, value) in self.backends.pending(kind, &self.db) {
            match value {
                Node::Number(amount) => rows.add(key.as_ref(), amount),
                value => *rows.at(key.as_ref()) = value,
            }
        }
        if kind == MetricType::Gauge {
            self.add_gauges(&mut rows);
        } else {
            self.add_open(kind, &mut rows);
        }
        rows
    }

    fn interval_start(&self, flushes_ago: u32) -> Micros {
        let interval = self.db.flush_interval();
        let start = self.db.clock().now().align_down(interval.into());
        start - interval.saturating_mul(flushes_ago).into()
    }

    fn add_gauges(&self, rows: &mut Rows) {
        let (settings, mut sanitizer) = (self.backends.settings(), Sanitizer::default());
        let lifetime = settings.lifetime_flushes(MetricType::Gauge);
        let lapsed_before = lifetime.map_or(Micros(0), |flushes| self.interval_start(flushes - 1));
        let mut gauges = Vec::new();
        self.db.visit_gauges(|series, it| {
            let shown = settings.namespace.shown(series, &mut sanitizer);
            gauges.extend(shown.map(|shown| (it.last_at, shown.to_key(), it.last)));
        });
        if settings.namespace.sanitizes() {
            self.db.visit_merged_gauges(|key, it| gauges.push((it.last_at, key.to_key(), it.last)));
        }
        gauges.sort_by_key(|gauge| gauge.0);
        for (_, key, value) in gauges.into_iter().filter(|gauge| gauge.0 >= lapsed_before) {
            *rows.at(key.as_ref()) = Node::Number(value);
        }
    }

    fn add_open(&mut self, kind: MetricType, rows: &mut Rows) {
        let interval_start = self.interval_start(0);
        if self.deleted_in != interval_start {
            self.deleted_in = interval_start;
            self.deleted.clear();
        }
        for (key, totals, latest) in self.open_series(kind) {
            let deleted = self.deleted.get(&key).filter(|it| it.count <= totals.count);
            let deleted = deleted.copied().unwrap_or_default();
            let count = totals.count - deleted.count;
            if count == 0.0 {
                continue;
            }
            rows.add(key.as_ref(), totals.sum - deleted.sum);
            if let Node::List(samples) = rows.at(key.as_ref()) {
                let skipped = latest.len().saturating_sub(count as usize);
                samples.extend(latest[skipped..].iter().copied(), count as usize);
            }
            rows.open.insert(key, totals);
        }
    }

    /// The counters or timers of the open memtable as they are shown, each with a timer's latest values.
    fn open_series(&self, kind: MetricType) -> Vec<(SeriesKey, OpenTotals, Vec<f64>)> {
        let (settings, mut sanitizer) = (self.backends.settings(), Sanitizer::default());
        let (mut all, mut places) = (Vec::new(), HashMap::new());
        self.db.visit_open(|series, aggregate, values| {
            let (count, sum) = match &aggregate {
                _ if series.kind != kind => return,
                Aggregate::Counter(counter) => (counter.count, counter.sum),
                Aggregate::Timer(timer) => (timer.unweighted.count, 0.0),
                _ => return,
            };
            let Some(shown) = settings.namespace.shown(series, &mut sanitizer) else { return };
            let place = *places.entry(shown.to_key()).or_insert_with(|| {
                all.push((shown.to_key(), OpenTotals::default(), Vec::new()));
                all.len() - 1
            });
            let (_, totals, latest) = &mut all[place];
            *totals = OpenTotals { count: totals.count + count, sum: totals.sum + sum };
            latest.extend_from_slice(values);
        });
        all
    }
}
