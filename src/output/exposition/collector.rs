//! Takes values from the inbox, maps them, and adds them to the registry.

use std::io;
use std::sync::Arc;

use super::inbox::{Inbox, Token};
use super::own_metrics::{self, EventCounts, Figures};
use super::registry::{Refusal, Registry, family_type};
use crate::base::{LogThrottle, Micros, nth_group, prefetch};
use crate::db::{Db, Observed};
use crate::format::prometheus::{CurrentMapping, Mapping, Metric, Outcome, PageWriter, Scale};
use crate::model::{SeriesRef, Unit, Value};

/// Routes and series are fetched for groups of this many values, since a prefetch that misses the TLB overlaps only with its neighbours.
const GROUP: usize = 32;
/// Fewer idle sources than this are not worth mapping the others again.
const MIN_IDLE_SOURCES: usize = 1000;

/// What becomes of a source's values. It is worked out at the first, and again after a reload or an expiry.
#[derive(Clone, Copy, Default)]
struct Route {
    verdict: Verdict,
    is_mapped: bool,
    /// Whether a value has come since idle sources were last counted.
    is_active: bool,
    /// The index in the registry, if the verdict is to expose it.
    series: u32,
    factor: f64,
    ttl: Micros,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Verdict {
    #[default]
    Unknown,
    Exposed,
    Dropped,
    EmptyName,
    Unsupported,
    /// Its first value would make a counter fall. The next value is judged afresh.
    Negative,
    Refused(Refusal),
}

pub struct Collector {
    inbox: Arc<Inbox>,
    current: CurrentMapping,
    /// The mapping that the routes follow.
    mapping: Arc<Mapping>,
    /// By the generation and index of a token.
    routes: [Vec<Route>; 2],
    registry: Registry,
    counts: EventCounts,
    buffer: Vec<Observed>,
    refusal_log: LogThrottle,
}

impl Collector {
    pub fn new(inbox: Arc<Inbox>, current: CurrentMapping, max_series: usize) -> Self {
        Self {
            inbox,
            mapping: current.get(),
            current,
            routes: Default::default(),
            registry: Registry::new(max_series),
            counts: EventCounts::default(),
            buffer: Vec::new(),
            refusal_log: LogThrottle::default(),
        }
    }

    /// Adds the values that are waiting, as of `now`.
    pub fn collect(&mut self, now: Micros) {
        let mut values = std::mem::take(&mut self.buffer);
        let dropped = self.inbox.take(&mut values);
        self.counts.queue_full += dropped;
        if dropped > 0 && self.refusal_log.add(1).is_some() {
            log::warn!("the exporter is too far behind, so scrapes will lack {dropped} values");
        }
        let mapping = self.current.get();
        if !Arc::ptr_eq(&mapping, &self.mapping) {
            self.mapping = mapping;
            self.routes.iter_mut().flatten().for_each(|route| route.verdict = Verdict::Unknown);
        }
        let tokens = |number| {
            nth_group(&values, GROUP, number)
                .iter()
                .map(|it| (Token(it.token), matches!(it.value, Value::Timer(_))))
        };
        for (number, group) in values.chunks(GROUP).enumerate() {
            for (token, _) in tokens(number + 2) {
                prefetch(self.routes[token.generation()].as_ptr().wrapping_add(token.index()));
            }
            for (token, is_timer) in tokens(number + 1) {
                if let Some(route) = self.routes[token.generation()].get(token.index()) {
                    self.registry.look_ahead(route.series, is_timer);
                }
            }
            group.iter().for_each(|observed| self.add(observed, now));
        }
        self.buffer = values;
    }

    #[inline]
    fn add(&mut self, observed: &Observed, now: Micros) {
        let token = Token(observed.token);
        let route = match self.routes[token.generation()].get_mut(token.index()) {
            Some(route) if !matches!(route.verdict, Verdict::Unknown | Verdict::Negative) => {
                route.is_active = true;
                *route
            }
            _ => self.find_route(token, observed.value, now),
        };
        let counts = &mut self.counts;
        let kind = observed.value.kind() as usize;
        match route.verdict {
            Verdict::Dropped => return counts.dropped += 1,
            Verdict::EmptyName => return counts.empty_name += 1,
            Verdict::Unsupported => return counts.sets += 1,
            Verdict::Refused(Refusal::Conflict) => counts.conflicts[kind] += 1,
            Verdict::Refused(Refusal::TooManySeries) => counts.too_many_series += 1,
            Verdict::Unknown | Verdict::Negative | Verdict::Exposed => {
                match scaled(observed.value, route.factor, token.unit()) {
                    Some(value) => {
                        self.registry.add(route.series, value, observed.weight, now, route.ttl);
                        counts.exposed[kind] += 1;
                    }
                    None => counts.negative += 1,
                }
            }
        }
        counts.mapped += u64::from(route.is_mapped);
        counts.unmapped += u64::from(!route.is_mapped);
    }

    #[cold]
    fn find_route(&mut self, token: Token, value: Value, now: Micros) -> Route {
        let with = |verdict| Route { verdict, ..Route::default() };
        let Some(source) = self.inbox.source(token) else {
            return with(Verdict::Refused(Refusal::TooManySeries));
        };
        let source = source.as_ref();
        let route = match self.mapping.outcome(source.kind, source.name()) {
            Outcome::Mapped(metric) => {
                Route { is_mapped: true, ..self.route_to(source, &metric, value, now) }
            }
            Outcome::Unmapped(metric) => self.route_to(source, &metric, value, now),
            Outcome::Dropped => with(Verdict::Dropped),
            Outcome::EmptyName => with(Verdict::EmptyName),
            Outcome::Unsupported => with(Verdict::Unsupported),
        };
        let routes = &mut self.routes[token.generation()];
        routes.resize(routes.len().max(token.index() + 1), Route::default());
        routes[token.index()] = Route { is_active: true, ..route };
        route
    }

    fn route_to(
        &mut self,
        source: SeriesRef<'_>,
        metric: &Metric,
        value: Value,
        now: Micros,
    ) -> Route {
        let factor = metric.scale(Unit::None).factor;
        let ttl = metric.options.ttl.map_or(Micros(i64::MAX), Micros::from);
        let route = Route { factor, ttl, ..Route::default() };
        if scaled(value, factor, Unit::None).is_none() {
            return Route { verdict: Verdict::Negative, ..route };
        }
        let refusal = match self.registry.find_or_add(source, metric, now) {
            Ok(series) => return Route { verdict: Verdict::Exposed, series, ..route },
            Err(refusal) => refusal,
        };
        if self.refusal_log.add(1).is_some() {
            let (kind, name) = (family_type(source.kind, metric).name(), &metric.name);
            let cause = match refusal {
                Refusal::Conflict => "its name clashes with another metric's",
                Refusal::TooManySeries => "the series are at their limit (prometheus.max_series)",
            };
            log::warn!("scrapes leave out {:?}, the {kind} {name}: {cause}", source.to_string());
        }
        Route { verdict: Verdict::Refused(refusal), ..route }
    }

    /// Removes the series whose `ttl` has passed. That may make room for those that were refused.
    pub fn expire(&mut self, now: Micros) {
        if !self.registry.expire(now) {
            return;
        }
        for route in self.routes.iter_mut().flatten() {
            let is_stale = match route.verdict {
                Verdict::Exposed => self.registry.is_vacant(route.series),
                verdict => matches!(verdict, Verdict::Refused(_)),
            };
            if is_stale {
                route.verdict = Verdict::Unknown;
            }
        }
    }

    /// Forgets all sources if most have been idle since the last call. Their exposed series stay.
    pub fn forget_idle_sources(&mut self, db: &Db) {
        let (mut active, mut idle) = (0, 0);
        for route in self.routes.iter_mut().flatten() {
            *(if std::mem::take(&mut route.is_active) { &mut active } else { &mut idle }) += 1;
        }
        if idle > MIN_IDLE_SOURCES.max(active) {
            let ended = self.inbox.start_generation();
            db.reset_observer();
            // No token of the generation that has ended can follow the values that are waiting now.
            self.collect(db.clock().now());
            self.inbox.forget(ended);
            self.routes[ended] = Vec::new();
        }
    }

    #[cfg(test)]
    pub fn source_count(&self) -> usize {
        self.routes.iter().map(Vec::len).sum()
    }

    /// Writes a whole scrape.
    pub fn write(
        &mut self,
        page: &mut dyn PageWriter,
        figures: &Figures,
        now: Micros,
    ) -> io::Result<()> {
        self.registry.write(page, now)?;
        let (rules, families) = (self.mapping.rule_count(), self.registry.family_counts());
        own_metrics::write(page, figures, &self.counts, rules, families)?;
        page.finish()
    }
}

/// A value in Prometheus's unit. `None` if it would make a counter fall.
#[inline]
fn scaled(value: Value, factor: f64, unit: Unit) -> Option<Value> {
    Some(match value {
        Value::Timer(value) => Value::Timer(Scale::of_timer(unit, factor).apply(value)),
        Value::Counter(value) if value * factor < 0.0 => return None,
        Value::Counter(value) => Value::Counter(value * factor),
        Value::Gauge(value) => Value::Gauge(value * factor),
        Value::GaugeDelta(value) => Value::GaugeDelta(value * factor),
        Value::Member(_) => value,
    })
}
