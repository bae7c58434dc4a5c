//! What each operator gives, on data small enough to work out by hand.

use serde_json::json;

use super::*;
use crate::base::TimeRange;
use crate::db;

const TWO_HOSTS: &str = "a:1:2:3|ms a:10|ms@T10 a:20|ms@T3700 b:5|ms@T10 b:7|ms@T20";

#[track_caller]
fn check(bench: &Bench, query: &str, expected: &[&str]) {
    assert_eq!(bench.show(query), expected, "{query}");
}

#[test]
fn the_pipelines_of_the_thesis() {
    let bench = Bench::with(TWO_HOSTS);
    let in_range = format!(r#"quantile(fetch("a", {}, {}), 0.95)"#, START + 10, START + 3700);
    check(&bench, &in_range, &["a p95: 10..20=10"]);
    check(
        &bench,
        r#"quantile(combine(fetch("a"), fetch("b")), 0.95)"#,
        &["{a,b} p95: 0..10=3 10..20=10 20..30=7 3700..3710=20"],
    );
    check(
        &bench,
        r#"quantile(group("hours", fetch("a")), 0.95)"#,
        &["a p95: 0..3600=10 3600..7200=20"],
    );
    check(
        &bench,
        r#"quantile(coalesce(fetch("a")), 0, 0.5, 0.999)"#,
        &["a p0: 0..3710=1", "a p50: 0..3710=3", "a p99.9: 0..3710=20"],
    );
    assert_eq!(bench.json(r#"search("*")"#)["names"], json!(["a", "b"]));
}

#[test]
fn each_statistic_keeps_the_types_that_it_serves() {
    let bench = Bench::with("x:2|ms x:7|ms|@0.25 x:3|c x:4|c|@0.5 x:9|g x:5|g x:u|s x:v|s x:u|s");
    let cases: [(&str, &[(&str, f64)]); 9] = [
        ("count", &[("timer", 5.0), ("counter", 3.0), ("gauge", 2.0), ("set", 3.0)]),
        ("sum", &[("timer", 30.0), ("counter", 11.0)]),
        ("rate", &[("timer", 0.5), ("counter", 1.1)]),
        ("mean", &[("timer", 6.0), ("gauge", 7.0)]),
        ("min", &[("timer", 2.0), ("gauge", 5.0)]),
        ("max", &[("timer", 7.0), ("gauge", 9.0)]),
        ("stddev", &[("timer", 2.0), ("gauge", 2.0)]),
        ("last", &[("gauge", 5.0)]),
        ("unique", &[("set", 2.0)]),
    ];
    for (name, expected) in cases {
        let series = bench.series(&format!(r#"{name}(combine(fetch("x")))"#));
        let found: Vec<_> =
            series.iter().map(|s| (s.key.as_ref().kind.name(), s.points[0].value)).collect();
        assert_eq!(found, expected, "{name}");
        for Series { stat, points, .. } in series {
            assert_eq!(
                (&*stat, points[0].bounds),
                (name, Some((points[0].value, points[0].value)))
            );
        }
    }
    check(&bench, r#"sum(fetch("x", type="counter"))"#, &["x sum: 0..10=11"]);
    let usual: Vec<_> = bench.series(r#"fetch("x")"#).into_iter().map(|s| s.stat).collect();
    assert_eq!(usual, ["p50", "p90", "p99", "sum", "last", "unique"]);
    let unserved = bench.json(r#"quantile(fetch("x", type="counter"), 0.5)"#);
    assert!(unserved["warnings"][0].as_str().unwrap().ends_with("try sum"), "{unserved}");
}

#[test]
fn ranks_bins_and_trimmed_means_of_few_values_are_exact() {
    let values: String = (1..=100).map(|value| format!(":{value}")).collect();
    let bench = Bench::with(&format!("t{values}|ms"));
    check(&bench, r#"rank("t", 0, 29)"#, &["t rank_0: 0..10=0", "t rank_29: 0..10=0.29"]);
    check(
        &bench,
        r#"histogram("t", 7, 57.5)"#,
        &["t bin_7: 0..10=7", "t bin_57.5: 0..10=50", "t bin_inf: 0..10=43"],
    );
    check(&bench, r#"trimmed_mean("t", 0.1, 0.5)"#, &["t trimmed_mean: 0..10=30.5"]);
    assert_eq!(bench.series(r#"rank("t", 29)"#)[0].points[0].bounds, Some((0.29, 0.29)));
}

#[test]
fn estimates_are_close_and_say_what_they_guarantee() {
    let lines = (1..=20_000).map(|value| format!("t:{value}|ms u:{value}|s "));
    let bench = Bench::with(&lines.collect::<String>());
    let edges: String = (1..40).map(|edge| format!(", {}", edge * 500)).collect();
    let bins: Vec<_> =
        bench.series(&format!(r#"histogram("t"{edges})"#)).iter().map(|s| s.points[0]).collect();
    assert_eq!(bins.iter().map(|bin| bin.value).sum::<f64>(), 20_000.0);
    for bin in bins {
        assert!((bin.value - 500.0).abs() < 300.0 && bin.value.fract() == 0.0, "{bin:?}");
        let (lower, upper) = bin.bounds.unwrap();
        assert!(lower <= 500.0 && 500.0 <= upper && upper - lower < 1000.0, "{bin:?}");
    }
    for (query, truth) in [
        (r#"rank("t", 10000)"#, 0.5),
        (r#"trimmed_mean("t", 0.1, 0.9)"#, 10_000.5),
        (r#"unique("u")"#, 20_000.0),
        (r#"quantile("t", 0.5)"#, 10_000.0),
    ] {
        let (lower, upper) = bench.series(query)[0].points[0].bounds.unwrap();
        assert!(lower < truth && truth < upper && upper < 1.1 * lower, "{lower} {upper}");
    }
}

#[test]
fn combine_keeps_apart_what_by_names() {
    let bench = Bench::with(
        "api.a.n:1|c|#region:us,host:1 api.a.n:2|c|#region:eu,host:2 \
         api.b.n:4|c|#region:us,host:3 api.b.n:8|c",
    );
    let by = |keys: &str| format!(r#"sum(combine(fetch("api.*.n"), by={keys}))"#);
    check(
        &bench,
        &by(r#""region""#),
        &[
            "api.*.n;region=us sum: 0..10=5",
            "api.a.n;region=eu sum: 0..10=2",
            "api.b.n sum: 0..10=8",
        ],
    );
    for segment in ["1", "-2"] {
        check(&bench, &by(segment), &["a sum: 0..10=3", "b sum: 0..10=12"]);
    }
    check(&bench, &by("-9223372036854775808"), &["api.*.n sum: 0..10=15"]);
    assert_eq!(bench.series(&by(r#""1, region""#)).len(), 4);
    check(&bench, r#"sum(combine("(api\.a\.n);region=~e.*"))"#, &["api.a.n sum: 0..10=2"]);
    let filters = vec!["region!=us".parse().unwrap()];
    let filtered = bench.show_with(&by("0"), &Options { filters, ..Options::default() });
    assert_eq!(filtered, ["api sum: 0..10=10"]);
}

#[test]
fn shift_draws_an_earlier_range_on_this_one() {
    let bench = Bench::with(TWO_HOSTS);
    let range = TimeRange { from: START + 3610, to: START + 7200 };
    let options = Options { range, ..Options::default() };
    let show = |query| bench.show_with(query, &options);
    assert_eq!(show(r#"max(shift("1h", fetch("a")))"#), ["a max: 3610..3620=10"]);
    assert_eq!(
        show(r#"count(coalesce(combine("a", shift(30m, shift(30m, combine("a", "b"))))))"#),
        ["{a,b} count: 3610..3710=4"]
    );
    assert_eq!(show(r#"count(coalesce(fetch("a", -3h)))"#), ["a count: 0..3710=5"]);
}

#[test]
fn step_groups_unless_the_pipeline_does() {
    let bench = Bench::with("c:1|c c:2|c@T10 c:4|c@T20 c:8|c@T60");
    let show = |query, step| {
        bench.show_with(query, &Options { step: Some(Length::Seconds(step)), ..Options::default() })
    };
    assert_eq!(show(r#"sum("c")"#, 60), ["c sum: 0..60=7 60..120=8"]);
    assert_eq!(show(r#"sum("c")"#, 1), bench.show(r#"sum("c")"#));
    assert_eq!(show(r#"sum("c")"#, 15), ["c sum: 0..20=3 20..30=4 60..75=8"]);
    assert_eq!(show(r#"sum(coalesce("c"))"#, 60), ["c sum: 0..70=15"]);
    assert_eq!(show(r#"sum(group("20s", "c"))"#, 60), ["c sum: 0..20=3 20..40=4 60..80=8"]);
}

#[test]
fn windows_coarser_than_asked_for_keep_their_times() {
    let bench = Bench::with("c:1|c@T70 c:2|c@T3000");
    (1..=8).for_each(|step| bench.fixture.advance_to(START + step * 5 * 86_400));
    check(&bench, r#"sum(group("7m", "c"))"#, &["c sum: 0..3600=3"]);
    let narrow = format!(r#"sum(fetch("c", {}, {}))"#, START + 600, START + 660);
    check(&bench, &narrow, &["c sum: 0..3600=3"]);
}

#[test]
fn above_and_top_judge_a_series_by_its_highest_value() {
    let late_peak: String = (0..100).map(|at| format!("late:{at}|ms@T{} ", at * 10)).collect();
    let bench = Bench::with(&format!("{late_peak} low:-5|h mid:1:50|ms tie:50|ms top:700|ms"));
    let names =
        |query| bench.series(query).iter().map(|s| s.key.to_string()).collect::<Vec<_>>().join(" ");
    assert_eq!(names(r#"top(9, max("*"))"#), "top late mid tie low");
    assert_eq!(names(r#"top(3, quantile("*", 0.1, 0.9))"#), "top top late late mid mid");
    assert_eq!(names(r#"above(quantile("*", 0.1, 0.9), 50)"#), "late late top top");
    assert_eq!(names(r#"above(top(4, mean("*")), 30)"#), "top late tie");
    for threshold in [3, 98] {
        let kept = bench.series(&format!(r#"above(quantile("late", 0.5), {threshold})"#));
        assert_eq!(kept, bench.series(r#"quantile("late", 0.5)"#));
    }
}

#[test]
fn other_kinds_of_sketch_say_what_they_lose() {
    let sketches = vec!["m.*=moments".parse().unwrap()];
    let settings = db::Settings { sketches, ..db::Settings::default() };
    let bench = Bench::on(Fixture::with(&settings, "10s:1d"), &Settings::default());
    let lines = (1..=2000).map(|v| format!("k:{v}|ms m.low:{v}|ms m.high:{}|ms ", v * 10));
    bench.write(&lines.collect::<String>());
    let moments = bench.json(r#"above(quantile("m.*", 0.99), 5000)"#);
    assert_eq!(moments["series"].as_array().unwrap().len(), 1);
    assert_eq!(moments["series"][0]["points"][0]["lower"], Value::Null);
    assert_eq!(moments.get("warnings"), None);
    let mixed = bench.json(r#"quantile(combine("**"), 0.5)"#);
    assert!(mixed["warnings"][0].as_str().unwrap().contains("weaker"));
    assert_eq!(bench.json(r#"count(combine("**"))"#).get("warnings"), None);
}
