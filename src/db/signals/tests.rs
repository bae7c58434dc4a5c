use std::collections::BTreeMap;

use super::*;
use crate::base::Micros;
use crate::estimator::samples::normal;
use crate::model::{Aggregate, Event};

const START: i64 = 1_800_000_000;

/// Signals with a clock that moves a window at a time.
struct Rig {
    signals: Signals,
    now: i64,
    events: Vec<Event>,
}

impl Rig {
    fn new(rules: &[&str]) -> Self {
        let rules: Vec<SignalRule> =
            rules.iter().map(|rule| toml::from_str(rule).unwrap()).collect();
        Self { signals: Signals::new(&rules), now: START, events: Vec::new() }
    }

    /// Returns how many of the values would be stored.
    fn send(&mut self, name: &str, values: impl IntoIterator<Item = f64>, weight: f64) -> usize {
        let watch =
            self.signals.watch(SeriesKey::new(MetricType::Timer, name, [("env", "prod")]).as_ref());
        let now = Micros::from_seconds(self.now);
        values
            .into_iter()
            .filter(|&v| {
                watch.is_none_or(|watch| self.signals.observe(watch, Value::Timer(v), weight, now))
            })
            .count()
    }

    /// Returns each reported series' value, without the tag that all must have.
    fn end_window(&mut self) -> BTreeMap<String, f64> {
        let (window, mut batch) =
            (TimeRange { from: self.now, to: self.now + 10 }, Batch::default());
        self.now += 10;
        self.signals.report(window, &mut batch);
        self.events.append(&mut batch.events);
        let entry = |window: crate::model::BatchWindow<'_>| {
            let name = window.series.to_string().strip_suffix(";env=prod").unwrap().to_owned();
            match window.decode().unwrap().aggregate {
                Aggregate::Gauge(gauge) => (name, gauge.last),
                Aggregate::Counter(counter) => (name, counter.sum),
                other => panic!("{other:?}"),
            }
        };
        batch.windows().map(entry).collect()
    }

    fn window_of_latencies(&mut self, mean: f64) -> BTreeMap<String, f64> {
        let values = normal(400, self.now as u64).into_iter().map(|z| mean + 10.0 * z);
        assert_eq!(self.send("api", values, 2.0), 400);
        self.end_window()
    }
}

#[test]
fn smoothed_percentiles_move_gradually_to_a_new_level() {
    for kind in ["ewsa", "monotone-sa"] {
        let mut rig =
            Rig::new(&[&format!("series = 'api'\nkind = '{kind}'\npercentiles = [99.9, 50]")]);
        let medians: Vec<f64> = (0..200)
            .map(|n| rig.window_of_latencies(if n < 20 { 100.0 } else { 200.0 })["api.smooth.p50"])
            .collect();
        assert!(
            (medians[19] - 100.0).abs() < 2.0
                && medians[20] < 110.0
                && (medians[199] - 200.0).abs() < 2.0,
            "{kind}: {medians:?}"
        );
        let tail = rig.window_of_latencies(200.0)["api.smooth.p99_9"];
        assert!((tail - 230.9).abs() < 10.0, "{kind}: {tail}");
        assert_eq!(rig.end_window(), BTreeMap::new(), "a silent window reports nothing");
    }
}

#[test]
fn a_change_is_one_event_and_the_bins_are_learned_again() {
    let mut rig =
        Rig::new(&["series = 'api'\nkind = 'p2-extended'", "series = '*'\nkind = 'ewsa'"]);
    let windows: Vec<_> =
        (0..20).map(|n| rig.window_of_latencies(if n < 10 { 100.0 } else { 200.0 })).collect();
    let [event] = &rig.events[..] else { panic!("{:?}", rig.events) };
    assert_eq!((event.time, &*event.title), (START + 100, "api;env=prod changed"));
    assert_eq!(event.tags, ["signal:change", "series:api", "env:prod"]);
    assert!(event.text.starts_with("p50 ") && event.text.contains(", p95 11"), "{}", event.text);
    assert_eq!(windows.iter().map(|window| window["api.changes"]).sum::<f64>(), 1.0);

    for (window, mean) in [(&windows[9], 100.0), (&windows[19], 200.0)] {
        let counts = window.iter().filter(|entry| entry.0.starts_with("api.bin_count;bin="));
        assert_eq!(
            counts.map(|entry| entry.1).sum::<f64>(),
            800.0,
            "counts follow the sample rate"
        );
        assert!((mean - 35.0..mean).contains(&window["api.bin_upper;bin=01"]));
        assert!(window.contains_key("api.smooth.p50"));
    }
    assert!(!windows[11].contains_key("api.bin_count;bin=01"), "there are no bins while learning");
}

#[test]
fn ages_grow_until_their_sessions_end() {
    let mut rig = Rig::new(&["series = 'jobs'\nkind = 'rss'\npercentiles = [50, 100]"]);
    let start = |age: i64| ((START - age) * 1_000) as f64;
    assert_eq!(rig.send("jobs.start", [start(0), start(20), start(5_000) / 1e3], 1.0), 0);
    let figures = |open, p50, p100| {
        BTreeMap::from(
            [("jobs.open", open), ("jobs.age.p50", p50), ("jobs.age.p100", p100)]
                .map(|(k, v)| (k.to_owned(), v)),
        )
    };
    assert_eq!(rig.end_window(), figures(3.0, 30e3, 5_010e3));
    assert_eq!(rig.end_window(), figures(3.0, 40e3, 5_020e3));
    rig.send("jobs.end", [start(5_000)], 1.0);
    assert_eq!(rig.end_window(), figures(2.0, 30e3, 50e3));
    rig.send("jobs.end", [start(0), start(20)], 1.0);
    assert_eq!(rig.end_window(), BTreeMap::from([("jobs.open".to_owned(), 0.0)]));
    assert_eq!(rig.end_window(), BTreeMap::new());
}

#[test]
fn lines_that_open_or_close_nothing_are_counted_and_lost_ends_expire() {
    let mut rig = Rig::new(&["series = 'jobs'\nkind = 'rss'\nmax_age = '2h'"]);
    let now = START as f64 * 1e3;
    assert_eq!(
        rig.send("jobs.start", [now, now - 1e7, now + 1e7, 1e100, 250.0, -1.0], 1.0),
        2,
        "durations are stored"
    );
    rig.send("jobs.start", [now], 10.0);
    rig.send("jobs.end", [now - 60e3, 1e100], 1.0);
    let window = rig.end_window();
    assert_eq!((window["jobs.open"], window["jobs.ignored"]), (1.0, 8.0));
    let windows_open = std::iter::repeat_with(|| rig.end_window())
        .take_while(|window| window["jobs.open"] > 0.0)
        .count();
    assert!((719..=720 + 132).contains(&windows_open), "{windows_open}");
}

#[test]
fn a_rule_follows_only_so_many_series_until_some_fall_silent() {
    let mut rig = Rig::new(&["series = '*'\nkind = 'ewsa'\npercentiles = [50]\nmax_series = 1"]);
    assert_eq!(rig.send("a", [1.0], 1.0) + rig.send("b", [2.0], 1.0), 2);
    assert_eq!(rig.end_window(), BTreeMap::from([("a.smooth.p50".to_owned(), 1.0)]));
    rig.now += FORGET_AFTER;
    rig.end_window();
    rig.send("b", [2.0], 1.0);
    assert_eq!(rig.end_window(), BTreeMap::from([("b.smooth.p50".to_owned(), 2.0)]));
    assert_eq!(rig.signals.slots.len(), 1);
}

#[test]
fn bad_rules_are_refused_with_the_reason() {
    for (settings, reason) in [
        ("kind = 'gk'", "expected one of `ewsa`, `monotone-sa`, `p2-extended`, `rss`"),
        ("kind = 'ewsa'\nweight = nan", "weight must be"),
        ("kind = 'rss'\nweight = 0.1", "weight is a setting of ewsa"),
        ("kind = 'ewsa'\npercentiles = [100]", "under 100"),
        ("kind = 'ewsa'\npercentiles = []", "from 1 to 16"),
        ("kind = 'rss'\nmax_age = '1s'", "max_age must be"),
        ("kind = 'p2-extended'\nfalse_alarms = 0", "false_alarms must be"),
    ] {
        let problem = toml::from_str::<SignalRule>(&format!("series = 'a'\n{settings}"))
            .unwrap_err()
            .to_string();
        assert!(problem.contains(reason), "{problem}");
    }
}
