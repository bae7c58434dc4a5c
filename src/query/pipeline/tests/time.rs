//! Rates, shifts, grids and calendars: what depends on where a range or bucket ends.

use super::*;
use crate::base::{DAY, TimeRange};

const NOW: i64 = 3 * 3600;

/// Ten events in each of these seconds.
pub fn steady(seconds: std::ops::Range<i64>) -> String {
    seconds.map(|second| format!("c:10|c@T{second} ")).collect()
}

/// A range counted from the start, and a step.
pub fn within(from: i64, to: Option<i64>, step: Option<&str>) -> Options {
    let range = TimeRange { from: START + from, to: to.map_or(TimeRange::ALL.to, |to| START + to) };
    Options { range, step: step.map(|text| parse_length(text).unwrap()), ..Options::default() }
}

#[track_caller]
pub fn values(bench: &Bench, query: &str, options: &Options) -> Vec<f64> {
    bench.series_with(query, options)[0].points.iter().map(|point| point.value).collect()
}

#[test]
fn a_steady_rate_is_the_same_at_the_edges_of_the_range() {
    let bench = Bench::with(&steady(0..600));
    for (from, to) in [(50, 200), (45, 193)] {
        let options = within(from, Some(to), Some("1m"));
        for query in ["rate('c')", "rate(group('minutes', 'c'))", "rate(combine('c', 'none'))"] {
            assert_eq!(values(&bench, query, &options), [10.0; 4], "{query} {from}");
        }
        assert_eq!(values(&bench, "rate(coalesce('c'))", &options), [10.0]);
        assert!(bench.series_with("above(rate('c'), 10)", &options).is_empty());
        let later = within(from + 3600, Some(to + 3600), Some("1m"));
        assert_eq!(values(&bench, "rate(shift('1h', 'c'))", &later), [10.0; 4]);
    }
}

#[test]
fn the_newest_rate_counts_no_second_of_the_future() {
    let bench = Bench::with("");
    bench.fixture.clock.set(START + NOW + 23);
    bench.write(&steady(NOW - 60..NOW + 23));
    for to in [None, Some(NOW + 23), Some(NOW + 3600)] {
        assert_eq!(values(&bench, "rate('c')", &within(NOW - 60, to, Some("1m"))), [10.0; 2]);
        assert_eq!(values(&bench, "rate('c')", &within(NOW - 60, to, None)), [10.0; 9]);
        assert_eq!(values(&bench, "rate(coalesce('c'))", &within(NOW - 60, to, None)), [10.0]);
    }
}

#[test]
fn a_coalesced_rate_is_over_the_whole_range() {
    let bench = Bench::with("c:60|c@T9000");
    let rate = |options| values(&bench, "rate(coalesce('c'))", &options);
    assert_eq!(rate(within(NOW - 3600, Some(NOW), None)), [60.0 / 3600.0]);
    assert_eq!(rate(within(NOW - 3600, None, None)), [60.0 / 3600.0]);
    assert_eq!(rate(Options::default()), [6.0]);
    assert_eq!(bench.series("rate(coalesce(fetch('c', -1h)))")[0].points[0].value, 60.0 / 3600.0);
}

#[test]
fn a_rate_of_coarse_windows_is_over_all_that_they_hold() {
    let bench = Bench::with("c:3600|c@T70 c:3600|c@T3700");
    (1..=8).for_each(|step| bench.fixture.advance_to(START + step * 5 * DAY));
    let options = within(1800, Some(4000), Some("1d"));
    for query in ["rate('c')", "rate(coalesce('c'))", "rate(group('1m', 'c'))"] {
        assert!(values(&bench, query, &options).iter().all(|&rate| rate == 1.0), "{query}");
    }
}

#[test]
fn a_shifted_range_without_an_end_is_as_long_as_the_unshifted_one() {
    let minutes: String = (0..180).map(|minute| format!("c:1|c@T{} ", minute * 60)).collect();
    let bench = Bench::with(&minutes);
    let expected = ["c sum: 7200..10750=60"];
    assert_eq!(bench.show_with("coalesce(shift('2h', 'c'))", &within(7200, None, None)), expected);
    assert_eq!(bench.show("coalesce(shift('1h', shift('1h', fetch('c', -1h))))"), expected);
    assert_eq!(bench.show("coalesce(shift('2h', 'c'))"), ["c sum: 7200..17950=180"]);
}

#[test]
fn windows_that_overlap_in_a_chain_are_combined_on_one_grid() {
    let bench = Bench::with(&steady(0..180));
    let chain = "combine(group('1m', 'c'), shift('30s', group('1m', 'c')))";
    assert_eq!(bench.show(chain), ["c sum: 0..60=900 60..120=1200 120..180=1200 180..240=300"]);
    assert!(bench.json(chain)["warnings"][0].as_str().unwrap().ends_with("grouped by 1m"));
    assert_eq!(
        bench.show("combine(group('40s', 'c'), group('1m', 'c'))"),
        ["c sum: 0..60=1200 60..120=1200 120..180=1200"]
    );
    let nested = "combine(group('20s', 'c'), shift('1m', group('1m', 'c')), shift('30s', 'c'))";
    assert_eq!(bench.json(nested).get("warnings"), None);
}

#[test]
fn no_chain_collapses_under_a_step_or_over_many_series() {
    let many: String = (0..20).map(|n| steady(0..180).replace("c:", &format!("m{n}:"))).collect();
    let bench = Bench::with(&(steady(0..180) + &many));
    for (name, each) in [("c", 1200.0), ("m*", 24_000.0)] {
        let chain = format!("combine('{name}', shift('5s', '{name}'))");
        assert_eq!(values(&bench, &chain, &Options::default()), [each / 6.0; 18]);
        let series = bench.series(&format!("group('1m', {chain})"));
        let points = series[0].points.iter().map(|point| (point.start - START, point.value));
        assert_eq!(points.collect::<Vec<_>>(), [(0, each), (60, each), (120, each)]);
    }
}

#[test]
fn coarse_windows_that_overlap_in_a_chain_stay_apart() {
    let bench = Bench::with("c:1|c c:1|c@T3600 c:1|c@T7200");
    (1..=8).for_each(|step| bench.fixture.advance_to(START + step * 5 * DAY));
    for step in [None, Some("1m")] {
        let options = within(-DAY, None, step);
        assert_eq!(values(&bench, "combine('c', shift('30m', 'c'))", &options), [2.0; 3]);
    }
}

#[test]
fn months_follow_the_calendar_of_the_zone() {
    // The start is 5 January, so this is half an hour before and after 1 February in UTC.
    let february = 27 * DAY;
    let bench = Bench::with("c:1|c");
    (1..=6).for_each(|step| bench.fixture.advance_to(START + step * 5 * DAY));
    bench.write(&format!("c:2|c@T{} c:4|c@T{}", february - 1800, february + 1800));
    let (january, march) = (-4 * DAY, february + 28 * DAY);
    let in_utc = [format!("c sum: {january}..{february}=3 {february}..{march}=4")];
    assert_eq!(bench.show("group('1month', 'c')"), in_utc);
    assert_eq!(bench.show_with("'c'", &within(-DAY, None, Some("1M"))), in_utc);

    let paris =
        Options { zone: parse_zone("Europe/Paris").unwrap(), ..within(-DAY, None, Some("1M")) };
    for query in ["'c'", "group('months', 'c')"] {
        assert_eq!(values(&bench, query, &paris), [1.0, 6.0]);
    }
    assert_eq!(values(&bench, "group('months', 'c', tz='UTC')", &paris), [3.0, 4.0]);
    assert_eq!(values(&bench, "coalesce(fetch('c', '2026-02-01'))", &paris), [6.0]);
}
