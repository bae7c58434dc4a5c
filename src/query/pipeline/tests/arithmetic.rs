//! Arithmetic, reductions across series and aliases, on data small enough to work out by hand.

use serde_json::json;

use super::time::{values, within};
use super::*;
use crate::base::DAY;

const SHOP: &str = "req:10|c|#dc:eu req:20|c|#dc:eu@T10 req:40|c|#dc:us err:1|c|#dc:eu@T10 \
                    t:1:2:3:4|ms|#dc:eu t:10:20|ms|#dc:us t:8|ms|#dc:us@T10 g:5|g|#dc:eu g:7|g|#dc:us@T10";

#[test]
fn signs_need_no_spaces_and_words_keep_theirs() {
    let bench = Bench::with("c:8|c");
    for (query, expected) in [
        ("1+2*sum('c')", 17.0),
        ("(1+2)*sum('c')", 24.0),
        ("sum('c')-2-1", 5.0),
        ("sum('c')/2/2", 2.0),
        ("-sum('c')*-1e-1+2.5E+1", 25.8),
        ("2 - -'c'", 10.0),
        ("sum(sum('c')*3/2)", 12.0),
        ("sum(group(1h, fetch('c', now-1d, 2030-01-01T00:00:00+01:00), tz=Europe/Paris))*2", 16.0),
    ] {
        assert_eq!(values(&bench, query, &Options::default()), [expected], "{query}");
        assert!(pipeline::is_pipeline(query), "{query}");
    }
    for pattern in ["5xx.*", "(a|b).time", "-a*", r"2\(\'x\'\)", "1;note=('a')"] {
        assert!(!pipeline::is_pipeline(pattern), "{pattern}");
    }
    assert_eq!(bench.series("'c' / (1 - 0.99)")[0].label(), "c sum / 0.01");
    let long = format!("sum('c'){}", "+1".repeat(5000));
    assert_eq!(values(&bench, &long, &Options::default()), [5008.0]);
    for deep in ["(", "-"] {
        assert_eq!(bench.error(&format!("{}'c'", deep.repeat(20_000))).fault, QueryFault::TooLarge);
    }
}

#[test]
fn series_pair_by_tags_and_a_lone_one_with_all() {
    let bench = Bench::with(SHOP);
    assert_eq!(
        bench.show("sum('req') / sum(combine('req'))"),
        ["req;dc=eu sum / sum: 0..10=0.2 10..20=1", "req;dc=us sum / sum: 0..10=0.8 10..20=0"]
    );
    assert_eq!(
        bench.show("max('t') + last('g')"),
        ["t + g;dc=eu max + last: 0..10=9", "t + g;dc=us max + last: 10..20=15"]
    );
    assert_eq!(
        bench.show("quantile('t;dc=us', 0.5, 1) - quantile('t;dc=eu', 1, 0.5)"),
        ["t;dc=us p50 - p50: 0..10=8", "t;dc=us p100 - p100: 0..10=16"]
    );
    let names = Bench::with("a.x:1|c a.y:2|c b.x:4|c b.y:8|c c.y:1|c");
    assert_eq!(names.show("'a.*' * 'a.*'"), ["a.x sum * sum: 0..10=1", "a.y sum * sum: 0..10=4"]);
    let by_segment = |pattern| format!("combine('{pattern}', by=1) / combine('b.*', by=1)");
    assert_eq!(names.show(&by_segment("a.*")).len(), 2);
    assert_eq!(names.show(&by_segment("c.*")), ["y sum / sum: 0..10=0.125"]);
    assert_eq!(names.warnings("'a.*' / 'b.*'").len(), 2);
}

#[test]
fn series_without_a_partner_are_named() {
    let bench = Bench::with(SHOP);
    let by_dc = "sum(combine('err', by=dc)) / sum('req')";
    assert_eq!(bench.show(by_dc), ["err / req;dc=eu sum / sum: 0..10=0 10..20=0.05"]);
    let left_out = "series after / have no partner with the same tags, and were left out";
    assert_eq!(bench.warnings(by_dc), [format!(r#"{left_out}: "req;dc=us""#)]);
    assert_eq!(bench.series("'err' / 'req'").len(), 2);
    assert!(bench.warnings("'err' / 'req'")[0].starts_with(r#""err;dc=eu" is the only series"#));
    let unlike = bench.warnings("quantile('t', 0.5, 1) / rank('t', 1, 2)");
    assert!(unlike[0].ends_with(r#""p50, p100" and the other "rank_1, rank_2""#), "{unlike:?}");
}

#[test]
fn a_counter_that_is_idle_for_the_whole_range_is_0() {
    let bench = Bench::with("err:1|c");
    (1..=4).for_each(|step| bench.fixture.advance_to(START + step * 5 * DAY));
    bench.write(&format!("req:4|c@T{}", 20 * DAY - 60));
    let options = within(20 * DAY - 600, None, None);
    for errors in ["'err'", "combine('err')", "coalesce('err')", "sum(rate('err'))", "count('err')"]
    {
        assert_eq!(
            values(&bench, &format!("({errors} + 1) / 'req'"), &options),
            [0.25],
            "{errors}"
        );
    }
    assert!(bench.series_with("'req' / 'err'", &options).is_empty());
}

#[test]
fn a_division_by_0_leaves_no_point_even_where_idle_has_a_value() {
    let bench = Bench::with("a:5|c b:1|c b:1|c@T10");
    assert_eq!(values(&bench, "10 / ('a' - 5) + 'b'", &Options::default()), [-1.0]);
    assert!(bench.series("'b' * 1e308 * 10").is_empty());
}

#[test]
fn a_coalesced_result_stands_for_the_whole_range() {
    let bench = Bench::with("a:1|c b:1|c@T100 b:3|c@T200");
    assert_eq!(bench.show("coalesce('a') / coalesce('b')"), ["a / b sum / sum: 0..210=0.25"]);
    assert_eq!(values(&bench, "'b' / coalesce('b')", &Options::default()), [0.25, 0.75]);
    assert_eq!(bench.show("mean(sum(coalesce('*')))"), ["* mean(sum): 0..210=2.5"]);
    assert!(bench.warnings("'b' / coalesce('a')").is_empty());
    let unlike = "'b' / group(1h, 'b')";
    assert_eq!(values(&bench, unlike, &Options::default()), [0.25, 0.75]);
    assert!(bench.warnings(unlike)[0].starts_with("points with different times"));
}

#[test]
fn an_earlier_range_in_coarser_windows_sets_the_step() {
    let bench = Bench::with("c:1|c c:1|c@T50");
    (1..=3).for_each(|step| bench.fixture.advance_to(START + step * DAY + 3600));
    bench.write(&format!("c:3|c@T{} c:3|c@T{}", 3 * DAY + 10, 3 * DAY + 30));
    for step in [None, Some("10s")] {
        let options = within(3 * DAY, None, step);
        assert_eq!(values(&bench, "'c' / shift(3d, 'c')", &options), [3.0]);
        let warnings = bench.try_with("'c' / shift(3d, 'c')", &options).unwrap().warnings;
        assert_eq!(warnings.len(), usize::from(step.is_some()), "{warnings:?}");
    }
}

#[test]
fn reductions_across_series() {
    let bench = Bench::with(SHOP);
    for (query, expected) in [
        ("sum(last('g'))", &["g sum(last): 0..10=5 10..20=7"][..]),
        ("mean(sum('req'))", &["req mean(sum): 0..10=25 10..20=10"]),
        ("min(rate('req'))", &["req min(rate): 0..10=1 10..20=0"]),
        ("mean(max('t'))", &["t mean(max): 0..10=12 10..20=8"]),
        ("count(sum('req'))", &["req count(sum): 0..10=2 10..20=1"]),
        (
            "max(quantile('t', 0, 1))",
            &["t max(p0): 0..10=10 10..20=8", "t max(p100): 0..10=20 10..20=8"],
        ),
        ("sum(count('*;dc=us'), by=dc)", &["*;dc=us sum(count): 0..10=3 10..20=2"]),
        (
            "sum(sum('{req,err}'), by=0)",
            &["err sum(sum): 10..20=1", "req sum(sum): 0..10=50 10..20=20"],
        ),
    ] {
        assert_eq!(bench.show(query), expected, "{query}");
    }
    assert_eq!(bench.series("mean(max('t'))")[0].points[0].count, 6.0);
    for query in ["sum(sum('req'), by=dx)", "max(sum('req'), by=dx)", "max('req' * 2, by=dx)"] {
        assert_eq!(
            bench.warnings(query),
            [r#"by: no series has the tag "dx": did you mean "dc"?"#]
        );
    }
}

#[test]
fn aliases_and_units() {
    let bench = Bench::with(SHOP);
    let aliased =
        r#"alias(max('t;dc=eu'), "{{ dc }} {{name}} {{-1}} {{stat}} {{type}}{{dx}} \"{{")"#;
    let (answer, alias) = (bench.json(aliased), r#"eu t t max timer "{{"#);
    assert_eq!([&answer["series"][0]["name"], &answer["series"][0]["alias"]], [alias; 2]);
    assert_eq!(
        answer["warnings"],
        json!([r#"alias: no series has the tag "dx": did you mean "dc"?"#])
    );
    assert_eq!(bench.show("top(1, 2 * alias('req', '{{dc}}'))"), ["us: 0..10=80"]);
    bench.write("size:5|h");
    for (query, unit) in [
        ("max('size')", Value::Null),
        ("max(combine('t', 'size'))", Value::Null),
        ("max(quantile('t', 0.5)) - 1", json!("ms")),
        ("sum(rate('req')) + rate('err')", json!("/s")),
        ("1 - rank('t', 2)", json!("share")),
        ("max('t') / 1000", Value::Null),
        ("max('t') + rate('t')", Value::Null),
        ("count(max('t'))", Value::Null),
        ("last('g')", Value::Null),
    ] {
        assert_eq!(bench.json(query)["series"][0]["unit"], unit, "{query}");
    }
}

#[test]
fn a_divisor_that_may_be_0_leaves_no_bounds() {
    let bench = Bench::with(&String::from_iter((1..=5000).map(|value| format!("t:{value}|ms "))));
    let point = bench.series("1 / (quantile('t', 0.5) - 2500.25)")[0].points[0];
    assert!(point.value.is_finite() && point.bounds.is_none(), "{point:?}");
}

#[test]
fn a_statistic_that_is_asked_for_twice_is_reduced_once() {
    let bench = Bench::with("t:1|ms|#dc:eu t:10|ms|#dc:us");
    for (reduction, expected) in [("sum", 11.0), ("count", 2.0)] {
        let query = format!("{reduction}(quantile('t', 0.5, 0.5))");
        assert_eq!(values(&bench, &query, &Options::default()), [expected]);
    }
}

#[test]
fn results_whose_names_were_cut_alike_pair_in_order() {
    let bench = Bench::with("a:1|c b:2|c c:5|c");
    let parts = format!("(sum(combine('{{**,{}}}')) / sum('**'))", "x".repeat(300));
    let sums = bench.series(&format!("{parts} + {parts}"));
    assert_eq!(Vec::from_iter(sums.iter().map(|sum| sum.points[0].value)), [16.0, 8.0, 3.2]);
}
