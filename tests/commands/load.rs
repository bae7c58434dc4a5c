//! `sketchd load`.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::Value;

use crate::support::{Process, Server, failure_of, logged_address, output_of, sketchd};
use crate::{against, assert_mentions, total};

fn report(server: &Server, args: &str) -> Value {
    let mut command = against(server, &["load"]);
    serde_json::from_str(&output_of(command.args(args.split(' ')).args([
        "--seconds",
        "60",
        "--json",
    ])))
    .unwrap()
}

#[test]
fn every_udp_line_that_is_reported_arrives() {
    let server = Server::start(&[]);
    let sent = report(
        &server,
        &format!("udp --target {} --series 7 --count 50 --rate 20000", server.address("udp")),
    );
    assert_eq!(sent["lines"], 2000);
    server.wait_for_lines(2000);
    assert_eq!(total(&server, "count", "app.web.route[0-6].time"), Some(2000.0));
    let median = server.value(r#"quantile(coalesce(combine(fetch("app.**"))), 0.5)"#).unwrap();
    assert!((18.0..22.0).contains(&median), "{median}");
}

#[test]
fn the_drain_counts_what_it_discards() {
    let arguments = "load drain --udp 127.0.0.1:0 --seconds 3 --json".split(' ');
    let mut drain = Process::spawn(sketchd().args(arguments));
    let (socket, address) =
        (UdpSocket::bind("127.0.0.1:0").unwrap(), logged_address(&drain, "udp"));
    (0..100).for_each(|_| _ = socket.send_to(b"x", address).unwrap());
    assert!(drain.wait().success());
    assert_eq!(drain.stdout(), "{\"datagrams\":100}\n");
}

#[test]
fn the_seed_decides_the_datagrams_and_a_closed_port_is_named() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let target = socket.local_addr().unwrap().to_string();
    let [first, again, other] = ["5", "5", "6"].map(|seed| {
        output_of(
            sketchd().args(["load", "udp", "--target", &target, "--count", "1", "--seed", seed]),
        );
        let mut buffer = [0; 1500];
        let length = socket.recv(&mut buffer).unwrap();
        buffer[..length].to_vec()
    });
    assert!(first == again && first != other);
    // Connected elsewhere, it keeps the port from other tests and refuses the generator.
    socket.connect(&target).unwrap();
    for rate in ["1000", "100000"] {
        let arguments = ["load", "udp", "--target", &target, "--count", "200", "--rate", rate];
        assert_mentions(&failure_of(sketchd().args(arguments)), "nothing listens");
    }
}

#[test]
fn sketches_are_stored_and_queries_are_timed() {
    let server = Server::start(&[]);
    assert_eq!(
        report(&server, "sketches --series 3 --values 500 --count 25 --batch 10")["sketches"],
        25
    );
    assert_eq!(total(&server, "count", "load.*.time"), Some(12_500.0));
    let timed = report(&server, r#"queries fetch("load.**") --count 9 --rate 500"#);
    assert_eq!(timed["queries"], 9);
    assert!(
        timed["p50_ms"]
            .as_f64()
            .is_some_and(|median| median > 0.0 && Some(median) <= timed["max_ms"].as_f64())
    );
    assert_mentions(
        &failure_of(&mut against(&server, &["load", "queries", "fetsh()"])),
        "column 1",
    );
}

#[test]
fn the_demo_has_an_incident_and_goes_live() {
    let server = Server::start(&[]);
    output_of(&mut against(&server, &["load", "demo", "--history", "200m", "--live", "1s"]));
    assert_eq!(server.query(r#"search("**")"#)["names"].as_array().unwrap().len(), 8);
    let p90 = |range| {
        server
            .value(&format!(
                r#"quantile(coalesce(fetch("api.checkout.time;region=eu", {range})), 0.9)"#
            ))
            .unwrap()
    };
    assert!(p90(r#""-170m", "-150m""#) > 3.0 * p90(r#""-2h", "-1h""#));
    assert!(server.status()["ingest"]["lines_accepted"].as_u64() > Some(2));
    assert_eq!(report(&server, "queries --count 6")["queries"], 6);
}

#[test]
fn sketches_can_be_delivered_as_agents_do() {
    let server = Server::start(&[]);
    report(&server, "sketches --as-agents --count 300 --rate 100000 --values 10 --batch 30");
    assert_eq!(total(&server, "count", "load.*.time"), Some(3000.0));
    assert_eq!(server.status()["agents"]["batches"], 10);
}
