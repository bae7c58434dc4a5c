//! The generated names hold what the Graphite backend sent for the same traffic.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use crate::is_close;
use crate::support::{Server, wait_for, with_query};

/// Values by time and path.
type Points = BTreeMap<(i64, String), f64>;

/// Stands in for Carbon. Gives its address, and what it has been sent.
fn carbon() -> (String, Arc<Mutex<Points>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, points) = (listener.local_addr().unwrap(), Arc::<Mutex<Points>>::default());
    let shared = points.clone();
    std::thread::spawn(move || {
        for line in listener.incoming().flat_map(|stream| BufReader::new(stream.unwrap()).lines()) {
            let Ok(line) = line else { return };
            let [path, value, time] = line.split(' ').collect::<Vec<_>>()[..] else { return };
            shared
                .lock()
                .unwrap()
                .insert((time.parse().unwrap(), path.into()), value.parse().unwrap());
        }
    });
    (address.to_string(), points)
}

fn traffic(round: u32) -> String {
    let timings = (1..=25).map(|i| format!("app.login:{}|ms\n", f64::from(i * i * round) / 8.0));
    let others = format!(
        "app.hits:{round}|c\napp.hits:2|c|@0.1\napp.hits:5|c|#region:us\napp.slow:{round}|ms|@0.25|#b:2,a:1\n\
         app.depth:{round}0|g\napp.depth:-3|g\napp.users:ann|s\napp.users:user{round}|s\napp.round{round}:1|c\n\
         app.odd name/{round}:1|g\n"
    );
    timings.collect::<String>() + &others
}

fn assert_agreement(config: &str, flush_seconds: i64) {
    let (address, sent) = carbon();
    let flush = format!("{flush_seconds}s");
    let args = ["--graphite", &address, "--flush-interval", &flush, "--retention", "1s:1h"];
    let server = Server::with_config(config, &args);
    let flushed_after = |time: i64| {
        wait_for("a flush", || {
            sent.lock().unwrap().keys().last().map(|key| key.0).filter(|&last| last > time)
        })
    };
    let first = flushed_after(0);
    server.send(traffic(1));
    let second = flushed_after(first);
    server.send(traffic(2));
    // Idle flushes follow. A flush is whole once the next has begun.
    let until = flushed_after(second + 3 * flush_seconds) - flush_seconds;

    let mut sent = sent.lock().unwrap().clone();
    sent.retain(|(time, path), _| *time <= until && path.contains("app."));
    let (from, until) = ((first - 4).to_string(), until.to_string());
    let parameters = [("target", "seriesByTag('name=~.*app')"), ("from", &from), ("until", &until)];
    let mut served = Points::new();
    for series in
        server.get(&with_query("/graphite/render", &parameters)).json().as_array().unwrap()
    {
        for point in series["datapoints"].as_array().unwrap() {
            let key = (point[1].as_i64().unwrap(), series["target"].as_str().unwrap().to_owned());
            served.extend(point[0].as_f64().map(|value| (key, value)));
        }
    }
    assert!(sent.len() > 60, "{sent:?}");
    for key in sent.keys().chain(served.keys()) {
        let (served, sent) = (served.get(key), sent.get(key));
        let agree = served.zip(sent).is_some_and(|(served, sent)| is_close(*served, *sent));
        assert!(agree, "{key:?}: served {served:?}, sent {sent:?}");
    }
}

#[test]
fn with_statsd_defaults() {
    assert_agreement("", 1);
}

#[test]
fn with_a_namespace_histograms_and_flushes_of_two_windows() {
    let config = "
        [ingest.dialect]
        sanitize_names = false
        [backends]
        percentiles = [50, 99.9, -10]
        histograms = [{ metric = 'login', bins = [0.5, 20, 'inf'] }]
        [backends.namespace]
        legacy = false
        global_prefix = 'prod.eu'
        gauge_prefix = ''
        global_suffix = 'host1'
    ";
    assert_agreement(config, 2);
}

#[test]
fn with_idle_series_deleted() {
    assert_agreement(
        "[backends]\ndelete_idle = ['timer', 'counter', 'gauge', 'set']\ngauge_flushes = 2",
        1,
    );
}
