//! What a real Prometheus cannot be asked: sketches, tiers, the open window and limits. `tests/prometheus` has the rest.

use serde_json::{Value, json};

use super::{Listing, Promql, Steps};
use crate::base::{DAY, HOUR, Millis};
use crate::format::prometheus::Mapping;
use crate::query::{Engine, QueryContext, QueryFault, Result, Settings};
use crate::testing::{Fixture, START};

struct Stage {
    fixture: Fixture,
    mapping: Mapping,
    settings: Settings,
}

/// A time in seconds from `START`.
fn at(seconds: i64) -> Millis {
    Millis((START + seconds) * 1000)
}

impl Stage {
    /// Has the `lines` of each of the first `windows` windows, and a clock at the end of the last.
    fn new(mapping: &str, windows: i64, lines: impl Fn(i64) -> String) -> Self {
        let (fixture, mut all) = (Fixture::new(), String::new());
        fixture.clock.set(START + windows * 10);
        for window in 0..windows {
            all.extend(
                lines(window).lines().map(|line| format!("{line}|T{}\n", START + window * 10)),
            );
        }
        fixture.write(&all);
        let mapping = Mapping::parse(&format!("mappings: [{mapping}]")).unwrap();
        Self { fixture, mapping, settings: Settings::default() }
    }

    fn run<T>(&self, work: impl FnOnce(&Promql<'_>) -> Result<T>) -> Result<T> {
        let engine = Engine::new(self.fixture.db.clone(), &self.settings).unwrap();
        engine.run_here(|context: &QueryContext<'_>| work(&Promql::new(context, &self.mapping)))
    }

    /// The result, the warnings and the infos.
    fn ask(&self, text: &str, steps: Steps) -> Result<(Value, Vec<String>, Vec<String>)> {
        self.run(|promql| {
            let answer = promql.evaluate(&promql.parse(text)?, steps, None)?;
            Ok((json!(answer)["result"].take(), promql.warnings(), promql.infos()))
        })
    }

    /// The value of each series at one time.
    #[track_caller]
    fn values(&self, text: &str, seconds: i64) -> Vec<f64> {
        let (result, ..) = self.ask(text, Steps::instant(at(seconds))).unwrap();
        result.as_array().unwrap().iter().map(|series| number(&series["value"][1])).collect()
    }
}

fn number(text: &Value) -> f64 {
    text.as_str().unwrap().parse().unwrap()
}

/// Milliseconds with a long tail, far beyond the exporter's last bucket of 10 seconds.
fn timings(window: i64, host: i64) -> Vec<i64> {
    let spread = |index: i64| ((window * 50 + index) * 7919 + host * 104_729) % 1000;
    (0..50).map(|index| spread(index).pow(3) / 20_000 + window).collect()
}

fn stage_of_timings() -> Stage {
    Stage::new("", 60, |window| {
        let line = |host| {
            let values: Vec<_> = timings(window, host).iter().map(i64::to_string).collect();
            format!("api.login:{}|ms|#host:h{host},region:eu\n", values.join(":"))
        };
        (0..6).map(line).collect()
    })
}

#[test]
fn every_spelling_of_a_quantile_is_within_the_sketchs_error_of_the_truth() {
    let stage = stage_of_timings();
    let spellings = [
        "sum by (le) (rate(api_login_bucket[2m]))",
        "sum(rate(api_login[2m]))",
        "sum without (host) (increase(api_login_bucket{le=~\".+\"}[2m]))",
        "avg by (le) (rate(api_login_bucket[2m])) * 60",
        "sum by (le) (sum by (le, host) (rate(api_login_bucket[2m])))",
        "sum(rate(api_login_bucket{host=\"h0\"}[2m])) by (le) + sum(rate(api_login_bucket{host!=\"h0\"}[2m])) by (le)",
        "sum by (le) (label_replace(rate(api_login_bucket[2m]), \"a\", \"b\", \"\", \"\") * on () group_left vector(2))",
        "sum by (le) (sum_over_time(increase(api_login_bucket[10s])[2m:10s]))",
    ];
    let steps = Steps::range(at(120), at(600), Millis(80_000)).unwrap();
    for (spelling, q) in spellings.into_iter().zip([0.99, 0.5, 0.999].into_iter().cycle()) {
        let (result, warnings, infos) =
            stage.ask(&format!("histogram_quantile({q}, {spelling})"), steps).unwrap();
        assert_eq!(
            (result.as_array().unwrap().len(), warnings, infos),
            (1, vec![], vec![]),
            "{spelling}"
        );
        assert_eq!(result[0]["values"].as_array().unwrap().len(), 7);
        for point in result[0]["values"].as_array().unwrap() {
            let end = (point[0].as_i64().unwrap() - START) / 10;
            let all: Vec<_> = (end - 12..end)
                .flat_map(|window| (0..6).flat_map(move |host| timings(window, host)))
                .collect();
            let answer = (number(&point[1]) * 1000.0).round() as i64;
            let rank = all.iter().filter(|&&it| it <= answer).count() as f64 / all.len() as f64;
            assert!(
                all.contains(&answer) && (rank - q).abs() < 0.015,
                "{spelling}: rank {rank} for {q}"
            );
        }
    }
}

#[test]
fn a_timer_answers_for_any_bound_and_any_quantile() {
    let stage = Stage::new("", 3, |_| "a.b:0:100:250:251:40000|ms\nsize:1000:3000|ms".into());
    let cases: [(&str, &[f64]); 17] = [
        ("a_b_bucket{le=\"0.25\"}", &[9.0]),
        ("a_b_bucket{le=\"0.2505\"}", &[9.0]),
        ("increase(a_b_bucket{le=~\"(0\\\\.251|39|\\\\+Inf)\"}[10s])", &[4.0, 4.0, 5.0]),
        ("a_b_bucket{le=\"1.0\"}", &[12.0]),
        ("count(a_b_bucket{le!=\"1.0\"})", &[11.0]),
        ("a_b_bucket{le=\"soon\"}", &[]),
        ("a_b", &[0.25, 40.0, 40.0]),
        ("a_b{quantile=\"0.35\"}", &[0.1]),
        ("a_b{quantile=\"1.5\"}", &[]),
        ("histogram_quantile(0.7, a_b)", &[0.251]),
        ("histogram_quantile(1, a_b_bucket)", &[40.0]),
        ("histogram_quantile(0.9, a_b - a_b offset 10s)", &[40.0]),
        ("round(histogram_fraction(0, 0.25, rate(a_b_bucket[20s])), 0.001)", &[0.6]),
        ("histogram_fraction(0.1, Inf, increase(a_b[20s]))", &[0.6]),
        ("size_sum", &[12.0]),
        ("histogram_stdvar(increase(size[20s]))", &[1.0]),
        ("histogram_count(rate(a_b_bucket[20s]))", &[]),
    ];
    for (query, expected) in cases {
        assert_eq!(stage.values(query, 30), expected, "{query}");
    }
}

#[test]
fn series_that_map_alike_merge_each_at_its_own_scale() {
    let rules = "{match: db.read, name: db_seconds}, {match: db.write, name: db_seconds, scale: 2}, {match: 'cold.*', name: cold, scale: -2}";
    let stage = Stage::new(rules, 1, |_| {
        "db.read:1000:3000|ms\ndb.write:1000:2000|ms\ncold.a:1000:2000:3000:4000|ms".into()
    });
    assert_eq!(stage.values("db_seconds_sum", 10), [10.0]);
    assert_eq!(stage.values("db_seconds{quantile=~\"0.25|0.5|0.75|1\"}", 10), [1.0, 2.0, 3.0, 4.0]);
    assert_eq!(stage.values("db_seconds_bucket{le=\"3\"}", 10), [3.0]);
    assert_eq!(stage.values("histogram_stdvar(db_seconds)", 10), [1.25]);
    assert_eq!(stage.values("cold{quantile=\"0.25\"}", 10), [-8.0]);
    assert_eq!(stage.values("cold_bucket{le=\"-4\"}", 10), [3.0]);
    // A negative bucket holds its lower edge.
    let (result, ..) = stage.ask("increase(cold[10s])", Steps::instant(at(10))).unwrap();
    let lowest = &result[0]["histogram"][1]["buckets"][0];
    assert_eq!([&lowest[0], &lowest[1], &lowest[3]], [&json!(1), &json!("-8"), &json!("1")]);
}

#[test]
fn only_milliseconds_become_seconds() {
    let stage = Stage::new("", 1, |_| "a:250|ms\nb:250|h\nc:250|d".into());
    assert_eq!(stage.values("{__name__=~\"._sum\"}", 10), [0.25, 250.0, 250.0]);
}

#[test]
fn a_native_histogram_has_prometheuss_buckets() {
    let rule = "{match: a, name: a, observer_type: histogram, histogram_options: {native_histogram_bucket_factor: 2}}";
    let stage = Stage::new(rule, 2, |window| ["a:0:1500:2000:2500|ms", ""][window as usize].into());
    let steps = Steps::range(at(10), at(20), Millis(10_000)).unwrap();
    let buckets = json!([[3, "0", "0", "1"], [0, "1", "2", "2"], [0, "2", "4", "1"]]);
    let histograms = json!([
        [START + 10, { "count": "4", "sum": "6", "buckets": buckets }],
        [START + 20, { "count": "0", "sum": "0" }],
    ]);
    let (result, ..) = stage.ask("sum by (le) (increase(a[10s]))", steps).unwrap();
    assert_eq!(result, json!([{ "metric": {}, "histograms": histograms }]));
    assert!(stage.values("histogram_quantile(0.5, rate(a[10s]))", 20)[0].is_nan());
}

#[test]
fn the_open_window_counts_in_a_value_and_not_in_a_rate() {
    let stage = Stage::new("", 6, |_| "hits:20|c\ndepth:1|g".into());
    stage.fixture.clock.set(START + 62);
    stage.fixture.receive("hits:1|c\ndepth:7|g");
    assert_eq!(stage.values("hits + depth", 60), [121.0]);
    assert_eq!(stage.values("{__name__=~\"hits|depth\"}", 62), [7.0, 121.0]);
    for seconds in [60, 62, 75] {
        assert_eq!(stage.values("rate(hits[45s])", seconds), [2.0]);
    }
    assert_eq!(stage.values("depth", 400), [0.0; 0]);
}

#[test]
fn a_quiet_series_stays_until_its_ttl() {
    let rules = "{match: 'short.*', name: 'short_$1', ttl: 2m}";
    let lines = "hits:5|c\ndepth:3|g\nshort.hits:5|c\nshort.depth:3|g";
    let stage = Stage::new(rules, 1, |_| lines.into());
    stage.fixture.advance_to(START + 40 * DAY);
    assert_eq!(stage.values("hits + depth + rate(hits[5m])", 40 * DAY), [8.0]);
    assert_eq!(stage.values("{__name__=~\"short.*\"}", 40 * DAY), [0.0; 0]);

    let stage =
        Stage::new(rules, 30, |window| if window == 0 { lines.into() } else { String::new() });
    assert_eq!(stage.values("short_hits + short_depth + rate(short_hits[1m])", 125), [8.0]);
    assert_eq!(stage.values("short_hits or short_depth or count(short_depth)", 130), [0.0; 0]);
    assert_eq!(stage.values("rate(short_hits[1m])", 190), [0.0; 0]);
    let names = |start| {
        let listing =
            Listing { selectors: Vec::new(), start: Some(at(start)), end: None, limit: None };
        stage.run(|promql| promql.label_values("__name__", &listing)).unwrap()
    };
    assert_eq!(names(100), ["depth", "hits", "short_depth", "short_hits"]);
    assert_eq!(names(200), ["depth", "hits"]);
}

#[test]
fn coarse_windows_widen_a_range_and_say_so() {
    let stage = Stage::new("", 720, |_| "hits:30|c".into());
    for age in [DAY / 2, 3 * DAY, 10 * DAY, 40 * DAY] {
        stage.fixture.advance_to(START + age);
        let (result, _, infos) =
            stage.ask("increase(hits[5m])", Steps::instant(at(HOUR + 1000))).unwrap();
        assert_eq!(
            (number(&result[0]["value"][1]), infos.len()),
            (900.0, usize::from(age > 7 * DAY))
        );
        assert_eq!(stage.values("rate(hits[75s])", HOUR + 1234), [3.0]);
        assert_eq!(stage.values("increase(hits[1y])", age), [21_600.0]);
        assert_eq!(stage.values("max_over_time(hits[5m])", 2 * HOUR), [21_600.0]);
        let steps = Steps::range(at(HOUR), at(age), Millis(HOUR * 1000)).unwrap();
        let (result, ..) = stage.ask("increase(hits[1h])", steps).unwrap();
        let points = result[0]["values"].as_array().unwrap();
        assert_eq!(points.iter().map(|point| number(&point[1])).sum::<f64>(), 21_600.0);
    }
}

#[test]
fn a_sum_that_the_store_takes_equals_the_sum_of_its_series() {
    let stage = Stage::new("", 40, |window| {
        let sends = (0..300).filter(|host| (host + window) % 7 > 1 && window >= host % 20);
        sends
            .map(|host| {
                format!("hits:{}|c|#host:{host},odd:{}\n", host * window % 13, host % 20 / 19)
            })
            .collect()
    });
    for (inner, step) in
        [("increase(hits[75s])", 30), ("increase(hits[10s])", 10), ("hits offset 15s", 120)]
    {
        let steps = Steps::range(at(-20), at(400), Millis(step * 1000)).unwrap();
        let sum_of = |inner: &str| stage.ask(&format!("sum by (odd) ({inner})"), steps).unwrap().0;
        assert_eq!(sum_of(inner).as_array().unwrap().len(), 2);
        assert_eq!(sum_of(inner), sum_of(&format!("{inner} + 0")), "{inner}");
    }
}

#[test]
fn a_huge_increment_does_not_swallow_later_ones() {
    let stage = Stage::new("", 3, |window| ["a:1e30|c", "a:0.1|c", ""][window as usize].into());
    let steps = Steps::range(at(10), at(30), Millis(10_000)).unwrap();
    let points = json!([[START + 10, "1e+30"], [START + 20, "0.1"], [START + 30, "0"]]);
    assert_eq!(stage.ask("increase(a[10s])", steps).unwrap().0[0]["values"], points);
}

#[test]
fn mistakes_get_warnings() {
    let stage = Stage::new("", 1, |_| "api.login:5|ms|#region:eu\nboth:1|c\nboth:2|g".into());
    let cases = [
        ("api_logn_count", "did you mean \"api_login_count\"?"),
        ("{\"api.login\"}", "did you mean \"api_login\"?"),
        ("api_login_sum{region=\"us\"}", "none of that name has such labels"),
        ("both", "names both a counter and a gauge, and the gauge was left out"),
        ("histogram_quantile(99, rate(api_login[1m]))", "from 0 to 1"),
        ("histogram_quantile(0.5, api_login_count)", "no number as its le"),
        ("absent(missing) + (missing or vector(0))", ""),
    ];
    for (query, expected) in cases {
        let warnings = stage.ask(query, Steps::instant(at(10))).unwrap().1.concat();
        assert!(
            warnings.contains(expected) && warnings.is_empty() == expected.is_empty(),
            "{query}: {warnings}"
        );
    }
}

#[test]
fn what_is_unsupported_or_too_large_is_an_error_that_names_it() {
    let mut stage = Stage::new("", 3, |_| "a:1|c|#k:1\na:1|c|#k:2\na:1|c|#k:3".into());
    let nested = |outer: &str, levels: usize| {
        format!("{}a{}", "label_join(".repeat(levels), outer.repeat(levels))
    };
    let cases = [
        ("mad_over_time(a[1m])".to_owned(), QueryFault::Invalid, "mad_over_time"),
        ("holt_winters(a[1m], 0.5, 0.5)".into(), QueryFault::Invalid, "holt_winters"),
        ("rate(a[1m] anchored)".into(), QueryFault::Invalid, "modifier anchored"),
        ("a + fill(0) a".into(), QueryFault::Invalid, "fill"),
        ("a{k=\"1\" or k=\"2\"}".into(), QueryFault::Invalid, "`or` in a selector"),
        ("ln(0)".into(), QueryFault::Invalid, "expected an instant vector"),
        ("a offset -Inf".into(), QueryFault::Invalid, "out of range"),
        ("a[1e+30]".into(), QueryFault::Invalid, "out of range"),
        ("a[1h4294967296s]".into(), QueryFault::Invalid, "out of range"),
        ("a[1y:1ms]".into(), QueryFault::TooLarge, "samples"),
        (format!("{}a{}", "(".repeat(65), ")".repeat(65)), QueryFault::TooLarge, "parentheses"),
        (format!("{}a", "-".repeat(100_000)), QueryFault::TooLarge, "operators"),
        (
            format!("{}a{}{}", "sum(".repeat(64), "+a".repeat(256), ")".repeat(64)),
            QueryFault::TooLarge,
            "inside",
        ),
        (format!("a{}", " OR a".repeat(257)), QueryFault::TooLarge, "operators"),
        (format!("a{{{}}}", "k=~\"a\",".repeat(65)), QueryFault::TooLarge, "regular expressions"),
        (format!("a{}", " ".repeat(200_000)), QueryFault::TooLarge, "bytes"),
        (nested(", \"k\", \"\", \"k\", \"k\")", 40), QueryFault::TooLarge, "label"),
    ];
    for (query, fault, expected) in cases {
        let error = stage.ask(&query, Steps::instant(at(30))).unwrap_err();
        assert!(
            error.fault == fault && error.to_string().contains(expected),
            "{expected}: {error}"
        );
    }
    let deepest = format!("{}a{}{}", "abs(".repeat(64), " + 1".repeat(63), ")".repeat(64));
    assert_eq!(stage.values(&deepest, 30), [66.0; 3]);
    let calls = "histogram_quantile(1, ".repeat(64);
    let hungriest = format!("{calls}a{}{}", " + a".repeat(63), ")".repeat(64));
    assert_eq!(stage.values(&hungriest, 30), [0.0; 0]);

    let usual = Settings::default();
    let limits = [
        (Settings { max_series: 2, ..usual }, "query.max_series"),
        (Settings { max_points: 1000, ..usual }, "query.max_points"),
        (Settings { max_memory: bytesize::ByteSize::kib(100), ..usual }, "query.max_memory"),
    ];
    for (settings, name) in limits {
        stage.settings = settings;
        let error = stage.ask("a", Steps::range(at(20), at(30), Millis(1)).unwrap()).unwrap_err();
        assert!(error.to_string().contains(name), "{error}");
    }
}
