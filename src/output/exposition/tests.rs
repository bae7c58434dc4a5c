use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::format::prometheus::Mapping;
use crate::testing::{Fixture, START};

/// An exposition whose thread is the test's, so that values are collected only at a scrape.
struct Scraped {
    fixture: Fixture,
    mapping: CurrentMapping,
    collector: Collector,
}

impl Scraped {
    fn new(yaml: &str) -> Self {
        Self::with_limits(yaml, 1 << 20, 1 << 24)
    }

    fn with_limits(yaml: &str, max_series: usize, max_waiting_bytes: usize) -> Self {
        let (fixture, mapping) = (Fixture::new(), CurrentMapping::default());
        mapping.set(Mapping::parse(yaml).unwrap());
        let inbox = Arc::new(Inbox::new(max_waiting_bytes));
        fixture.db.observe(inbox.clone());
        Self { fixture, collector: Collector::new(inbox, mapping.clone(), max_series), mapping }
    }

    /// The page's samples, once `lines` have arrived `seconds` after the start.
    fn page(&mut self, seconds: i64, lines: &str) -> Vec<String> {
        self.fixture.clock.set(START + seconds);
        self.fixture.receive(lines);
        let now = self.fixture.clock.now();
        self.collector.expire(now);
        self.collector.collect(now);
        let page = encode(&mut self.collector, Encoding::default(), &Figures::default(), now);
        let page = String::from_utf8(page.unwrap()).unwrap();
        page.lines().filter(|line| !line.starts_with('#')).map(str::to_owned).collect()
    }

    /// As [`Scraped::page`], without the exporter's own metrics.
    fn after(&mut self, seconds: i64, lines: &str) -> Vec<String> {
        let mut page = self.page(seconds, lines);
        page.retain(|line| !line.starts_with("statsd_exporter_"));
        page
    }

    #[track_caller]
    fn value(&mut self, series: &str) -> f64 {
        let page = self.page(self.fixture.clock.seconds() - START, "");
        let value = page.iter().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in {page:#?}")).parse().unwrap()
    }
}

#[test]
fn totals_outlast_flushes_and_restart_only_after_the_ttl() {
    let mut it = Scraped::new("mappings: [{match: 'brief.*', name: 'brief_$1', ttl: 30s}]");
    let lines = "a:1|c|@0.5\nbrief.c:2|c\nbrief.g:+3|g";
    assert_eq!(it.after(0, lines), ["a 2", "brief_c 2", "brief_g 3"]);
    assert_eq!(it.after(29, lines), ["a 4", "brief_c 4", "brief_g 6"]);
    assert_eq!(it.after(58, ""), ["a 4", "brief_c 4", "brief_g 6"]);
    // The new series takes an expired one's place, to which the old route must not lead.
    assert_eq!(it.after(59, "z:7|g"), ["a 4", "z 7"]);
    assert_eq!(it.after(9000, lines), ["a 6", "brief_c 2", "brief_g 3", "z 7"]);
}

#[test]
fn a_counter_never_falls() {
    let mut it = Scraped::new("mappings: [{match: down, name: down, scale: -1}]");
    assert_eq!(it.after(0, "a:-1|c\ndown:1|c"), [""; 0]);
    assert_eq!(it.after(1, "a:5|c\na:-2|c\na:1|c\ndown:-4|c"), ["a 6", "down 4"]);
    let refused = r#"statsd_exporter_events_error_total{reason="illegal_negative_counter"}"#;
    assert_eq!(it.value(refused), 3.0);
}

#[test]
fn each_value_is_scaled_by_its_own_unit() {
    let mut it = Scraped::new("");
    it.after(0, "t:250|ms\nt:2|h\nt:500|ms|@0.3\nt:4|d");
    assert_eq!((it.value("t_sum"), it.value("t_count")), (7.75, 6.0));
}

#[test]
fn a_name_belongs_to_its_first_type_until_that_expires() {
    let mut it = Scraped::new("defaults: {ttl: 10s, observer_type: histogram, buckets: [.inf]}");
    let first = "a:1|c\nb:1|h\nc_sum:1|g";
    let clashing =
        "a:9|g\na:9|h\nb_count:9|c\nb_bucket:9|h\nc:9|h\nstatsd_exporter.lines_total:9|c";
    let expected = ["a 1", r#"b_bucket{le="+Inf"} 1"#, "b_sum 1", "b_count 1", "c_sum 1"];
    assert_eq!(it.after(0, &format!("{first}\n{clashing}")), expected);
    assert_eq!(it.value(r#"statsd_exporter_events_conflict_total{type="observer"}"#), 3.0);
    assert_eq!(it.value("statsd_exporter_lines_total"), 0.0);
    assert_eq!(it.after(10, "a:9|g\nb_count:9|c"), ["a 9", "b_count 9"]);
}

#[test]
fn a_reload_moves_new_values_and_keeps_what_was_counted() {
    let rules = |name: &str, bound: u8| {
        let timer = format!("{{match: t, name: t, timer_type: histogram, buckets: [{bound}]}}");
        format!("mappings: [{{match: a, name: {name}}}, {timer}]")
    };
    let mut it = Scraped::new(&rules("old", 5));
    it.after(0, "a:1|c\nt:3|h");
    it.mapping.set(Mapping::parse(&rules("new", 1)).unwrap());
    let page = it.after(1, "a:2|c\nt:3|h");
    assert_eq!(page[..3], ["new 2", "old 1", r#"t_bucket{le="5"} 2"#]);
}

#[test]
fn bucket_counts_are_exact_at_every_scrape() {
    let mut it = Scraped::new("defaults: {observer_type: histogram}");
    let (mut random, mut sent) = (Xoshiro256PlusPlus::seed_from_u64(1), Vec::new());
    for scrape in 0..5 {
        let timings: Vec<u32> = (0..1003).map(|_| 5 * random.random_range(0..600)).collect();
        it.after(7 * scrape, &timings.iter().map(|ms| format!("t:{ms}|ms\n")).collect::<String>());
        sent.extend(timings);
        for bound in [5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000] {
            let scraped = it.value(&format!("t_bucket{{le=\"{}\"}}", f64::from(bound) / 1000.0));
            assert_eq!(scraped, sent.iter().filter(|&&ms| ms <= bound).count() as f64, "{bound}");
        }
    }
}

#[test]
fn a_summary_has_the_quantiles_of_its_last_max_age() {
    let mut it = Scraped::new("");
    let (mut random, mut sent) = (Xoshiro256PlusPlus::seed_from_u64(2), Vec::new());
    for minute in 0..25 {
        // Values rise with time, so one that is kept for too long or not long enough moves the median.
        let values: Vec<u32> =
            (0..500).map(|_| 1000 * minute + random.random_range(0..1000)).collect();
        it.after(
            60 * i64::from(minute),
            &values.iter().map(|v| format!("t:{v}|h\n")).collect::<String>(),
        );
        sent.extend(values);
        for (q, error) in [(0.5, 0.01), (0.9, 0.005), (0.99, 0.001)] {
            let scraped = it.value(&format!("t{{quantile=\"{q}\"}}"));
            let is_right = |minutes: usize| {
                let recent = &sent[sent.len().saturating_sub(500 * minutes)..];
                let below = recent.iter().filter(|&&value| f64::from(value) < scraped).count();
                (below as f64 / recent.len() as f64 - q).abs() <= error + 1.0 / 400.0
            };
            assert!(is_right(9) || is_right(10), "{q} in minute {minute}: {scraped}");
        }
    }
    let idle = it.after(60 * 34, "");
    assert_eq!((&*idle[0], &*idle[4]), (r#"t{quantile="0.5"} NaN"#, "t_count 12500"));
}

#[test]
fn series_and_waiting_values_past_their_limits_are_counted() {
    let mut it = Scraped::with_limits("defaults: {ttl: 10s}", 2, 1);
    let error = |reason| format!("statsd_exporter_events_error_total{{reason=\"{reason}\"}}");
    it.after(0, "a:1|c");
    assert_eq!(it.value(&error("queue_full")), 1.0);

    let mut it = Scraped::with_limits("defaults: {ttl: 10s}", 2, 1 << 20);
    assert_eq!(it.after(0, "a:1|c\nb:1|c\nc:1|c\na:1|c"), ["a 2", "b 1"]);
    assert_eq!(it.value(&error("too_many_series")), 1.0);
    assert_eq!(it.after(10, "c:1|c"), ["c 1"]);
}

#[test]
fn forgetting_idle_sources_loses_and_confuses_nothing() {
    let mut it = Scraped::new("mappings: [{match: 'pod.*', name: pods}]");
    for round in 1..=3 {
        let lines: String = (0..1500).map(|pod| format!("pod.{round}x{pod}:1|c\n")).collect();
        it.after(round, &format!("{lines}steady:1|c"));
        for _ in 0..2 {
            it.fixture.receive("steady:1|c");
            it.collector.forget_idle_sources(&it.fixture.db);
        }
        let expected = [format!("pods {}", 1500 * round), format!("steady {}", 4 * round)];
        assert_eq!(it.after(round, "steady:1|c"), expected);
        assert_eq!(it.collector.source_count(), 1);
    }
}
