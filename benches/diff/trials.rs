//! Made-up fleets with one planted cause or none, and what `diff` says of each.
//!
//! A fleet has 4 regions, 5 builds and 8 racks, and about half of their 160 combinations. Each of those has a timer and
//! a counter of errors. Traffic is uneven by tag and by series, and so is speed. Every minute the whole fleet's traffic
//! and speed wobble together, and each series drifts a little from one range to the next.

use std::f64::consts::TAU;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use sketchd::SketchSpec;
use sketchd::internals::db::{self, Db};
use sketchd::internals::model::{
    Aggregate, Batch, Clock, Counter, MetricType, SeriesKey, TimeRange, Timer, Window,
};
use sketchd::internals::query::{self, Engine, diff};
use sketchd::internals::store::{self, Store};

const START: i64 = 1_767_571_200;
/// The length of each range.
const MINUTES: i64 = 20;
const CALLS_PER_MINUTE: f64 = 1000.0;
const ERRORS_PER_CALL: f64 = 0.2;
const TAGS: [(&str, usize); 3] = [("region", 4), ("build", 5), ("rack", 8)];
/// Standard deviations of logarithms.
const TRAFFIC_WOBBLE: f64 = 0.1;
const SPEED_WOBBLE: f64 = 0.02;
const TRAFFIC_DRIFT: f64 = 0.03;
const SPEED_DRIFT: f64 = 0.01;

/// What happens in the second range, to the series of one tag value unless it says otherwise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Nothing,
    /// Every timing is this many times as long.
    Median(f64),
    /// The same, for all series.
    WholeName(f64),
    /// This share of the timings is eight times as long.
    Tail(f64),
    /// There are this many times as many timings.
    Volume(f64),
    /// There are this many times as many errors.
    Rate(f64),
    Appeared,
    Vanished,
}

struct Random(Xoshiro256PlusPlus);

impl Random {
    /// A log-normal value with a median of 1.
    fn factor(&mut self, sigma: f64) -> f64 {
        let radius = (-2.0 * (1.0 - self.0.random::<f64>()).ln()).sqrt();
        (sigma * radius * (TAU * self.0.random::<f64>()).cos()).exp()
    }

    /// A Poisson count: how many exponential waits fit in `mean`.
    fn count(&mut self, mean: f64) -> usize {
        let (mut count, mut waited) = (0, 0.0);
        loop {
            waited -= (1.0 - self.0.random::<f64>()).ln();
            if waited >= mean {
                return count;
            }
            count += 1;
        }
    }
}

struct Member {
    values: [usize; 3],
    traffic: f64,
    median: f64,
}

fn fleet(random: &mut Random) -> Vec<Member> {
    let speeds = TAGS.map(|(_, count)| (0..count).map(|_| random.factor(0.3)).collect::<Vec<_>>());
    let mut members = Vec::new();
    for index in 0..TAGS.iter().map(|tag| tag.1).product() {
        let values = [index % 4, index / 4 % 5, index / 20];
        // Each build runs mostly on racks of its own, which makes those racks its echoes.
        if random.0.random_bool(if values[2] % 5 == values[1] { 0.95 } else { 0.4 }) {
            let popularity: f64 =
                values.iter().map(|&value| (1.0 + value as f64).powf(-0.5)).product();
            let median = 100.0 * (0..3).map(|tag| speeds[tag][values[tag]]).product::<f64>();
            members.push(Member { values, traffic: popularity * random.factor(0.8), median });
        }
    }
    let total: f64 = members.iter().map(|member| member.traffic).sum();
    for member in &mut members {
        member.traffic *= CALLS_PER_MINUTE / total;
    }
    members
}

/// Both ranges of a fleet in which `cause` befalls the series whose tag number `tag` has `value`.
fn windows(random: &mut Random, cause: Cause, (tag, value): (usize, usize)) -> Batch {
    let (members, mut batch) = (fleet(random), Batch::default());
    let wobbles: Vec<_> = (0..2 * MINUTES)
        .map(|_| [TRAFFIC_WOBBLE, SPEED_WOBBLE].map(|it| random.factor(it)))
        .collect();
    for member in members {
        let texts = member.values.map(|value| value.to_string());
        let key = |kind, name| {
            SeriesKey::new(kind, name, TAGS.iter().zip(&texts).map(|(tag, text)| (tag.0, &**text)))
        };
        let keys = [key(MetricType::Timer, "time"), key(MetricType::Counter, "errors")];
        let drift = [TRAFFIC_DRIFT, SPEED_DRIFT].map(|sigma| random.factor(sigma));
        let is_hit = member.values[tag] == value;
        for (minute, wobble) in (0..).zip(&wobbles) {
            let is_late = minute >= MINUTES;
            let [traffic, speed] =
                [0, 1].map(|at| wobble[at] * if is_late { drift[at] } else { 1.0 });
            let (mut calls, mut median, mut slow_share) =
                (member.traffic * traffic, member.median * speed, 0.0);
            let mut errors = calls * ERRORS_PER_CALL;
            match (cause, is_hit, is_late) {
                (Cause::Median(factor), true, true) | (Cause::WholeName(factor), _, true) => {
                    median *= factor
                }
                (Cause::Tail(share), true, true) => slow_share = share,
                (Cause::Volume(factor), true, true) => calls *= factor,
                (Cause::Rate(factor), true, true) => errors *= factor,
                (Cause::Appeared, true, false) | (Cause::Vanished, true, true) => calls = 0.0,
                _ => {}
            }
            let (calls, errors) = (random.count(calls), random.count(errors));
            let mut timer = Timer::new(SketchSpec::default(), random.0.random());
            let timing = |_| {
                median
                    * random.factor(0.5)
                    * if random.0.random_bool(slow_share) { 8.0 } else { 1.0 }
            };
            timer.extend(&(0..calls).map(timing).collect::<Vec<_>>(), 1.0);
            let counter = Counter { count: 1.0, sum: errors as f64 };
            let aggregates =
                [(calls, Aggregate::Timer(timer)), (errors, Aggregate::Counter(counter))];
            for (key, (count, aggregate)) in keys.iter().zip(aggregates) {
                let start = START + minute * 60;
                assert!(
                    count == 0
                        || batch.push(key.as_ref(), &Window { start, end: start + 60, aggregate })
                );
            }
        }
    }
    batch.finish();
    batch
}

/// Stores one fleet, and compares its two ranges.
fn ask(batch: &Batch) -> diff::Report {
    let (directory, now) = (tempfile::tempdir().unwrap(), START + 2 * MINUTES * 60);
    let retention = "1m:1d".parse().unwrap();
    let settings = store::Settings {
        data_dir: directory.path().into(),
        retention,
        ..store::Settings::default()
    };
    let store = Store::open(&settings, now).unwrap();
    store.write(&[(1, batch)]).unwrap();
    let db = Db::start(
        &db::Settings::default(),
        &settings.retention,
        store.into(),
        None,
        Clock::manual(now),
    );
    let engine = Engine::new(db.unwrap(), &query::Settings::default()).unwrap();
    let range = TimeRange { from: now - MINUTES * 60, to: now };
    let request = diff::Request { selector: "**", range, baseline: None, limit: 20 };
    engine.run_here(|context| diff::compare(context, &request)).unwrap()
}

/// Whether the planted cause comes first, or with [`Cause::Nothing`], whether nothing is reported.
pub fn is_answered_rightly(cause: Cause, seed: u64) -> bool {
    let mut random = Random(Xoshiro256PlusPlus::seed_from_u64(seed));
    let tag = random.0.random_range(0..TAGS.len());
    let value = random.0.random_range(0..TAGS[tag].1);
    let report = ask(&windows(&mut random, cause, (tag, value)));
    let first =
        report.changes.first().map(|it| (&*it.name, it.tag.as_deref().zip(it.value.as_deref())));
    let value = value.to_string();
    let planted = Some((TAGS[tag].0, &*value));
    first
        == match cause {
            Cause::Nothing => None,
            Cause::WholeName(_) => Some(("time", None)),
            Cause::Rate(_) => Some(("errors", planted)),
            _ => Some(("time", planted)),
        }
}
