//! Reaching a server.

use std::net::TcpListener;
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Server, failure_of, output_of};
use crate::{against, assert_mentions, piping};

const SEARCH: [&str; 2] = ["query", r#"search("**")"#];

#[test]
fn tokens_come_from_a_file_or_a_variable() {
    let home = Arc::new(TempDir::new().unwrap());
    let mut serve = Server::command(home.path(), &[]);
    let server =
        Server::launch(serve.env("SKETCHD_READ_TOKEN", "r").env("SKETCHD_WRITE_TOKEN", "w"), home);
    let search = || against(&server, &SEARCH);
    assert_mentions(&failure_of(&mut search()), "needs a token");
    assert_mentions(&failure_of(search().env("SKETCHD_TOKEN", "x")), "does not accept this token");
    assert_mentions(&failure_of(&mut against(&server, &["export", "out"])), "needs a token");
    output_of(search().env("SKETCHD_READ_TOKEN", "r"));

    let import = || against(&server, &["import"]);
    assert_mentions(
        &piping(import().env("SKETCHD_TOKEN", "r"), "a:1|c").stderr,
        "can read but not write",
    );
    std::fs::write(server.home.path().join("token"), "\u{feff}w\r\n").unwrap();
    assert!(
        piping(import().args(["--token-file", "token"]).env("SKETCHD_TOKEN", "r"), "a:1|c")
            .succeeded
    );
}

#[test]
fn loopback_goes_past_a_proxy_and_a_stopped_server_is_named() {
    let (server, proxy) = (Server::start(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut search = against(&server, &SEARCH);
    search
        .env("ALL_PROXY", format!("http://{}", proxy.local_addr().unwrap()))
        .env_remove("NO_PROXY")
        .env_remove("no_proxy");
    assert_eq!(output_of(&mut search), "no data\n");
    let _home = server.stop();
    let message = failure_of(&mut search);
    assert_mentions(&message, "is `sketchd serve` running?");
    assert_eq!(message.lines().count(), 1);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs openssl: run scripts/test")]
fn https_needs_a_trusted_certificate() {
    let home = Arc::new(TempDir::new().unwrap());
    crate::support::make_certificate(home.path());
    let server = Server::start_in(home, &["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    let mut search = against(&server, &SEARCH);
    assert_mentions(&failure_of(&mut search), "https://");
    search.args(["--server", &format!("https://{}", server.http)]);
    assert_mentions(&failure_of(&mut search), "--ca-cert");
    assert_eq!(output_of(search.args(["--ca-cert", "cert.pem"])), "no data\n");
}
