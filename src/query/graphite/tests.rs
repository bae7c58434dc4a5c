//! Generated names over time, and the limits. `tests/graphite` compares functions with graphite-web.

use std::fmt::Write;

use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use super::*;
use crate::base::{DAY, HOUR};
use crate::format::graphite::{Histogram, Namespace, Percentile, TimerPlan};
use crate::model::MetricType;
use crate::query::Engine;
use crate::testing::{Fixture, START, repeatable};

struct Stage {
    fixture: Fixture,
    settings: Reporting,
    zone: Option<&'static str>,
}

impl Stage {
    /// Stores each line at its number of seconds after `START`, then moves on to `now`.
    fn new(lines: &[(i64, &str)], now: i64) -> Self {
        Self::on(Fixture::new(), lines, now)
    }

    fn on(fixture: Fixture, lines: &[(i64, &str)], now: i64) -> Self {
        for (time, text) in lines {
            fixture.clock.set(START + time);
            fixture.write(text);
        }
        fixture.advance_to(START + now);
        let settings = Reporting {
            namespace: Namespace::default(),
            timers: TimerPlan::new(&[Percentile::DEFAULT], &[], &[]),
            lifetime_flushes: [None; 4],
        };
        Self { fixture, settings, zone: None }
    }

    fn ask<T>(&self, work: impl FnOnce(&Graphite<'_>) -> Result<T>) -> Result<T> {
        let db = &self.fixture.db;
        let engine = Engine::new(db.clone(), &crate::query::Settings::default()).unwrap();
        engine.run_here(|context| work(&Graphite::new(context, db, self.settings.clone())))
    }

    fn render(
        &self,
        target: &str,
        [from, until]: [i64; 2],
        max_points: usize,
    ) -> Result<Vec<Series>> {
        let [from, until] = [from, until].map(|time| (START + time).to_string());
        let (from, until) = (Some(&*from), Some(&*until));
        self.ask(|graphite| {
            let request =
                Render { targets: &[target], from, until, max_points, ..Render::default() };
            graphite.render(&request, &graphite.calendar(self.zone, None)?)
        })
    }

    /// The one series of `target`, as `time=value` for each point that is not null.
    #[track_caller]
    fn line(&self, target: &str, range: [i64; 2], max_points: usize) -> String {
        let list = self.render(target, range, max_points).unwrap();
        assert_eq!(list.len(), 1, "{list:?}");
        let point =
            |(value, time): (Option<f64>, i64)| Some(format!("{}={}", time - START, value?));
        list[0].points().filter_map(point).collect::<Vec<_>>().join(" ")
    }

    fn find(&self, query: &str) -> String {
        let nodes = self.ask(|graphite| graphite.find(query)).unwrap().into_iter();
        nodes
            .map(|node| node.path + if node.is_leaf { "" } else { "/" })
            .collect::<Vec<_>>()
            .join(" ")
    }
}

#[test]
fn idle_series_are_zeros_and_repeats_from_when_they_were_first_seen() {
    let mut stage = Stage::new(&[(12, "a:5|c\na:7|ms\na:3|g\na:x|s"), (41, "a:4|g")], HOUR);
    let line = |stage: &Stage, target| stage.line(target, [0, 40], 0);
    assert_eq!(line(&stage, "stats_counts.a"), "20=5 30=0 40=0");
    assert_eq!(line(&stage, "stats.a"), "20=0.5 30=0 40=0");
    assert_eq!(line(&stage, "stats.timers.a.count"), "20=1 30=0 40=0");
    assert_eq!(line(&stage, "stats.timers.a.mean"), "20=7");
    assert_eq!(line(&stage, "stats.sets.a.count"), "20=1 30=0 40=0");
    assert_eq!(line(&stage, "stats.gauges.a"), "20=3 30=3 40=3");
    assert_eq!(stage.line("stats.gauges.a", [3000, 3020], 0), "3010=4 3020=4");
    assert_eq!(stage.line("stats.gauges.a", [30, 50], 0), "40=3 50=4");
    assert_eq!(stage.line("stats_counts.a", [3000, 3010], 0), "3010=0");

    stage.settings.lifetime_flushes =
        MetricType::ALL.map(|kind| Some(if kind == MetricType::Gauge { 2 } else { 1 }));
    assert_eq!(line(&stage, "stats_counts.a"), "20=5");
    assert_eq!(line(&stage, "stats.gauges.a"), "20=3 30=3");
    assert_eq!(stage.line("stats.gauges.a", [50, 90], 0), "60=4");
}

#[test]
fn coarser_tiers_sum_counts_and_average_rates() {
    let lines = [(60, "a:6|c\na:10|ms\na:2|g"), (110, "a:24|c\na:20|ms\na:90|ms\na:4|g")];
    let stage = Stage::new(&lines, 3 * DAY);
    for (target, line) in [
        ("stats_counts.a", "60=30 120=0"),
        ("stats.a", "60=0.5 120=0"),
        ("stats.timers.a.count", "60=3 120=0"),
        ("stats.timers.a.count_ps", "60=0.05 120=0"),
        ("stats.timers.a.sum", "60=120"),
        ("stats.timers.a.upper", "60=90"),
        ("stats.timers.a.lower", "60=10"),
        ("stats.timers.a.mean", "60=40"),
        ("stats.timers.a.median", "60=20"),
        ("stats.gauges.a", "60=3 120=4"),
    ] {
        assert_eq!(stage.line(target, [-1, 120], 0), line, "{target}");
    }
}

#[test]
fn an_interval_that_has_not_ended_has_no_total() {
    let stage =
        Stage::new(&[(DAY * 2 - 60, "a:60|c"), (DAY * 2 + 3, "a:1|c\na:9|ms")], DAY * 2 + 5);
    let last = |target, from| stage.line(target, [from, 3 * DAY], 0);
    assert_eq!(last("stats_counts.a", 2 * DAY - 10), "172800=0");
    assert_eq!(last("stats_counts.a", 0), "172740=60");
    assert_eq!(last("stats.a", 0), "172740=1");
    assert!(last("transformNull(stats.a)", 0).ends_with(" 172740=1"));
    assert_eq!(last("stats.timers.a.upper_99", 0), "172800=9");
}

#[test]
fn the_step_follows_the_flush_interval() {
    for (flush, line) in
        [(1, "0=1 10=2 20=4 30=0"), (10, "10=1 20=2 30=4"), (15, "0=7 30=0"), (30, "30=7")]
    {
        let flush_interval = Duration::from_secs(flush);
        let settings = crate::db::Settings { flush_interval, ..Default::default() };
        let lines = [(0, "a:1|c"), (15, "a:2|c"), (29, "a:4|c")];
        let stage = Stage::on(Fixture::with(&settings, "10s:1d"), &lines, HOUR);
        assert_eq!(stage.line("stats_counts.a", [-1, 30], 0), line, "{flush}");
    }
}

#[test]
fn thinning_merges_percentiles() {
    // Of each five windows, one holds 96 fast values and the others one slow value each.
    let busy = "a:1|ms\n".repeat(96);
    let lines =
        Vec::from_iter((0..40).map(|i| (i * 10, if i % 5 == 0 { &*busy } else { "a:1000|ms" })));
    let stage = Stage::new(&lines, HOUR);
    let thinned =
        |target: &str| stage.line(&target.replace('P', "stats.timers.a.upper_95"), [100, 250], 3);
    assert_eq!(thinned("P"), "150=1 200=1 250=1000");
    assert_eq!(thinned("alias(scale(maxSeries(P), 2), 'x')"), "150=2 200=2 250=2000");
    assert_eq!(thinned("timeShift(P, '70s')"), "150=1 200=1 250=1000");
    assert_eq!(thinned("consolidateBy(P, 'average')"), "150=800.2 200=800.2 250=1000");
    assert_eq!(stage.line("stats.timers.a.median", [0, 400], 1), "10=1");
    assert_eq!(stage.line("stats.timers.a.upper_96_5", [0, 400], 1), "10=1000");
}

#[test]
fn a_shift_may_keep_the_time_of_day_across_summer_time() {
    let mut stage = Stage::new(&[], 60);
    stage.zone = Some("Europe/Paris");
    let shift = |day: i64, arguments: &str| {
        let target = format!("timeShift(time('t'), {arguments})");
        let list = stage.render(&target, [day * DAY, day * DAY + 60], 0).unwrap();
        list[0].values[0] as i64 - (START + day * DAY)
    };
    assert_eq!(shift(180, "'150d', alignDST=true"), -150 * DAY + HOUR);
    assert_eq!(shift(0, "'150d', true, true"), -150 * DAY - HOUR);
    assert_eq!(shift(180, "'7d', true, true"), -7 * DAY);
    assert_eq!(shift(180, "'150d'"), -150 * DAY);
}

#[test]
fn a_forecast_may_learn_from_a_coarser_tier_or_from_less_than_it_asks() {
    let lines =
        Vec::from_iter((0..60).map(|i| (i * 10, if i == 55 { "a:500|g" } else { "a:5|g" })));
    let stage = Stage::new(&lines, HOUR);
    for bootstrap in ["7d", "100y"] {
        let target = format!("holtWintersForecast(stats.gauges.a, '{bootstrap}')");
        let forecast = &stage.render(&target, [0, HOUR], 0).unwrap()[0];
        assert!((START..=START + forecast.step).contains(&forecast.span.from), "{forecast:?}");
    }
    let aberration = "removeBelowValue(holtWintersAberration(stats.gauges.a), 1)";
    assert!(stage.line(aberration, [300, 600], 0).starts_with("560=4"));
}

#[test]
fn the_tree_follows_the_namespace() {
    let mut stage = Stage::new(&[(0, "a:1|c\na.b:1|c\nt.u:1|ms\ng:1|g\ntagged:1|c|#k:v")], 60);
    assert_eq!(stage.find("*"), "stats/ stats_counts/");
    assert_eq!(stage.find("stats.*"), "stats.a/ stats.gauges/ stats.timers/ stats.a");
    assert_eq!(stage.find("stats.timers.*.*"), "stats.timers.t.u/");
    assert_eq!(
        stage.find("stats.timers.t.u.upper*"),
        "stats.timers.t.u.upper stats.timers.t.u.upper_90"
    );
    assert_eq!(stage.find("stats.timers.{t.u}.upper_{5,101}"), "stats.timers.t.u.upper_5");
    assert_eq!(stage.find("**.b"), "stats.a.b stats_counts.a.b");
    assert_eq!(stage.line("stats.timers.**.upper_75", [0, 10], 0), "10=1");

    let namespace = &mut stage.settings.namespace;
    (namespace.legacy, namespace.counter_totals) = (false, false);
    (namespace.global_prefix, namespace.global_suffix) = (String::new(), Some("h.1".into()));
    let bins = vec!["5".parse().unwrap()];
    let histogram = Histogram { metric: "u".into(), bins };
    stage.settings.timers = TimerPlan::new(&[Percentile::DEFAULT], &[histogram], &[]);
    assert_eq!(stage.find("*"), "counters/ gauges/ timers/");
    assert_eq!(stage.find("counters.a.*"), "counters.a.b/ counters.a.rate/");
    assert_eq!(stage.find("gauges.*.*.*"), "gauges.g.h.1");
    assert_eq!(stage.find("timers.t.u.h*.*"), "timers.t.u.histogram.bin_5/");
    assert_eq!(stage.line("timers.t.u.histogram.bin_5.h.1", [0, 10], 0), "10=1");
    assert_eq!(stage.line("timers.*.*.upper_75.h.1", [0, 10], 0), "10=1");
}

#[test]
fn refusals_say_why() {
    let stage = Stage::new(&[(0, "a:1|c\nb:1|c")], 60);
    let doubling = format!("stats.a{}", r"|aliasSub('.+', '\0\0\0\0')".repeat(20));
    let inner = format!("{}stats.a{}", "group(".repeat(30), ")".repeat(30));
    let too_deep = ["\"", "'"].iter().fold(inner, |inner, quote| {
        format!("applyByNode(stats.a, 0, {quote}{inner}{quote}){}", "|group()".repeat(30))
    });
    for (target, message) in [
        ("scal(stats.a, 2)", "unknown function scal: did you mean scale?"),
        ("scale(stats.a)", "scale needs its factor"),
        ("scale(stats.a, 2, 3)", "scale takes at most 2 arguments"),
        ("scale(stats.a, by=2)", "scale takes no by"),
        ("scale(2, 2)", "the seriesList of scale must be a series"),
        ("divideSeries(stats.a, stats.*)", "must be one series, not 2"),
        ("summarize(stats.a, '0s')", "must be a second or longer"),
        ("summarize(stats.a, '1s')", "more than 4000000 points"),
        ("hitcount(stats.a, '1s')", "more than 4000000 points"),
        ("groupByNode(stats.a, 1, 'mode')", "unknown aggregation \"mode\""),
        ("exclude(stats.a, '(a')", "invalid regular expression: unclosed group"),
        ("sumSeriesLists(stats.*, stats.a)", "must be 2 series, not 1"),
        ("aliasQuery(stats.a, 'a$', 'x', '%d')", "no value for \"stats.x\""),
        ("aliasQuery(stats.a, '.+', 'threshold(1)', 'x')", "must have one placeholder"),
        ("timeStack(stats.a, '1s', 0, 99999)", "at most 10000 units"),
        ("events('*')", "more than 4000000 points"),
        (&too_deep, "call each other over 64 deep"),
        ("exclude(stats.a, '(a{999}){999}')", "size limit"),
        (r"aliasSub(stats.a, 'a', '\2')", "no group 2"),
        ("seriesByTag('k!=v')", "needs a test"),
        (&doubling, "a name is limited"),
    ] {
        let error = stage.render(target, [-300 * DAY, 60], 100).unwrap_err().to_string();
        assert!(error.contains(message), "{target}: {error}");
    }
}

#[test]
fn any_nesting_of_functions_answers_or_refuses() {
    let stage = Stage::new(&[(0, "a:1|c\nb:0|c\na:2|ms"), (70, "a:3|c|#k:v")], 300);
    let names = Vec::from_iter(describe_functions().keys().cloned());
    let literals = [
        "0",
        "1",
        "-1",
        "3",
        "0.5",
        "1e300",
        "-9223372036854775808",
        "9223372036854775807",
        "inf",
        "true",
        "None",
        "''",
        "'7s'",
        "'1min'",
        "'+1min'",
        "'8000y'",
        "'sum'",
        "'asPercent'",
        "'days'",
        "'k=v'",
        "'%'",
        "'>'",
        "'noon'",
        "stats.*",
        "constantLine(1)",
        "summarize(stats.a,'8000y')",
    ];
    let call = (
        prop::sample::select(names),
        prop::collection::vec(prop::sample::select(literals.to_vec()), 0..4),
    );
    let cases = (prop::collection::vec(call, 1..4), -20..320_i64, 1..200_i64, 0..4_usize);
    let config = repeatable(10_000);
    let outcome = TestRunner::new(config).run(&cases, |(calls, from, length, max_points)| {
        let mut target = String::from("group(stats.*,stats.timers.a.median)");
        for (name, arguments) in calls {
            write!(target, "|{name}({})", arguments.join(",")).unwrap();
        }
        for series in stage.render(&target, [from, from + length], max_points).unwrap_or_default() {
            prop_assert!(series.points().map(|point| point.1).is_sorted(), "{target}");
            prop_assert!(max_points == 0 || series.points().count() <= max_points + 1, "{target}");
        }
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn each_family_gets_a_whole_search_for_a_spelling() {
    let counters: String = (0..4999).map(|number| format!("c{number}:1|c\n")).collect();
    let gauges: String = (0..20).map(|number| format!("g{number}:1|g\n")).collect();
    let stage = Stage::new(&[(0, &format!("{counters}{gauges}queue_depth:1|g"))], 60);
    let warnings = stage.ask(|graphite| {
        graphite.note_unmatched("stats.gauges.queue_dpth");
        Ok(graphite.warnings())
    });
    assert!(warnings.unwrap()[0].contains("stats.gauges.queue_depth"));
}
