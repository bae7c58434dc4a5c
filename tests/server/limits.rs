//! Each limit gives a quick, clear refusal, on a server whose memory is capped.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;

use crate::support::{Server, request, wait_until, with_query};

/// Counts what the allocator has reserved, which is more than it has touched.
const MEMORY_CAP: u64 = 2 << 30;

fn capped(config: &str) -> Server {
    let server = Server::with_config(config, &["--tcp", "127.0.0.1:0", "--allow-delete"]);
    let cap = Rlimit { current: Some(MEMORY_CAP), maximum: Some(MEMORY_CAP) };
    prlimit(Pid::from_raw(server.process.id() as i32), Resource::Data, cap).unwrap();
    server
}

fn peak_mib(server: &Server) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    status
        .split_once("VmHWM:")
        .unwrap()
        .1
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<u64>()
        .unwrap()
        >> 10
}

/// Sends raw bytes, and reads until the server closes the connection.
fn exchange(server: &Server, bytes: &str) -> String {
    let mut stream = TcpStream::connect(server.http).unwrap();
    let mut reply = Vec::new();
    let _ = stream.write_all(bytes.as_bytes()).and_then(|()| stream.read_to_end(&mut reply));
    String::from_utf8_lossy(&reply).into_owned()
}

#[test]
fn long_lines_names_and_tag_lists() {
    let server = capped("");
    let tags = |count: usize| (0..count).map(|n| format!("k{n}:v,")).collect::<String>();
    let (name, line) = ("n".repeat(9000), "x".repeat(70_000));
    let lines = format!(
        "{name}:1|c\n{line}:1|c\nok:1|c|#{}\nok:1|c|#{}\nok.{}:1|c",
        tags(129),
        tags(128),
        &name[..8000]
    );
    let report = server.post("/api/v1/write", "text/plain", lines).json();
    let reasons: Vec<_> = report["errors"]
        .as_array()
        .unwrap()
        .iter()
        .map(|error| error["reason"].as_str().unwrap())
        .collect();
    assert_eq!(
        reasons,
        [
            "the name and tags are longer than 8192 bytes",
            "the line is longer than 65536 bytes",
            "more than 128 tags"
        ]
    );

    let mut stream = TcpStream::connect(server.address("tcp")).unwrap();
    std::io::copy(&mut std::io::repeat(b'x').take(300 << 20), &mut stream).unwrap();
    stream.write_all(b"\nok:1|c\n").unwrap();
    wait_until("the line after an endless one", || server.total("ok**") == 3.0);
    assert!(peak_mib(&server) < 200);
}

#[test]
fn large_bodies() {
    let server = capped("[http]\nmax_body = '1 KiB'");
    for path in ["/api/v1/write", "/api/v1/import", "/api/v1/query", "/grafana/query"] {
        let reply = exchange(
            &server,
            &format!("POST {path} HTTP/1.1\r\ncontent-length: 9999999999\r\n\r\n"),
        );
        assert!(
            reply.starts_with("HTTP/1.1 413") && reply.contains("the body is over the limit"),
            "{reply}"
        );
    }
    let chunks = "6\r\na:1|c\n\r\n".repeat(200);
    let reply = exchange(
        &server,
        &format!(
            "POST /api/v1/write HTTP/1.1\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n{chunks}0\r\n\r\n"
        ),
    );
    assert!(reply.starts_with("HTTP/1.1 413"), "{reply}");
    assert_eq!(server.total("a"), 0.0);
    assert!(server.get("/nowhere").error(404).contains("/nowhere"));
    assert!(server.get("/api/v1/write").error(405).contains("GET"));
}

#[test]
fn slow_clients_are_cut_off_while_others_are_served() {
    let server = capped("");
    std::thread::scope(|scope| {
        let head = scope.spawn(|| exchange(&server, "GET /healthz HTT"));
        let body = scope.spawn(|| {
            exchange(&server, "POST /api/v1/write HTTP/1.1\r\ncontent-length: 100\r\n\r\na:1|c\n")
        });
        server.write("b:1|c");
        assert!(!head.join().unwrap().contains("200 OK"));
        assert!(body.join().unwrap().contains("the body arrived too slowly"));
    });
    assert_eq!(server.total("*"), 1.0);
}

#[test]
fn too_many_connections() {
    let server = capped("[http]\nmax_connections = 8\n[listen]\nmax_connections = 4");
    let held: Vec<_> = (0..8).map(|_| TcpStream::connect(server.http).unwrap()).collect();
    assert!(exchange(&server, "").contains("too many connections"));
    drop(held);
    wait_until("room again", || {
        request("GET", &server.url("/healthz"), &[], b"").is_ok_and(|reply| reply.status == 200)
    });

    let _held: Vec<_> =
        (0..6).map(|_| TcpStream::connect(server.address("tcp")).unwrap()).collect();
    wait_until("refusals", || {
        server.status()["listeners"]
            == json!({"kernel_drops": 0, "connections": 4, "connections_refused": 2})
    });
}

#[test]
fn a_flood_of_series_is_refused_named_and_deleted() {
    let server = capped("[ingest]\nmax_series = 1000");
    server.write("known:1|c");
    let flood: String =
        (0..100_000).map(|user| format!("app.session.u{user}.time:1|c\n")).collect();
    let report = server.post("/api/v1/write", "text/plain", flood + "known:1|c").json();
    assert_eq!((&report["accepted"], &report["rejected"]), (&json!(1000), &json!(99_001)));
    assert_eq!(server.status()["ingest"]["refused_prefixes"][0]["prefix"], "app.session");

    let url = server.url(&with_query("/api/v1/series", &[("series", "app.session.**")]));
    assert_eq!(request("DELETE", &url, &[], b"").unwrap().json()["deleted"], 999);
    let server = Server::start_in(server.stop(), &[]);
    assert_eq!(
        (server.query("search(\"**\")")["names"].clone(), server.total("known")),
        (json!(["known"]), 2.0)
    );
}

#[test]
fn hostile_queries() {
    let server = capped("");
    server.write("a:1|ms");
    let refusal = |text: String| {
        let reply = server.post("/api/v1/query", "text/plain", text);
        assert!((400..500).contains(&reply.status));
        reply.text
    };
    assert!(
        refusal(format!("{}fetch(\"a\"){}", "coalesce(".repeat(5000), ")".repeat(5000)))
            .contains("nest")
    );
    assert!(refusal(format!("fetch(\"{}\")", "{".repeat(5000))).contains("nested"));
    assert!(refusal(r#"count(fetch("a;k=~(\w{1000}){1000}"))"#.to_owned()).contains("size limit"));
    assert_eq!(server.query(&format!("search(\"{}\")", "{a,b}".repeat(64)))["names"], json!([]));
    assert!(peak_mib(&server) < 200);
}
