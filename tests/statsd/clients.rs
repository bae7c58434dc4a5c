//! Real clients, over the transports that they offer.

use std::process::Command;

use crate::Graphite;
use crate::support::{Server, output_of, python_tool, repository};

/// Each driver sends the same four metrics under the name of each client and transport.
fn check(mut driver: Command, script: &str, names: &[&str]) {
    let graphite = Graphite::start();
    let carbon = format!("--graphite={}", graphite.address);
    let listeners = ["--tcp=127.0.0.1:0", "--unix-datagram=datagram", "--unix-stream=stream"];
    let server = Server::start(&[&listeners[..], &[&carbon, "--flush-interval=1d"]].concat());
    let ports = ["udp", "tcp"].map(|listener| server.address(listener).port().to_string());
    output_of(driver.arg(repository(script)).args(ports).arg(server.home.path()));
    server.wait_for_lines(names.len() as u64 * 4);
    assert_eq!(server.status()["ingest"]["lines_rejected"], 0);
    server.stop();
    let flush = &graphite.flushes_from("hits", 1)[0];
    for name in names {
        let tags = if name.starts_with("statsd") { "" } else { ";env=test" };
        for (path, value) in [
            (format!("stats_counts.{name}.hits{tags}"), "3"),
            (format!("stats.gauges.{name}.level{tags}"), "1.5"),
            (format!("stats.timers.{name}.time.upper{tags}"), "12"),
            (format!("stats.sets.{name}.users.count{tags}"), "1"),
        ] {
            assert_eq!(flush.get(&path).map(String::as_str), Some(value), "{path}");
        }
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Python: run scripts/test")]
fn python_clients() {
    let names = "statsd_udp statsd_tcp statsd_stream datadog_udp datadog_datagram datadog_stream";
    check(python_tool("python"), "tests/statsd/clients.py", &names.split(' ').collect::<Vec<_>>());
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn hot_shots() {
    check(Command::new("node"), "tests/statsd/clients.js", &["udp", "tcp", "uds", "stream"]);
}
