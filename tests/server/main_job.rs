//! Timers in, percentiles out, across a restart.

use std::net::TcpListener;

use serde_json::json;

use crate::support::{
    Process, Server, Signal, output_of, python_tool, repository, request, wait_until, with_query,
};

fn send_timings(server: &Server, seed: u32) -> Vec<f64> {
    let arguments = [server.address("udp").port().into(), seed].map(|number| number.to_string());
    let printed = output_of(
        python_tool("python").arg(repository("tests/server/send_timings.py")).args(arguments),
    );
    printed.lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Python: run scripts/test")]
fn a_real_clients_timings_survive_restarts() {
    // No flush is due, so only the signals put the data on disk.
    let args = ["--flush-interval", "1h", "--retention", "1h:1d"];
    let (mut server, mut sent) = (Server::start(&args), Vec::new());
    for (seed, signal) in [(1, Signal::TERM), (2, Signal::INT)] {
        sent.extend(send_timings(&server, seed));
        server.process.signal(signal);
        assert!(server.process.wait().success());
        assert_eq!(server.process.stdout(), "server is up\n");
        server = Server::start_in(server.home.clone(), &args);
    }
    sent.extend(send_timings(&server, 3));
    server.wait_for_lines(4001);
    sent.sort_by(f64::total_cmp);

    let path = with_query(
        "/api/v1/percentiles",
        &[("series", "shop.checkout"), ("p", "0,50,90,99,99.9,100")],
    );
    let answer = server.get(&path).json();
    for (index, rank) in [1, 6000, 10_800, 11_880, 11_988, 12_000].into_iter().enumerate() {
        let point = &answer["series"][index]["points"][0];
        let [count, value, lower, upper] =
            ["count", "value", "lower", "upper"].map(|key| point[key].as_f64().unwrap());
        assert_eq!(count, 12_000.0);
        assert!((lower..=upper).contains(&sent[rank - 1]) && sent.contains(&value), "{point}");
        assert!(sent.partition_point(|&other| other <= value).abs_diff(rank) <= 180, "{point}");
    }
    assert_eq!(server.get(&path).json(), answer);
    assert_eq!(server.value("quantile(coalesce(fetch(\"shop.login\")), 0.99)"), Some(12.3));
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Python: run scripts/test")]
fn gunicorn_reports_its_requests() {
    let server = Server::start(&[]);
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut command = python_tool("gunicorn");
    command.args([
        "--bind",
        &address,
        "--statsd-host",
        &server.address("udp").to_string(),
        "wsgiref.simple_server:demo_app",
    ]);
    let mut gunicorn =
        Process::spawn(command.current_dir(server.home.path()).env("HOME", server.home.path()));
    for _ in 0..20 {
        wait_until("gunicorn to answer", || {
            request("GET", &format!("http://{address}/"), &[], b"").is_ok()
        });
    }
    gunicorn.signal(Signal::TERM);
    gunicorn.wait();

    wait_until("the timings", || {
        server.value("count(coalesce(fetch(\"gunicorn.request.duration\")))") == Some(20.0)
    });
    assert_eq!(server.total("gunicorn.request.status.200"), 20.0);
    assert_eq!(server.status()["ingest"]["lines_rejected"], 0);
}

#[test]
fn a_full_datagram_survives_its_bad_line() {
    let server = Server::start(&[]);
    let good = "big:1.5e1|ms|@0.5|#k:v\r\n".repeat(1360);
    server.send(format!("{good}<b>bad\u{1b}\n{good}"));
    server.wait_for_lines(2721);
    assert_eq!(server.value("sum(coalesce(fetch(\"big;k=v\")))"), Some(2720.0 * 30.0));
    let bad = &server.status()["ingest"]["bad_lines"][0];
    assert_eq!(
        (&bad["line"], &bad["reason"]),
        (&json!("<b>bad\u{1b}"), &json!("no value: expected NAME:VALUE|TYPE"))
    );
    assert!(server.get("/metrics").text.contains("\nsketchd_lines_rejected_total 1\n"));
    assert_eq!(server.get("/healthz").status, 200);
}

#[test]
fn extreme_numbers_spoil_nothing() {
    let server = Server::start(&[]);
    let lines = "x:1e100|h|@1e-12\nx:-1e100|h|@1e-12\nx:5e-324|h\nx:1e308|h\nx:NaN|h\nx:1|h|@1e-300\nx:1|h|@0";
    let report = server.post("/api/v1/write", "text/plain", lines).json();
    assert_eq!((&report["accepted"], &report["rejected"]), (&json!(3), &json!(4)));
    let server = Server::start_in(server.stop(), &[]);
    let of =
        |statistic: &str| server.value(&format!("{statistic}(coalesce(fetch(\"x\")))")).unwrap();
    assert_eq!([of("count"), of("min"), of("max"), of("sum")], [2e12 + 1.0, -1e100, 1e100, 5e-324]);
    assert!((of("stddev") / 1e100 - 1.0).abs() < 1e-9);
}

#[test]
fn a_write_may_be_a_utf16_file() {
    let server = Server::start(&[]);
    let body: Vec<u8> = "\u{feff}a:2|c\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(server.post("/api/v1/write", "text/plain", body).json()["accepted"], 1);
    assert_eq!(server.total("a"), 2.0);
}
