//! A made-up shop: three regions with their own daily rhythm, a few deploys, and one that goes wrong.

use std::f64::consts::TAU;

use rand::{RngExt, SeedableRng};

use crate::base::{HOUR, Seconds, TimeRange};
use crate::cli::load::{Random, log_normal};
use crate::model::{Event, MetricType, SeriesKey};

/// When the bad deploy was live, relative to the time at which the demo was loaded.
const INCIDENT: TimeRange = TimeRange { from: -3 * HOUR, to: -3 * HOUR + 35 * 60 };
const DEPLOYS: [(Seconds, &str, &str); 5] = [
    (-20 * HOUR, "Deploy login v41", "login"),
    (-9 * HOUR, "Deploy search v87", "search"),
    (INCIDENT.from, "Deploy checkout v112 to eu", "checkout"),
    (INCIDENT.to, "Roll checkout back to v111", "checkout"),
    (-HOUR / 2, "Deploy checkout v113", "checkout"),
];
/// Each region with its fraction of the traffic, its busiest hour in UTC and how much slower it is.
const REGIONS: [(&str, f64, f64, f64); 3] =
    [("us", 1.0, 19.0, 1.0), ("eu", 0.7, 13.0, 1.15), ("ap", 0.4, 5.0, 1.5)];
/// Each route with its calls a second at the peak, its median and its fraction of slow calls.
const ROUTES: [(&str, f64, f64, f64); 3] =
    [("login", 2.5, 35.0, 0.015), ("search", 5.0, 80.0, 0.04), ("checkout", 2.0, 140.0, 0.02)];
/// How much slower the second mode is: a cache miss, or a retry.
const SLOW_MODE: f64 = 7.0;
const USERS: f64 = 5000.0;

/// What one series was sent. A set's members are numbers too.
pub struct Sent {
    pub series: SeriesKey,
    pub values: Vec<f64>,
}

pub struct Shop {
    random: Random,
    loaded_at: Seconds,
}

impl Shop {
    pub fn new(seed: u64, loaded_at: Seconds) -> Self {
        Self { random: Random::seed_from_u64(seed), loaded_at }
    }

    pub fn deploys(&self) -> impl Iterator<Item = Event> {
        DEPLOYS.into_iter().map(|(offset, title, service)| Event {
            time: self.loaded_at + offset,
            title: title.to_owned(),
            text: String::new(),
            tags: vec!["deploy".to_owned(), format!("service:{service}")],
        })
    }

    /// What the shop sends in `seconds` from `time`: always the same series, in the same order.
    pub fn traffic(&mut self, time: Seconds, seconds: f64) -> Vec<Sent> {
        let trouble = trouble(time - self.loaded_at);
        let (mut sent, mut requests, mut failing) = (Vec::new(), 0.0, 0.0);
        for (region, fraction, peak, distance) in REGIONS {
            let load = 0.6 + 0.4 * (TAU * (time as f64 / HOUR as f64 - peak) / 24.0).cos();
            for (route, rate, median, slow_fraction) in ROUTES {
                let trouble = if (route, region) == ("checkout", "eu") { trouble } else { 0.0 };
                let median = median * distance * (0.85 + 0.3 * load) * (1.0 + trouble);
                let values = self.latencies(
                    rate * fraction * load * seconds,
                    median,
                    slow_fraction + 0.3 * trouble,
                );
                requests += values.len() as f64;
                failing += values.len() as f64 * (0.004 + 0.4 * trouble);
                let name = format!("api.{route}.time");
                sent.push(Sent {
                    series: SeriesKey::new(MetricType::Timer, &name, [("region", region)]),
                    values,
                });
            }
        }
        let queries = self.latencies(requests / 2.0, 4.0 * (1.0 + trouble), 0.01 + 0.15 * trouble);
        let depth = log_normal(&mut self.random, 2.0 + requests / seconds + 300.0 * trouble, 0.15);
        let users = (0..self.about(requests / 4.0))
            .map(|_| (self.random.random::<f64>().powi(2) * USERS).floor())
            .collect();
        let others = [
            (MetricType::Timer, "db.query.time", queries),
            (MetricType::Counter, "api.requests", vec![requests]),
            (MetricType::Counter, "api.errors", vec![self.about(failing) as f64]),
            (MetricType::Gauge, "queue.depth", vec![depth.round()]),
            (MetricType::Set, "users.active", users),
        ];
        sent.extend(
            others.map(|(kind, name, values)| Sent {
                series: SeriesKey::new(kind, name, []),
                values,
            }),
        );
        sent
    }

    fn latencies(&mut self, calls: f64, median: f64, slow_fraction: f64) -> Vec<f64> {
        let count = self.about(calls);
        let latency = |_| {
            let mode = if self.random.random_bool(slow_fraction) { SLOW_MODE } else { 1.0 };
            log_normal(&mut self.random, median * mode, 0.4)
        };
        (0..count).map(latency).collect()
    }

    /// A whole number near `expected`.
    fn about(&mut self, expected: f64) -> usize {
        (expected * self.random.random_range(0.8..1.2) + self.random.random::<f64>()) as usize
    }
}

/// How bad the incident is, from 0 to 1: it builds up over ten minutes, and clears in five after the rollback.
fn trouble(offset: Seconds) -> f64 {
    let rising = (offset - INCIDENT.from) as f64 / 600.0;
    let falling = 1.0 - (offset - INCIDENT.to) as f64 / 300.0;
    rising.min(falling).clamp(0.0, 1.0)
}
