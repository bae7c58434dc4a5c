//! The queries in `queries/`, asked of sketchd and of a Prometheus that holds what scrapes would have given it.
//!
//! A line is a query, and `$T` in it is a time. `OURS => THEIRS` spells it differently for Prometheus, and must
//! stand under a comment `# differs: WORDS`, whose words are in the manual's list of differences.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;

use serde_json::Value;

use crate::programs::{Prometheus, promtool};
use crate::support::{Reply, Server, new_home, now, output_of, repository, request, with_query};

const WINDOWS: i64 = 120;
const BUCKETS: [&str; 4] = ["0.05", "0.25", "1", "+Inf"];
const MAPPING: &str = "
defaults:
  observer_type: histogram
  histogram_options: {buckets: [0.05, 0.25, 1]}
mappings:
- {match: 'http.*.requests', name: http_requests_total, labels: {code: $1}}
- {match: 'cache.*', name: cache_bytes_total, scale: 1024}
- {match: sessions, name: sessions, ttl: 1m}
";

/// The same data twice: as statsd lines, and as a scrape at the end of every window.
struct Data {
    start: i64,
    lines: String,
    /// By name and labels, the value at the end of each window that has one.
    scraped: BTreeMap<String, BTreeMap<i64, f64>>,
}

/// A number below `limit` that looks random.
fn noise(seed: i64, window: i64, limit: i64) -> i64 {
    let mixed = ((seed * 1000 + window) as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 33) as i64 % limit
}

/// Tags such as `a:b,c:d` as labels.
fn labels(tags: &str) -> String {
    let pairs = tags.split(',').filter_map(|tag| tag.split_once(':'));
    pairs.map(|(key, value)| format!("{key}=\"{value}\"")).collect::<Vec<_>>().join(",")
}

impl Data {
    fn send(&mut self, name: &str, value: f64, kind: &str, tags: &str, window: i64) {
        writeln!(self.lines, "{name}:{value}|{kind}|#{tags}|T{}", self.start + window * 10)
            .unwrap();
    }

    /// Adds to a total from `window` on.
    fn add(&mut self, name: &str, tags: &str, window: i64, amount: f64) {
        let samples = self.scraped.entry(format!("{name}{{{}}}", labels(tags))).or_default();
        for later in window..WINDOWS {
            *samples.entry(later).or_default() += amount;
        }
    }

    fn counter(&mut self, name: &str, tags: &str, window: i64, amount: i64) {
        self.send(name, amount as f64, "c", tags, window);
        self.add(&name.replace('.', "_"), tags, window, amount as f64);
    }

    /// Sets a gauge that is then scraped for `lasts` windows.
    fn gauge(&mut self, name: &str, tags: &str, window: i64, value: f64, lasts: i64) {
        self.send(name, value, "g", tags, window);
        let series = format!("{}{{{}}}", name.replace('.', "_"), labels(tags));
        let later = window..WINDOWS.min(window + lasts);
        self.scraped.entry(series).or_default().extend(later.map(|later| (later, value)));
    }

    fn timer(&mut self, name: &str, tags: &str, window: i64, milliseconds: i64) {
        self.send(name, milliseconds as f64, "ms", tags, window);
        let (name, seconds) = (name.replace('.', "_"), milliseconds as f64 / 1000.0);
        self.add(&format!("{name}_count"), tags, window, 1.0);
        self.add(&format!("{name}_sum"), tags, window, seconds);
        for bound in BUCKETS {
            let amount = f64::from(seconds <= bound.parse().unwrap());
            self.add(&format!("{name}_bucket"), &format!("{tags},le:{bound}"), window, amount);
        }
    }

    fn new(start: i64) -> Self {
        let mut data = Self { start, lines: String::new(), scraped: BTreeMap::new() };
        for window in 0..WINDOWS {
            data.add_hosts(window);
            for (queue, amount) in [("mail", 20), ("video", 5), ("print", 1)] {
                data.counter("jobs.done", &format!("queue:{queue}"), window, amount);
            }
            for (bound, amount) in [("0.1", 2), ("0.5", 7), ("2", 9), ("+Inf", 10)] {
                data.counter("manual_bucket", &format!("le:{bound},job:x"), window, amount);
            }
            for (table, milliseconds) in
                [("users", 20), ("users", 250), ("orders", 700), ("orders", 3000)]
            {
                data.timer("db.query", &format!("table:{table}"), window, milliseconds);
            }
            for (part, amount) in [("hot", 3), ("cold", window % 4)] {
                data.send(&format!("cache.{part}"), amount as f64, "c", "tier:1", window);
                data.add("cache_bytes_total", "tier:1", window, 1024.0 * amount as f64);
            }
            if window % 25 < 3 {
                data.gauge("sessions", "app:shop", window, window as f64, 6);
            }
        }
        data.gauge("capacity", "region:eu", 0, 40.0, WINDOWS);
        data.gauge("capacity", "region:us", 1, 25.0, WINDOWS);
        data.gauge("capacity", "region:asia", 2, 0.0, WINDOWS);
        data
    }

    /// What each host sends in one window. They fall silent now and then, and the last starts late.
    fn add_hosts(&mut self, window: i64) {
        let hosts =
            [("a", "eu", 0), ("b", "eu", 0), ("c", "us", 0), ("d", "us", 0), ("e", "us", 70)];
        for (seed, (host, region, born)) in (1..).zip(hosts) {
            let tags = &format!("host:{host},region:{region}");
            if window == born {
                self.gauge(
                    "node.info",
                    &format!("host:{host},rack:r{}", seed % 2),
                    window,
                    1.0,
                    WINDOWS,
                );
            }
            if window < born || noise(seed, window / 4, 4) == 0 {
                continue;
            }
            for (code, most) in [(200, 90), (500, 4)] {
                let amount = noise(seed + code, window, most) as f64;
                self.send(&format!("http.{code}.requests"), amount, "c", tags, window);
                self.add("http_requests_total", &format!("{tags},code:{code}"), window, amount);
            }
            // The fraction keeps any two hosts from tying.
            let depth = noise(seed + 10, window, 40) as f64 + seed as f64 / 8.0;
            self.gauge("queue.depth", tags, window, depth, WINDOWS);
            self.gauge("uptime", tags, window, ((window + seed * 7) % 45 * 10) as f64, WINDOWS);
            if noise(seed + 20, window, 3) == 0 {
                self.timer("api.login", tags, window, noise(seed + 30, window, 40).pow(2));
            }
        }
    }

    fn open_metrics(&self) -> String {
        let mut text = String::new();
        for (series, samples) in &self.scraped {
            for (window, value) in samples {
                writeln!(text, "{series} {value} {}", self.start + window * 10 + 10).unwrap();
            }
        }
        text + "# EOF\n"
    }
}

/// Equal, but for the rounding of numbers, which Prometheus writes as strings.
fn is_same(ours: &Value, theirs: &Value) -> bool {
    let number = |value: &Value| value.as_f64().or_else(|| value.as_str()?.parse().ok());
    match (ours, theirs, number(ours).zip(number(theirs))) {
        (Value::Array(ours), Value::Array(theirs), _) => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| is_same(a, b))
        }
        (Value::Object(ours), Value::Object(theirs), _) => {
            let has_same = |(key, ours): (&String, &Value)| match theirs.get(key) {
                Some(theirs) if key == "metric" => ours == theirs,
                theirs => theirs.is_some_and(|theirs| is_same(ours, theirs)),
            };
            ours.len() == theirs.len() && ours.iter().all(has_same)
        }
        (.., Some((a, b))) => {
            let is_near = b.is_finite() && (a - b).abs() <= 1e-12 * b.abs() + 1e-9;
            a == b || a.is_nan() && b.is_nan() || is_near
        }
        _ => ours == theirs,
    }
}

/// The `data` of a reply, or its status and type of error.
fn outcome(reply: &Reply, is_ordered: bool) -> Value {
    let mut body: Value = serde_json::from_str(&reply.text).unwrap();
    if reply.status != 200 {
        return format!("{} {}", reply.status, body["errorType"]).into();
    }
    let mut data = body["data"].take();
    data.sort_all_objects();
    if data.get("resultType").is_some_and(|kind| kind == "vector") && !is_ordered {
        data["result"].as_array_mut().unwrap().sort_by_key(|series| series["metric"].to_string());
    }
    data
}

struct Pair {
    sketchd: Server,
    prometheus: Prometheus,
    start: i64,
}

impl Pair {
    fn start() -> Self {
        let (home, data) = (new_home(), Data::new(now() / 600 * 600 - 1800));
        let theirs = home.path().join("prometheus");
        fs::create_dir(&theirs).unwrap();
        fs::write(theirs.join("samples"), data.open_metrics()).unwrap();
        let backfill = ["tsdb", "create-blocks-from", "openmetrics", "samples", "data"];
        output_of(promtool().args(backfill).current_dir(&theirs));
        // A short look-back stands in for the markers with which a scrape ends a series.
        let prometheus = Prometheus::start(&theirs, "{}", &["--query.lookback-delta=9999ms"]);

        fs::write(home.path().join("mapping.yml"), MAPPING).unwrap();
        let sketchd = Server::start_in(home, &["--mapping", "mapping.yml"]);
        sketchd.write(&data.lines);
        Self { sketchd, prometheus, start: data.start }
    }

    /// A time that is no window's end, since Prometheus 2 would take a sample there into two ranges.
    fn time(&self, seconds: i64) -> String {
        (self.start + seconds + 3).to_string()
    }

    /// Both outcomes of a request, in which `name` has a value for each server.
    fn ask(&self, path: &str, name: &str, texts: [&str; 2], others: &[(&str, &str)]) -> [Value; 2] {
        let bases = [self.sketchd.url("/prometheus"), self.prometheus.url("")];
        [0, 1].map(|side| {
            let text = texts[side].replace("$T", &self.time(600));
            let path =
                with_query(&format!("/api/v1/{path}"), &[&[(name, &*text)], others].concat());
            let reply = request("GET", &format!("{}{path}", bases[side]), &[], b"").unwrap();
            outcome(&reply, text.starts_with("sort"))
        })
    }

    /// Both outcomes of an instant query, and both of a range query.
    fn query(&self, texts: [&str; 2]) -> [[Value; 2]; 2] {
        let (start, end) = (self.time(400), self.time(1100));
        [
            self.ask("query", "query", texts, &[("time", &self.time(930))]),
            self.ask(
                "query_range",
                "query",
                texts,
                &[("start", &start), ("end", &end), ("step", "70")],
            ),
        ]
    }

    /// What is wrong with the answers to the queries in one file, and how many there are.
    fn compare(&self, file: &str) -> (Vec<String>, usize) {
        let text = fs::read_to_string(repository("tests/prometheus/queries").join(file)).unwrap();
        let manual = fs::read_to_string(repository("docs/promql.md")).unwrap();
        let (_, differences) = manual.split_once("## Differences from Prometheus").unwrap();
        let (mut faults, mut count, mut is_excused) = (Vec::new(), 0, false);
        for line in text.lines().filter(|line| !line.is_empty()) {
            if line.starts_with('#') {
                is_excused =
                    line.strip_prefix("# differs: ").is_some_and(|it| differences.contains(it));
                continue;
            }
            let (ours, theirs) = line.split_once(" => ").unwrap_or((line, line));
            assert!(
                ours == theirs || is_excused,
                "the manual does not list the difference in {line}"
            );
            let outcomes = self.query([ours, theirs]);
            // Two errors, or two empty answers, would agree whatever the query was meant to test.
            let kind = match &outcomes[0][1] {
                Value::String(_) => "errors.promql",
                _ if outcomes.iter().all(|it| it[1]["result"] == Value::Array(vec![])) => {
                    "empty.promql"
                }
                _ => "",
            };
            if kind != file
                && (!kind.is_empty() || ["errors.promql", "empty.promql"].contains(&file))
            {
                faults.push(format!(
                    "{line}\n  does not belong in {file}: {:.200}",
                    outcomes[0][1].to_string()
                ));
            }
            if let Some([ours, theirs]) =
                outcomes.iter().find(|[ours, theirs]| !is_same(ours, theirs))
            {
                faults.push(format!(
                    "{line}\n  ours:   {:.600}\n  theirs: {:.600}",
                    ours.to_string(),
                    theirs.to_string()
                ));
            }
            count += 1;
        }
        (faults, count)
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Prometheus: run scripts/test")]
fn queries_and_lists_give_prometheuss_answers() {
    let (pair, mut faults, mut total) = (Pair::start(), Vec::new(), 0);
    for file in fs::read_dir(repository("tests/prometheus/queries")).unwrap() {
        let (found, count) = pair.compare(file.unwrap().file_name().to_str().unwrap());
        faults.extend(found);
        total += count;
    }
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
    assert!(total >= 200, "{total} queries");

    for selector in ["queue_depth{region=\"us\"}", "{__name__=~\"db_query_.*\"}", "{code=\"500\"}"]
    {
        for path in
            ["series", "labels", "label/__name__/values", "label/le/values", "label/host/values"]
        {
            let [ours, theirs] = pair.ask(path, "match[]", [selector; 2], &[]);
            let sorted = |list: &Value| {
                let mut texts =
                    Vec::from_iter(list.as_array().unwrap().iter().map(Value::to_string));
                texts.sort();
                texts
            };
            assert_eq!(sorted(&ours), sorted(&theirs), "{path} {selector}");
        }
    }
}
