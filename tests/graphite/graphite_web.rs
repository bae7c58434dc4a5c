//! Sends the same requests to sketchd and to Debian's graphite-web, which hold the same points.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use serde_json::{Value, json};

use crate::is_close;
use crate::support::{Server, now, output_of, repository, with_query};

/// Gauges that are forgotten at once are the way to put any point, or a null, anywhere.
const CONFIG: &str = "[backends]\ndelete_idle = ['gauge']\n";

/// Times and values by the gauge's name and tags.
type Points = BTreeMap<&'static str, Vec<(i64, f64)>>;

fn points(hour: i64) -> Points {
    let mut state = 1_u64;
    let mut random = |below: u64| {
        state =
            state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) % below
    };
    let times =
        || [hour - 86_400, hour].into_iter().flat_map(|start| (start..start + 1800).step_by(10));
    let mut all = Points::from([("idle.hits", vec![(hour - 7200, 1.0)])]);
    for (name, below, missing_tenths) in [
        ("web1.hits", 1000, 0),
        ("web1.errors", 90, 1),
        ("web2.hits", 4, 0),
        ("web2.errors", 300, 0),
        ("web10.hits", 800, 4),
        ("web10.errors", 450, 6),
        ("load;dc=east;host=a", 50, 1),
        ("load;dc=east;host=b", 50, 1),
        ("load;dc=west;host=c", 50, 1),
    ] {
        let point =
            |time| (random(10) >= missing_tenths).then(|| (time, random(below) as f64 / 10.0));
        all.insert(name, times().filter_map(point).collect());
    }
    let mut reading = 0;
    let rising = |time| {
        reading = (reading + random(40)) % 256;
        (random(8) > 0).then_some((time, reading as f64))
    };
    all.insert("meter.total", times().filter_map(rising).collect());
    all
}

fn targets() -> Vec<String> {
    let lines = include_str!("targets.txt").lines();
    let targets = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    targets.map(|target| target.replace("G.", "stats.gauges.")).collect()
}

fn requests(hour: i64) -> Vec<String> {
    let mut urls = Vec::new();
    for target in targets() {
        for (from, until, max_points) in
            [(600, 1200, 1000), (643, 1337, 1000), (643, 1337, 9), (590, 1200, 1)]
        {
            let [from, until, max_points] =
                [hour + from, hour + until, max_points].map(|n| n.to_string());
            let parameters = [("from", &*from), ("until", &until), ("maxDataPoints", &max_points)];
            urls.push(with_query(
                "/render",
                &[&[("target", &*target), ("format", "json")], &parameters[..]].concat(),
            ));
        }
    }
    for query in [
        "stats.g*",
        "stats.gauges.*",
        "stats.gauges.*eb1*",
        "stats.gauges.*.{hits,total}",
        "stats.gauges.x",
    ] {
        urls.extend(
            ["/metrics/find", "/metrics/expand"].map(|path| with_query(path, &[("query", query)])),
        );
    }
    let completions = [
        "tags",
        "tags?tagPrefix=h",
        "tags?expr=dc=east",
        "values?tag=host",
        "values?tag=host&expr=dc=east&limit=1",
        "values?tag=dc&valuePrefix=w",
        "values?tag=name&expr=dc=west",
    ];
    urls.extend(completions.map(|rest| format!("/tags/autoComplete/{rest}")));
    urls
}

fn ask_graphite_web(points: &Points, urls: &[String]) -> Vec<Value> {
    let series = BTreeMap::from_iter(
        points.iter().map(|(name, points)| (format!("stats.gauges.{name}"), points)),
    );
    let home = tempfile::tempdir().unwrap();
    let job = home.path().join("job.json");
    std::fs::write(&job, json!({ "series": series, "requests": urls }).to_string()).unwrap();
    let script = repository("tests/graphite/graphite_web.py");
    serde_json::from_str(&output_of(Command::new("/usr/bin/python3").arg(script).arg(job))).unwrap()
}

/// Where two replies first differ. Graphite spells some numbers in names and tags `2.0`, not `2`.
fn difference(ours: &Value, theirs: &Value) -> Option<String> {
    let inner = match (ours, theirs) {
        (Value::Array(a), Value::Array(b)) if a.len() == b.len() => {
            let differs = |(index, (a, b))| Some(format!("[{index}]{}", difference(a, b)?));
            return a.iter().zip(b).enumerate().find_map(differs);
        }
        (Value::Object(a), Value::Object(b)) => {
            let keys = a.keys().chain(b.keys()).filter(|key| *key != "context");
            return keys
                .into_iter()
                .find_map(|key| Some(format!(".{key}{}", difference(&ours[key], &theirs[key])?)));
        }
        (Value::Number(a), Value::Number(b)) => is_close(a.as_f64()?, b.as_f64()?),
        (Value::String(a), Value::String(b)) if a != b => {
            a.parse::<f64>().is_ok_and(|a| b.parse() == Ok(a))
        }
        _ => ours == theirs,
    };
    let brief = |value: &Value| {
        format!("{:.160} ({:?} items)", value.to_string(), value.as_array().map(Vec::len))
    };
    (!inner).then(|| format!(": we have {}, Graphite has {}", brief(ours), brief(theirs)))
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs graphite-web: run scripts/test")]
fn every_reply_agrees_with_graphite_web() {
    let hour = now() / 3600 * 3600 - 3600;
    let (points, urls) = (points(hour), requests(hour));
    let server = Server::with_config(CONFIG, &["--retention", "10s:3d"]);
    let lines = points.iter().flat_map(|(name, points)| {
        points.iter().map(move |(time, value)| format!("{name}:{value}|g|T{}\n", time - 10))
    });
    server.write(&lines.collect::<String>());

    let mut faults = Vec::new();
    for (url, theirs) in urls.iter().zip(ask_graphite_web(&points, &urls)) {
        let reply = server.get(&format!("/graphite{url}"));
        let ours = serde_json::from_str(&reply.text).unwrap_or(Value::String(reply.text));
        let request =
            form_urlencoded::parse(url.as_bytes()).map(|(name, value)| format!("{name}={value} "));
        faults.extend(difference(&ours, &theirs).map(|fault| request.collect::<String>() + &fault));
    }
    assert!(faults.is_empty(), "{} of {} differ:\n{}", faults.len(), urls.len(), faults.join("\n"));

    let functions = server.get("/graphite/functions").json();
    let targets = targets().join(" ");
    let called = BTreeSet::from_iter(targets.split(|c: char| !c.is_ascii_alphabetic()));
    for name in functions.as_object().unwrap().keys() {
        assert!(called.contains(&**name), "no target calls {name}");
    }
}
