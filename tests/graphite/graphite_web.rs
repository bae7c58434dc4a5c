//! Sends the same requests to sketchd and to Debian's graphite-web, which hold the same points.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use regex::{Captures, Regex};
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

/// The cases in a file beside this one.
fn cases(file: &str) -> Vec<String> {
    let text = std::fs::read_to_string(repository("tests/graphite").join(file)).unwrap();
    let lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.map(|line| line.replace("G.", "stats.gauges.")).collect()
}

/// `text` with the epoch seconds in place of each `@600`, which is so many seconds into `hour`.
fn with_times(text: &str, hour: i64) -> String {
    let time = |found: &Captures<'_>| (hour + found[1].parse::<i64>().unwrap()).to_string();
    Regex::new(r"@(\d+)").unwrap().replace_all(text, time).into_owned()
}

fn requests(hour: i64) -> Vec<String> {
    let mut urls = Vec::new();
    let mut render = |parameters: &[(&str, &str)]| {
        urls.push(with_query("/render", &[parameters, &[("format", "json")]].concat()));
    };
    for target in with_times(&cases("targets.txt").join("\n"), hour).lines() {
        for (from, until, max_points) in
            [(600, 1200, 1000), (643, 1337, 1000), (643, 1337, 9), (590, 1200, 1)]
        {
            let [from, until, max_points] =
                [hour + from, hour + until, max_points].map(|n| n.to_string());
            let range = [("from", &*from), ("until", &until), ("maxDataPoints", &max_points)];
            render(&[&[("target", target)], &range[..]].concat());
        }
    }
    // A level line starts at `from`. The present is a Saturday, a week after summer time ended.
    for time in cases("times.txt") {
        for zone in ["UTC", "America/New_York"] {
            let rest = [("until", "20400101"), ("now", "03:17_20261107"), ("tz", zone)];
            render(&[&[("target", "threshold(1)"), ("from", &time)], &rest[..]].concat());
        }
    }
    for case in with_times(&cases("requests.txt").join("\n"), hour).lines() {
        let (path, query) = case.split_once('?').unwrap_or((case, ""));
        let pairs = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        urls.push(with_query(path, &pairs.collect::<Vec<_>>()));
    }
    urls
}

/// Seconds into the hour, and tags.
const EVENTS: [(i64, &str); 4] = [(700, "api"), (700, "api db"), (701, "db"), (1190, "api")];

/// What `graphite_web.py` prints, once both servers hold the same points and events.
fn ask_both(server: &Server, hour: i64, urls: &[String]) -> Value {
    let (points, events) = (points(hour), EVENTS.map(|(time, tags)| (hour + time, tags)));
    let lines = points.iter().flat_map(|(name, points)| {
        points.iter().map(move |(time, value)| format!("{name}:{value}|g|T{}\n", time - 10))
    });
    let event_lines = events
        .map(|(time, tags)| format!("_e{{5,1}}:event|x|d:{time}|#{}\n", tags.replace(' ', ",")));
    server.write(&lines.chain(event_lines).collect::<String>());

    let series = BTreeMap::from_iter(
        points.iter().map(|(name, points)| (format!("stats.gauges.{name}"), points)),
    );
    let job =
        json!({ "series": series, "events": events, "server": server.http, "requests": urls });
    let home = tempfile::tempdir().unwrap();
    let job_file = home.path().join("job.json");
    std::fs::write(&job_file, job.to_string()).unwrap();
    let script = repository("tests/graphite/graphite_web.py");
    let output = output_of(Command::new("/usr/bin/python3").arg(script).arg(job_file));
    serde_json::from_str(&output).unwrap()
}

/// Where two replies first differ. Graphite spells some numbers in names and tags `2.0`, not `2`.
fn difference(ours: &Value, theirs: &Value) -> Option<String> {
    let inner = match (ours, theirs) {
        (Value::Array(a), Value::Array(b)) if a.len() == b.len() => {
            let differs = |(index, (a, b))| Some(format!("[{index}]{}", difference(a, b)?));
            return a.iter().zip(b).enumerate().find_map(differs);
        }
        (Value::Object(a), Value::Object(b)) => {
            // Rows of its tag database have numbers, and a file has the times of its own points.
            let is_its_own = |key: &str| key == "intervals" || theirs[key].is_u64() && key == "id";
            // Our nodes have the tree's keys besides.
            let ours_only = a.keys().filter(|_| !b.contains_key("is_leaf"));
            let mut keys = ours_only.chain(b.keys()).filter(|key| !is_its_own(key));
            return keys
                .find_map(|key| Some(format!(".{key}{}", difference(&ours[key], &theirs[key])?)));
        }
        (Value::Number(a), Value::Number(b)) => is_close(a.as_f64()?, b.as_f64()?),
        (Value::String(a), Value::String(b)) if a != b => {
            matches!((a.parse(), b.parse()), (Ok(a), Ok(b)) if is_close(a, b))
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
    let urls = requests(hour);
    let server = Server::with_config(CONFIG, &["--retention", "10s:9d"]);
    let answer = ask_both(&server, hour, &urls);

    let mut faults = Vec::new();
    for (index, url) in urls.iter().enumerate() {
        let [ours, theirs] = [0, 1].map(|side| &answer["replies"][index][side]);
        let refusal = theirs.get("status").map(|_| format!(": Graphite refuses: {theirs}"));
        let request =
            form_urlencoded::parse(url.as_bytes()).map(|(name, value)| format!("{name}={value} "));
        let fault = refusal.or_else(|| difference(ours, theirs));
        faults.extend(fault.map(|fault| request.collect::<String>() + &fault));
    }
    assert!(faults.is_empty(), "{} of {} differ:\n{}", faults.len(), urls.len(), faults.join("\n"));

    check_functions(&server.get("/functions").json(), &answer["functions"]);
}

/// Each function is described as Graphite describes it, and some target calls it.
fn check_functions(ours: &Value, theirs: &Value) {
    let names = |all: &Value| BTreeSet::from_iter(all.as_object().unwrap().keys().cloned());
    assert_eq!(names(ours), names(theirs));
    let outline = |function: &Value| {
        let parameters = function["params"].as_array().unwrap().iter();
        let outlined = parameters.map(|it| json!([it["name"], it["type"], it["multiple"] == true]));
        (function["group"].clone(), Value::from_iter(outlined))
    };
    let targets = cases("targets.txt").join(" ");
    let called = BTreeSet::from_iter(targets.split(|c: char| !c.is_ascii_alphabetic()));
    for name in names(ours) {
        assert_eq!(outline(&ours[&name]), outline(&theirs[&name]), "{name}");
        assert!(called.contains(&*name), "no target calls {name}");
    }
}
