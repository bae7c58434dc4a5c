//! Tokens, foreign web pages, and what is off by default. `tests/commands` covers TLS.

use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Server, request};

fn status(server: &Server, method: &str, path: &str, headers: &[(&str, &str)]) -> u16 {
    request(method, &server.url(path), headers, if method == "POST" { b"a:1|c" } else { b"" })
        .unwrap()
        .status
}

#[test]
fn tokens_guard_every_route_but_health_and_are_never_shown() {
    let home = Arc::new(TempDir::new().unwrap());
    std::fs::write(home.path().join("token"), "\u{feff}w-secret\r\n").unwrap();
    let mut command = Server::command(home.path(), &["--write-token-file", "token"]);
    let server = Server::launch(
        command.env("SKETCHD_READ_TOKEN", "r-secret").env("SKETCHD_LOG", "trace"),
        home,
    );

    // The last is `grafana:r-secret`.
    let offers = [
        "",
        "Bearer wrong",
        "Bearer r-secret",
        "bearer w-secret",
        "Basic Z3JhZmFuYTpyLXNlY3JldA==",
    ];
    let statuses = |method, path| {
        offers.map(|offer| status(&server, method, path, &[("authorization", offer)]))
    };
    for path in [
        "/",
        "/metrics",
        "/api/v1/status",
        "/api/v1/export",
        "/api/v1/percentiles?series=a",
        "/grafana/",
        "/graphite/version",
    ] {
        assert_eq!(statuses("GET", path), [401, 401, 200, 200, 200], "{path}");
    }
    assert_eq!(statuses("POST", "/api/v1/write"), [401, 401, 403, 200, 403]);
    assert_eq!(statuses("POST", "/api/v1/import"), [401, 401, 403, 400, 403]);
    assert_eq!(statuses("GET", "/healthz"), [200; 5]);
    let shown = request("GET", &server.url("/api/v1/status"), &[("authorization", offers[2])], b"")
        .unwrap()
        .text;
    assert!(!(shown + &server.process.stderr()).contains("secret"));
}

#[test]
fn a_page_from_another_origin_can_neither_write_nor_read() {
    let server = Server::with_config(
        "[http]\nallowed_origins = ['https://grafana.example']\nallowed_hosts = ['metrics.example']",
        &[],
    );
    let (own, write, read) = (server.url(""), "/api/v1/write", "/api/v1/status");
    for foreign in [
        &[("origin", "https://evil.example")][..],
        &[("origin", "null")],
        &[("origin", "http://127.0.0.1:1"), ("sec-fetch-site", "same-site")],
        &[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "script")],
        &[
            ("host", "rebound.example"),
            ("origin", "http://rebound.example"),
            ("sec-fetch-site", "same-origin"),
        ],
    ] {
        assert_eq!(
            [status(&server, "POST", write, foreign), status(&server, "GET", read, foreign)],
            [403, 403],
            "{foreign:?}"
        );
    }
    assert_eq!(server.total("a"), 0.0);
    assert_eq!(status(&Server::start(&[]), "GET", read, &[("host", "rebound.example")]), 403);

    for friend in [
        ("origin", &*own),
        ("host", "localhost:1"),
        ("host", "[::1]:1"),
        ("host", "metrics.example"),
    ] {
        assert_eq!(status(&server, "POST", write, &[friend]), 200, "{friend:?}");
    }
    assert_eq!(
        status(
            &server,
            "GET",
            "/",
            &[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "document")]
        ),
        200
    );
    assert!(!server.get(read).headers.contains_key("access-control-allow-origin"));
    let preflight = request(
        "OPTIONS",
        &server.url("/grafana/query"),
        &[("origin", "https://grafana.example")],
        b"",
    )
    .unwrap();
    assert_eq!(preflight.headers["access-control-allow-origin"], "https://grafana.example");
}

#[test]
fn deleting_is_off_until_enabled() {
    let server = Server::start(&[]);
    server.write("a:1|c");
    assert_eq!(status(&server, "DELETE", "/api/v1/series?series=a", &[]), 403);
    assert_eq!(server.total("a"), 1.0);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs user namespaces: run scripts/test")]
fn listening_beyond_loopback_without_a_token_is_warned_of() {
    // In a network namespace of its own, so that nothing can reach it.
    let home = Arc::new(TempDir::new().unwrap());
    let serve =
        Server::command(home.path(), &["--http", "0.0.0.0:0", "--udp", "off", "--admin", "off"]);
    let mut command = std::process::Command::new("unshare");
    command
        .args(["--map-root-user", "--net"])
        .arg(serve.get_program())
        .args(serve.get_args())
        .current_dir(home.path());
    let server = Server::launch(&mut command, home);
    crate::support::wait_until("the warning", || {
        server.process.stderr().contains("beyond loopback without a token")
    });
    assert!(!Server::start(&[]).process.stderr().contains("beyond loopback"));
}
