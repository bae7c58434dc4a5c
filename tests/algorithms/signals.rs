//! Live signals, from statsd lines to queries and annotations.

use serde_json::json;

use crate::support::{Server, failure_of, now, wait_for, wait_until};
use crate::{ask_grafana, mixed, timer_lines};

const ONE_SECOND_WINDOWS: [&str; 4] = ["--retention", "1s:1h", "--flush-interval", "1s"];

fn start(rules: &[(&str, &str)]) -> Server {
    let table = |(series, kind): &(&str, &str)| {
        format!("[[ingest.signals]]\nseries = '{series}'\nkind = '{kind}'\n")
    };
    Server::with_config(&rules.iter().map(table).collect::<String>(), &ONE_SECOND_WINDOWS)
}

fn latest(server: &Server, series: &str) -> Option<f64> {
    server.value(&format!("last(coalesce(fetch(\"{series}\")))"))
}

#[test]
fn smoothed_percentiles_are_stored_beside_their_timer() {
    let server = start(&[("a", "ewsa"), ("b", "monotone-sa")]);
    for name in ["a", "b", "other"] {
        server.write(&timer_lines(name, mixed(1_000), "|#region:us"));
    }
    wait_for("the signal", || latest(&server, "b.smooth.p50"));
    let server = Server::start_in(server.stop(), &ONE_SECOND_WINDOWS);
    for name in ["a", "b"] {
        for percentile in [50.0, 90.0, 99.0] {
            let value = latest(&server, &format!("{name}.smooth.p{percentile};region=us")).unwrap();
            assert!((value - percentile * 10.0).abs() < 15.0, "{name} p{percentile}: {value}");
        }
        assert_eq!(server.value(&format!("count(coalesce(fetch(\"{name}\")))")), Some(1_000.0));
    }
    assert_eq!(server.query("search(\"other**\")")["names"], json!(["other"]));
}

#[test]
fn a_change_becomes_an_annotation_and_bins_are_learned() {
    let server = start(&[("api.*", "p2-extended")]);
    let send_window = |scale: u64, windows: usize| {
        server.write(&timer_lines(
            "api.login",
            mixed(1_000).map(|n| scale * (10 + n * n / 1_000)),
            "",
        ));
        wait_until("the window to end", || {
            server.query("sum(fetch(\"api.login.changes\"))")["series"][0]["points"][windows - 1]
                .is_object()
        });
        server.value("sum(coalesce(fetch(\"api.login.changes\")))")
    };
    assert_eq!([send_window(1, 1), send_window(1, 2)], [Some(0.0); 2]);
    assert_eq!(
        server.value("sum(coalesce(combine(fetch(\"api.login.bin_count\"))))"),
        Some(1_000.0)
    );
    let first_cut = latest(&server, "api.login.bin_upper;bin=01").unwrap();
    let in_first_bin = mixed(1_000).filter(|n| (10 + n * n / 1_000) as f64 <= first_cut).count();
    assert_eq!(
        server.value("sum(coalesce(fetch(\"api.login.bin_count;bin=01\")))"),
        Some(in_first_bin as f64)
    );

    assert_eq!(send_window(3, 3), Some(1.0));
    let request = json!({ "annotation": { "query": "signal:change" } });
    let annotations = ask_grafana(&server, "/grafana/annotations", request);
    assert_eq!(annotations.as_array().unwrap().len(), 1, "{annotations}");
    assert_eq!(annotations[0]["title"], "api.login changed");
    let events =
        server.get("/graphite/events/get_data?from=-1h&until=now&tags=signal:change").json();
    assert_eq!(events[0]["what"], "api.login changed");
    let for_the_page = server.get("/api/v1/events?from=-1h&to=now").json();
    assert_eq!(for_the_page["events"][0]["title"], "api.login changed");
}

#[test]
fn open_sessions_are_counted_and_aged_until_they_end() {
    let server = start(&[("jobs", "rss")]);
    let began = now();
    let starts =
        |minutes: std::ops::Range<u64>| minutes.map(move |ago| (began as u64 - 60 * ago) * 1_000);
    for (lines, open, median_minutes) in [
        (timer_lines("jobs.start", starts(0..9), ""), 9.0, 4.0),
        (timer_lines("jobs.end", starts(0..6), ""), 3.0, 7.0),
    ] {
        server.send(lines);
        wait_until("the sessions to be counted", || latest(&server, "jobs.open") == Some(open));
        let waited = latest(&server, "jobs.age.p50").unwrap() / 1e3 - median_minutes * 60.0;
        assert!((0.0..=(now() - began) as f64).contains(&waited), "{waited}");
    }
    assert_eq!(server.query("search(\"jobs.{start,end}\")")["names"], json!([]));
}

#[test]
fn a_bad_rule_stops_the_server_with_the_reason() {
    let home = tempfile::tempdir().unwrap();
    std::fs::write(
        home.path().join("bad.toml"),
        "[[ingest.signals]]\nseries = 'a'\nkind = 'ewsa'\nweight = 2\n",
    )
    .unwrap();
    let message = failure_of(&mut Server::command(home.path(), &["--config", "bad.toml"]));
    assert!(message.contains("weight must be"), "{message}");
}
