//! The exporter as a real Prometheus and `promtool` see it.

use std::fs;
use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Exporter, data};
use crate::programs::{Prometheus, promtool};
use crate::support::{logged_address, new_home, now, request, wait_until, with_query};

/// A Prometheus that scrapes one exporter.
struct Scraper {
    prometheus: Prometheus,
    _home: Arc<TempDir>,
}

impl Scraper {
    /// One that asks for text and one that asks for protobuf, once each has scraped `exporter`.
    fn pair(exporter: &Exporter) -> [Self; 2] {
        let config = json!({
            "global": { "scrape_interval": "3s" },
            "scrape_configs": [{ "job_name": "statsd", "static_configs": [{ "targets": [exporter.web] }] }],
        });
        let pair = [&[][..], &["--enable-feature=native-histograms"]].map(|args| {
            let home = new_home();
            Self {
                prometheus: Prometheus::start(home.path(), &config.to_string(), args),
                _home: home,
            }
        });
        for scraper in &pair {
            wait_until("a scrape", || {
                let targets = request("GET", &scraper.prometheus.url("/api/v1/targets"), &[], b"");
                let error = &targets.unwrap().json()["data"]["activeTargets"][0]["lastError"];
                // A busy machine may miss the timeout.
                assert!(
                    error.as_str().is_none_or(|it| it.is_empty() || it.contains("deadline")),
                    "{error}"
                );
                scraper.query("up == 1") != json!([])
            });
        }
        pair
    }

    fn query(&self, expression: &str) -> Value {
        query(&self.prometheus.url(""), &[("query", expression)])
    }

    #[track_caller]
    fn value(&self, expression: &str) -> f64 {
        first_value(&self.query(expression), expression)
    }
}

fn query(base: &str, parameters: &[(&str, &str)]) -> Value {
    let url = with_query(&format!("{base}/api/v1/query"), parameters);
    request("GET", &url, &[], b"").unwrap().json()["data"]["result"].take()
}

#[track_caller]
fn first_value(result: &Value, expression: &str) -> f64 {
    result[0]["value"][1]
        .as_str()
        .unwrap_or_else(|| panic!("{expression}: {result}"))
        .parse()
        .unwrap()
}

/// Lines whose names clash in every way, and whose tags hold any bytes.
fn awkward_lines() -> Vec<u8> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let stems =
        ["x", "x.y", "x_y", "x-y", "9", "é", "request.a.b.time", "statsd_exporter_samples_total"];
    let keys = ["k", "k.", "k_", "le", "quantile", "__name__", "1", "東", "route", "exported_le"];
    let mut lines = Vec::new();
    for _ in 0..3000 {
        let mut pick = |choices: &[&str]| choices.choose(&mut random).unwrap().to_string();
        let name = pick(&stems) + &pick(&["", "", "_sum", "_count", "_bucket", "_count_sum"]);
        let value = pick(&["1", "-1", "0", "1e100", "1e-100"]);
        let (kind, rate) = (pick(&["c", "g", "ms", "h", "s"]), pick(&["1", "0.3", "5", "1e-12"]));
        let tags = [pick(&keys), pick(&keys)];
        lines.extend(format!("{name}:{value}|{kind}|@{rate}|#").bytes());
        for key in tags {
            let bytes =
                random.random::<[u8; 3]>().map(|byte| if byte == b'\n' { b'"' } else { byte });
            lines.extend(
                [key.as_bytes(), b":", &bytes[..random.random_range(0..=3)], b","].concat(),
            );
        }
        lines.push(b'\n');
    }
    lines
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Prometheus: run scripts/test")]
fn prometheus_reads_both_formats_whatever_was_sent() {
    let exporter = Exporter::start(&data("mapping.yaml"), &[]);
    exporter.send(data("lines.txt"));
    exporter.send(awkward_lines());
    let page = exporter.send("odd:1|g|#path:C:\\\"東京\"\\n\n");

    let path = exporter.home.path().join("page.txt");
    fs::write(&path, &page).unwrap();
    let check = promtool().args(["check", "metrics"]).stdin(fs::File::open(path).unwrap()).output();
    let check = check.unwrap();
    // 3 is for advice on names, such as `_total` for a counter, which are the senders' and statsd_exporter's.
    assert_eq!(check.status.code(), Some(3), "{}", String::from_utf8_lossy(&check.stderr));

    let [text, protobuf] = Scraper::pair(&exporter);
    let samples = page.lines().filter(|line| !line.starts_with('#')).count();
    assert!(samples > 1000);
    // Two samples with the same name and labels would count once.
    assert_eq!(text.value(r#"count({__name__!~"up|scrape_.*", job="statsd"})"#), samples as f64);
    for line in data("page.txt").lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.rsplit_once(' ').unwrap();
        assert_eq!(text.value(series), value.parse::<f64>().unwrap(), "{series}");
    }
    for scraper in [&text, &protobuf] {
        assert_eq!(scraper.query("odd")[0]["metric"]["path"], "C:\\\"東京\"\\n");
        assert_eq!(
            scraper.value("shop_views_total + ignoring(region, team) shop_cache_bytes"),
            1549.0
        );
        assert_eq!(scraper.value(r#"query_seconds{quantile="0.25"}"#), 0.01);
        assert_eq!(scraper.value(r#"upload_size_bucket{le="+Inf"}"#), 3.0);
    }

    // Five buckets of schema 0 are one too many, so each bucket ends at a power of 4.
    let drift = protobuf.query("clock_drift")[0]["histogram"][1].take();
    let zero = &drift["buckets"][1][2];
    let buckets = json!([
        [1, "-4", "-1", "1"],
        [3, format!("-{}", zero.as_str().unwrap()), zero, "1"],
        [0, "0.25", "1", "2"],
        [0, "1", "4", "2"],
        [0, "64", "256", "1"],
    ]);
    assert_eq!(drift, json!({ "count": "7", "sum": "105.5", "buckets": buckets }));
    let share = protobuf.value(r#"histogram_fraction(2.3, 2.6, request_seconds{route="login"})"#);
    assert_eq!(share, 0.4);
}

/// Prints the table in `docs/moving-from-statsd-exporter.md`.
#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Prometheus: run scripts/test")]
fn the_p99_from_sketches_is_closer_than_that_from_default_buckets() {
    // The name, the median in milliseconds, the deviation of the logarithm, and the share that takes 20 times as long.
    let shapes = [
        ("cache", 0.4, 0.5, 0.0),
        ("api", 40.0, 0.5, 0.0),
        ("steady", 260.0, 0.05, 0.0),
        ("retries", 60.0, 0.3, 0.02),
        ("spread", 100.0, 1.0, 0.0),
        ("batch", 8000.0, 0.6, 0.0),
    ];
    let flags = ["--data-dir", "data", "--http", "127.0.0.1:0"];
    let exporter = Exporter::start("defaults: {observer_type: histogram}", &flags);
    let (mut random, end) = (Xoshiro256PlusPlus::seed_from_u64(1), now() / 10 * 10 - 20);
    let truths = shapes.map(|(name, median, deviation, slow_share): (_, f64, f64, _)| {
        let (mut timings, mut lines) = (Vec::new(), String::new());
        for time in (end - 300..end).step_by(10) {
            for _ in 0..1000 {
                let (radius, angle) =
                    (-2.0 * (1.0 - random.random::<f64>()).ln(), random.random::<f64>());
                let normal = radius.sqrt() * (std::f64::consts::TAU * angle).cos();
                let delay = if random.random_bool(slow_share) { 20.0 } else { 1.0 };
                let timing = median * delay * (deviation * normal).exp();
                lines += &format!("{name}:{timing}|ms|T{time}\n");
                timings.push(timing / 1000.0);
            }
        }
        exporter.send(lines);
        timings.sort_by(f64::total_cmp);
        timings[timings.len() * 99 / 100 - 1]
    });

    let [text, protobuf] = Scraper::pair(&exporter);
    let sketchd = format!("http://{}/prometheus", logged_address(&exporter.process, "http"));
    let (mut our_errors, mut classic_errors) = (0.0, 0.0);
    println!("| timings | true p99 | default buckets | native buckets | sketchd |");
    for ((name, ..), truth) in shapes.into_iter().zip(truths) {
        let classic = text.value(&format!("histogram_quantile(0.99, {name}_bucket)"));
        let native = protobuf.value(&format!("histogram_quantile(0.99, {name})"));
        let p99 = format!("histogram_quantile(0.99, sum by (le) (rate({name}_bucket[5m])))");
        let ours =
            first_value(&query(&sketchd, &[("query", &p99), ("time", &end.to_string())]), &p99);
        let [classic, native, ours] = [classic, native, ours].map(|it| 100.0 * (it / truth - 1.0));
        println!(
            "| {name} | {:.1} ms | {classic:+.1}% | {native:+.2}% | {ours:+.2}% |",
            1000.0 * truth
        );
        // Native buckets are 9.1% wide.
        assert!(ours.abs() < 6.0 && native.abs() < 9.1, "{name}");
        our_errors += ours.abs();
        classic_errors += classic.abs();
    }
    assert!(10.0 * our_errors < classic_errors);
}
