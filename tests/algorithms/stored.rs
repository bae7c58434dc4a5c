//! Each stored kind, chosen with `--sketch`, from statsd lines to every kind of answer.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::sync::Arc;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Server, failure_of, now, wait_for, wait_until, with_query};
use crate::{SINGLE_STREAM, STORED, ask_grafana, mixed, timer_lines};

const WITHOUT_GUARANTEE: [&str; 3] = ["tdigest", "moments", "iq"];
/// Each timer gets the numbers from 1 to this.
const COUNT: u64 = 2_000;

/// Starts a server that keeps the timer `k.KIND` in each kind.
fn start_in(home: Arc<TempDir>, args: &[&str]) -> Server {
    let rules = STORED.map(|kind| format!("--sketch=k.{kind}={kind}"));
    Server::start_in(home, &[&rules.each_ref().map(String::as_str), args].concat())
}

fn start(args: &[&str]) -> Server {
    start_in(Arc::new(TempDir::new().unwrap()), args)
}

/// Gives every kind its values, half each with the two line endings.
fn fill(server: &Server, suffixes: [&str; 2]) {
    let half = |kind, index: usize| {
        timer_lines(&format!("k.{kind}"), mixed(COUNT).skip(index).step_by(2), suffixes[index])
    };
    for index in 0..2 {
        server.write(&STORED.map(|kind| half(kind, index)).concat());
    }
}

/// Two windows of one minute, a few minutes ago.
fn filled_in_the_past() -> Server {
    let (server, minute) = (start(&[]), now() / 60 * 60 - 240);
    fill(&server, [&format!("|T{minute}"), &format!("|T{}", minute + 30)]);
    server
}

#[track_caller]
fn assert_near(kind: &str, what: &str, found: Option<f64>, truth: f64) {
    let allowed = if kind == "exact" { 1e-9 } else { 0.03 };
    assert!(
        found.is_some_and(|found| (found / truth - 1.0).abs() <= allowed),
        "{kind}: {what} is {found:?}, not {truth}"
    );
}

fn p90(server: &Server, input: &str) -> Value {
    server.query(&format!("quantile(coalesce({input}), 0.9)"))
}

/// Checks the p90 of all values, and that it has true bounds just if the kind has a guarantee.
#[track_caller]
fn assert_p90(server: &Server, kind: &str) {
    let answer = p90(server, &format!("fetch(\"k.{kind}\")"));
    let point = &answer["series"][0]["points"][0];
    assert!(point["count"] == COUNT && answer.get("warnings").is_none(), "{answer}");
    assert_near(kind, "p90", point["value"].as_f64(), 1_800.0);
    match point["lower"].as_f64().zip(point["upper"].as_f64()) {
        Some((lower, upper)) => {
            assert!(
                !WITHOUT_GUARANTEE.contains(&kind) && (lower..=upper).contains(&1_800.0),
                "{answer}"
            );
            assert_eq!(lower == upper, kind == "exact", "{answer}");
        }
        None => assert!(WITHOUT_GUARANTEE.contains(&kind), "{answer}"),
    }
}

#[test]
fn each_kind_survives_a_restart_and_a_rollup() {
    let args = ["--retention", "1s:2s,2s:1d", "--flush-interval", "1s"];
    let server = start(&args);
    fill(&server, ["", ""]);
    STORED.iter().for_each(|kind| assert_p90(&server, kind));

    let server = start_in(server.stop(), &args);
    wait_until("the finest windows to expire", || {
        let answer = server.query("count(combine(fetch(\"k.*\")))");
        let length =
            |point: &Value| point["end"].as_i64().unwrap() - point["start"].as_i64().unwrap();
        answer["series"][0]["points"].as_array().unwrap().iter().all(|point| length(point) == 2)
    });
    STORED.iter().for_each(|kind| assert_p90(&server, kind));
}

#[test]
fn each_kind_serves_every_operator() {
    let server = filled_in_the_past();
    for kind in STORED {
        let fetch = format!("fetch(\"k.{kind}\")");
        let ask = |pipeline: &str| {
            server.value(&pipeline.replace('X', "coalesce(F)").replace('F', &fetch))
        };
        for (pipeline, truth) in [
            ("count(X)", 2_000.0),
            ("sum(X)", 2_001_000.0),
            ("mean(X)", 1_000.5),
            ("min(X)", 1.0),
            ("max(X)", 2_000.0),
            ("rate(X)", 50.0),
        ] {
            assert_eq!(ask(pipeline), Some(truth), "{kind}: {pipeline}");
        }
        for (pipeline, truth) in [
            ("stddev(X)", ((2_000.0_f64.powi(2) - 1.0) / 12.0).sqrt()),
            ("quantile(group(\"minutes\", F), 0.5)", 1_000.0),
            ("quantile(combine(X), 0.99)", 1_980.0),
            ("quantile(coalesce(shift(\"1m\", F)), 0.9)", 1_800.0),
            ("rank(X, 1500)", 0.75),
            ("histogram(X, 1200, 1800)", 1_200.0),
            ("trimmed_mean(X, 0.5, 0.9)", 1_400.5),
            ("above(quantile(X, 0.9), 1700)", 1_800.0),
            ("top(1, quantile(X, 0.9))", 1_800.0),
        ] {
            assert_near(kind, pipeline, ask(pipeline), truth);
        }
        assert_eq!(ask("above(quantile(X, 0.9), 1900)"), None, "{kind}");
    }
}

#[test]
fn each_kind_serves_both_grafana_protocols() {
    let server = filled_in_the_past();
    let last_value = |answer: Value| {
        answer[0]["datapoints"].as_array().unwrap().iter().rev().find_map(|point| point[0].as_f64())
    };
    for kind in STORED {
        let target = format!("quantile(coalesce(fetch(\"k.{kind}\")), 0.9)");
        let panel = ask_grafana(
            &server,
            "/grafana/query",
            json!({ "targets": [{ "refId": "A", "target": target }] }),
        );
        assert_near(kind, "the panel", last_value(panel), 1_800.0);

        let target = format!("stats.timers.k.{kind}.upper_90");
        let render = with_query(
            "/graphite/render",
            &[("target", &target), ("from", "-10min"), ("format", "json")],
        );
        assert_near(kind, "the render", last_value(server.get(&render).json()), 1_800.0);
    }
}

#[test]
fn each_kind_reaches_the_graphite_backend() {
    let carbon = TcpListener::bind("127.0.0.1:0").unwrap();
    let server =
        start(&["--graphite", &carbon.local_addr().unwrap().to_string(), "--flush-interval", "1s"]);
    // Each datagram holds one timer whole, so that no flush can cut it in two.
    for kind in STORED {
        server.send(format!(
            "k.{kind}{}",
            mixed(500).map(|value| format!(":{value}|ms")).collect::<String>()
        ));
    }
    let (sender, received) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let mut lines = carbon
            .incoming()
            .flatten()
            .flat_map(|stream| BufReader::new(stream).lines().map_while(Result::ok));
        lines.try_for_each(|line| sender.send(line))
    });
    let mut lines = Vec::new();
    for kind in STORED {
        let prefix = format!("stats.timers.k.{kind}.upper_90 ");
        let value = wait_for("a flush", || {
            lines.extend(received.try_iter());
            lines
                .iter()
                .find_map(|line| line.strip_prefix(&prefix)?.split(' ').next()?.parse().ok())
        });
        assert_near(kind, "upper_90", Some(value), 450.0);
    }
}

#[track_caller]
fn assert_converted(answer: &Value, count: u64, has_bounds: bool) {
    let point = &answer["series"][0]["points"][0];
    assert!(
        answer["warnings"][0].as_str().is_some_and(|warning| warning.contains("weaker")),
        "{answer}"
    );
    assert_eq!(
        (&point["count"], point["lower"].is_number()),
        (&json!(count), has_bounds),
        "{answer}"
    );
    assert_near("converted", "p90", point["value"].as_f64(), 1_800.0);
}

#[test]
fn unlike_kinds_combine_and_say_that_the_bounds_are_weaker() {
    let server = filled_in_the_past();
    let sketched = STORED.iter().filter(|&&kind| kind != "exact");
    for (first, second) in
        sketched.clone().flat_map(|a| sketched.clone().map(move |b| (a, b))).filter(|(a, b)| a != b)
    {
        let answer = p90(&server, &format!("combine(fetch(\"k.{first}\"), fetch(\"k.{second}\"))"));
        assert_converted(
            &answer,
            2 * COUNT,
            !WITHOUT_GUARANTEE.contains(first) && !WITHOUT_GUARANTEE.contains(second),
        );
    }
    assert_converted(&p90(&server, "combine(fetch(\"k.*\"))"), 7 * COUNT, false);
}

#[test]
fn a_series_that_changes_kind_still_answers() {
    let lines = timer_lines("api", mixed(COUNT), &format!("|T{}", now() - 60));
    let server = Server::start(&["--sketch", "api=ddsketch"]);
    server.write(&lines);
    let server = Server::start_in(server.stop(), &["--sketch", "api=req(k=24)"]);
    server.write(&lines);
    assert_converted(&p90(&server, "fetch(\"api\")"), 2 * COUNT, true);
}

#[test]
fn a_single_stream_algorithm_is_refused_with_the_reason() {
    let home = TempDir::new().unwrap();
    for name in SINGLE_STREAM {
        let message =
            failure_of(&mut Server::command(home.path(), &["--sketch", &format!("api.*={name}")]));
        assert!(
            message.contains(&format!("{name} cannot be stored: it ")) && message.contains("merge"),
            "{message}"
        );
    }
}
