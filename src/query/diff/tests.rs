//! Comparisons on a real store, of data whose change can be worked out by hand.

use std::fmt::Write;

use bytesize::ByteSize;
use serde_json::json;

use super::*;
use crate::base::{DAY, HOUR};
use crate::query::{Engine, Options, Output, QueryFault, Settings, pipeline};
use crate::testing::{Fixture, START};

const MINUTES: i64 = 10;
const RANGE: TimeRange = TimeRange { from: START + 2 * HOUR, to: START + 2 * HOUR + MINUTES * 60 };
const EVERYTHING: Request<'static> =
    Request { selector: "**", range: RANGE, baseline: None, limit: 20 };

/// A store with the lines that `lines` gives for each minute. Those of the baseline are numbered below zero.
fn store(lines: impl Fn(i64) -> Vec<String>) -> Fixture {
    let (fixture, mut text) = (Fixture::new(), String::new());
    fixture.advance_to(START + 3 * HOUR);
    for minute in -MINUTES..MINUTES {
        for line in lines(minute) {
            writeln!(text, "{line}|T{}", RANGE.from + minute * 60).unwrap();
        }
    }
    fixture.write(&text);
    fixture
}

/// The timings from 101 to 100 + `count`, times `factor`.
fn timings(name: &str, tags: &str, count: i64, factor: i64) -> Vec<String> {
    (1..=count).map(|value| format!("{name}:{}|ms|#{tags}", (100 + value) * factor)).collect()
}

fn try_compare(fixture: &Fixture, settings: &Settings, request: &Request<'_>) -> Result<Report> {
    Engine::new(fixture.db.clone(), settings).unwrap().run_here(|context| compare(context, request))
}

fn report(fixture: &Fixture, request: &Request<'_>) -> Report {
    try_compare(fixture, &Settings::default(), request).unwrap()
}

/// Each change as `name;key=value Kind`.
fn changes(fixture: &Fixture) -> Vec<String> {
    let show = |change: &Change| {
        let tag =
            change.tag.iter().zip(&change.value).map(|(key, value)| format!(";{key}={value}"));
        format!("{}{} {:?}", change.name, tag.collect::<String>(), change.kind)
    };
    report(fixture, &EVERYTHING).changes.iter().map(show).collect()
}

/// Three builds on three racks. `factor` takes the minute, the build and the rack.
fn fleet(factor: impl Fn(i64, i64, i64) -> i64) -> Fixture {
    store(|minute| {
        let series = |at: i64| {
            let (build, rack) = (at / 3, at % 3);
            timings(
                "api",
                &format!("build:{build},rack:{rack},env:prod"),
                10,
                factor(minute, build, rack),
            )
        };
        (0..9).flat_map(series).collect()
    })
}

#[test]
fn a_slow_build_is_reported_and_its_racks_are_not() {
    let fixture = fleet(|minute, build, _| if minute >= 0 && build == 1 { 2 } else { 1 });
    assert_eq!(changes(&fixture), ["api;build=1 Median"]);
    let Report { changes, series, candidates, message, .. } = report(&fixture, &EVERYTHING);
    assert_eq!((series, candidates, message), (9, 7, None));
    let before = json!({"count": 300, "p50": 105, "p99": 110, "mean": 105.5, "rate": 0.5});
    assert_eq!((json!(changes[0].before), &changes[0].after["p50"]), (before, &json!(210)));
    let histogram = json!(changes[0].histogram);
    let shares = |side: &str| {
        histogram[side].as_array().unwrap().iter().map(|share| share.as_f64().unwrap())
    };
    assert!((shares("before").take(16).sum::<f64>() - 1.0).abs() < 1e-3);
    assert!((shares("after").skip(16).sum::<f64>() - 1.0).abs() < 1e-3);
}

#[test]
fn the_whole_name_is_the_cause_only_if_no_part_is_spared() {
    assert_eq!(changes(&fleet(|minute, _, _| if minute >= 0 { 2 } else { 1 })), ["api Median"]);
    let two_racks = fleet(|minute, _, rack| if minute >= 0 && rack > 0 { 2 } else { 1 });
    assert_eq!(changes(&two_racks), ["api;rack=1 Median", "api;rack=2 Median"]);
    let first = report(&two_racks, &Request { limit: 1, ..EVERYTHING });
    assert_eq!((first.changes.len(), first.truncated), (1, true));
}

#[test]
fn it_says_so_when_nothing_changed() {
    let fixture = fleet(|_, build, rack| 1 + build + rack);
    let quiet = report(&fixture, &EVERYTHING);
    assert!(quiet.changes.is_empty() && quiet.message.unwrap().starts_with("nothing changed"));
    let misspelt = report(&fixture, &Request { selector: "apo", ..EVERYTHING });
    assert!(misspelt.warnings[0].contains("did you mean \"api\""), "{:?}", misspelt.warnings);
    assert_eq!(misspelt.message.unwrap(), "there is no data to compare");
}

#[test]
fn traffic_that_moves_to_a_slow_route_is_a_change_in_volume() {
    let fixture = store(|minute| {
        let calls = if minute >= 0 { 40 } else { 10 };
        let slow = (0..calls).map(|call| format!("api:{}|ms|#route:slow", 900 + call % 10));
        slow.chain(timings("api", "route:quick", 30, 1)).collect()
    });
    assert_eq!(changes(&fixture), ["api;route=slow Volume"]);
}

#[test]
fn a_slow_region_is_found_although_every_pod_was_replaced() {
    let fixture = store(|minute| {
        let pod = |at: i64| {
            let tags = format!("region:{},pod:{}-{at}", at % 3, minute >= 0);
            timings("api", &tags, 10, if minute >= 0 && at % 3 == 2 { 3 } else { 1 })
        };
        (0..12).flat_map(pod).collect()
    });
    assert_eq!(changes(&fixture)[0], "api;region=2 Median");
}

#[test]
fn a_new_build_comes_before_the_one_that_it_replaced() {
    let fixture = store(|minute| {
        let build = if minute >= 0 { "new" } else { "old" };
        (0..3)
            .flat_map(|rack| timings("api", &format!("build:{build},rack:{rack}"), 10, 1))
            .collect()
    });
    assert_eq!(changes(&fixture), ["api;build=new Appeared", "api;build=old Vanished"]);
}

#[test]
fn counters_gauges_and_sets_are_compared_too() {
    let fixture = store(|minute| {
        let (step, wobble) = (i64::from(minute >= 0), minute.rem_euclid(3));
        let mut lines = vec![
            format!("errors:{}|c|#code:500", 20 + 60 * step + wobble),
            format!("errors:{}|c|#code:404", 30 + wobble),
            format!("bytes:{}|c", 1_000_000 + 300_000 * (minute * minute % 7)),
            format!("depth:{}|g", 50 + 200 * step + wobble),
            format!("disk:{}|g", 500 + 20 * minute),
            "idle:0|c".to_owned(),
        ];
        lines.extend((0..20).map(|user| format!("users:{}|s", user + 20 * minute * step)));
        lines
    });
    assert_eq!(changes(&fixture), ["errors;code=500 Rate", "users Level", "depth Level"]);
}

#[test]
fn a_sampled_value_is_one_piece_of_evidence() {
    let lines = |minute: i64, rate: &str, copies: usize| match minute {
        -1 => vec![format!("api:100|ms{rate}"); copies],
        0 => vec![format!("api:200|ms{rate}"); copies],
        _ => Vec::new(),
    };
    assert!(changes(&store(|minute| lines(minute, "|@0.01", 2))).is_empty());
    assert_eq!(changes(&store(|minute| lines(minute, "", 200))), ["api Median"]);
}

#[test]
fn the_pipeline_of_a_change_reads_its_series_and_no_others() {
    let fixture = store(|minute| {
        let tags = ["k!<\":~a*\\;\",env:p\"", "k!<\":~ab,env:p\"", "k!<\":~a*\\;\",env:test"];
        let factor = |at: usize| if minute >= 0 && at != 1 { 2 } else { 1 };
        (0..3).flat_map(|at| timings("a{*}\"", tags[at], 10, factor(at))).collect()
    });
    let found = report(&fixture, &Request { selector: "a*;env=p\"", ..EVERYTHING });
    let options = Options { range: RANGE, ..Options::default() };
    let engine = Engine::new(fixture.db.clone(), &Settings::default()).unwrap();
    let answer =
        engine.run_here(|context| pipeline::evaluate(context, &found.changes[0].query, &options));
    let Output::Series(series) = answer.unwrap().output else { panic!("not series") };
    assert_eq!(series[0].points.iter().map(|point| point.count).sum::<f64>(), 100.0);
    assert_eq!(series[0].points[0].value, 210.0);
}

#[test]
fn the_baseline_may_be_any_time_earlier() {
    let fixture = fleet(|minute, _, _| if minute < -5 { 2 } else { 1 });
    let range = TimeRange { to: RANGE.from + 300, ..RANGE };
    let earlier = |baseline| report(&fixture, &Request { range, baseline, ..EVERYTHING });
    assert!(earlier(None).changes.is_empty());
    let found = earlier(Some(600));
    assert_eq!((found.before.from, found.changes[0].kind), (RANGE.from - 600, ChangeKind::Median));
    assert!(earlier(Some(60)).warnings[0].contains("overlaps"));
    assert!(earlier(Some(DAY)).warnings[0].contains("no data"));
    let forgotten = earlier(Some(30_000 * DAY));
    assert!(forgotten.changes.is_empty() && forgotten.warnings[0].contains("older than any data"));
}

#[test]
fn limits_and_bad_requests_are_errors() {
    let fixture = fleet(|_, _, _| 1);
    let fault = |settings, request| try_compare(&fixture, &settings, &request).unwrap_err().fault;
    let usual = Settings::default();
    assert_eq!(fault(Settings { max_series: 8, ..usual }, EVERYTHING), QueryFault::TooLarge);
    assert_eq!(
        fault(Settings { max_memory: ByteSize::kib(16), ..usual }, EVERYTHING),
        QueryFault::TooLarge
    );
    assert_eq!(fault(usual, Request { selector: "a{", ..EVERYTHING }), QueryFault::Invalid);
    let range = TimeRange { from: START + DAY, to: START + 2 * DAY };
    assert_eq!(fault(usual, Request { range, ..EVERYTHING }), QueryFault::Invalid);
}
