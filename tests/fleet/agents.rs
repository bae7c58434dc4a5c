//! Agents in front of servers with local stores.

use std::fs;
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Command;

use crate::proxy::Proxy;
use crate::support::{self, Server, failure_of, new_home, now, output_of, sketchd, wait_until};
use crate::{agent, agent_in, drain, spool};

/// A URL that refuses connections. The port is below those that the kernel hands out.
pub fn nobody() -> String {
    let is_free = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok();
    format!("127.0.0.1:{}", (10_000..11_000).find(is_free).unwrap())
}

pub fn batch_files(folder: PathBuf) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|it| it.extension().is_some_and(|it| it == "sketchd")).collect();
    paths.sort();
    paths
}

#[test]
fn one_series_from_many_hosts_is_merged() {
    let server = Server::start(&[]);
    let agents = ["web-1", "web-2", "web-3"]
        .map(|name| agent(&[server.url("")], &["--node", name, "--flush-interval", "100ms"]));
    for (host, agent) in (0..).zip(&agents) {
        let timings: String =
            (1..=50).map(|n| format!("t:{}|ms|#env:prod\n", host * 50 + n)).collect();
        agent.send(format!(
            "{timings}c:2|c|@0.5\nu:{host}|s\nu:all|s\ng:{}|g\n_e{{2,0}}:v{host}|",
            9 - host
        ));
        agent.wait_for_lines(55);
    }
    wait_until("every flush", || server.total("c") == 12.0);
    let of = |statistic: &str, name: &str, more: &str| {
        server.value(&format!("{statistic}(coalesce(fetch(\"{name}\")){more})")).unwrap()
    };
    assert_eq!([of("count", "t;env=prod", ""), of("quantile", "t", ", 0.9")], [150.0, 135.0]);
    assert_eq!([of("unique", "u", ""), of("last", "g", "")], [4.0, 7.0]);
    assert_eq!(server.get("/api/v1/events").json()["events"].as_array().unwrap().len(), 3);

    wait_until("the roster", || server.status()["agents"]["batches"] == 3);
    let status = server.status()["agents"].take();
    assert_eq!(status["count"], 3);
    assert!(status["max_lag_seconds"].as_f64() < Some(60.0), "{status}");
    assert!(agents[0].get("/api/v1/query?q=search(%22*%22)").error(404).contains("ask its server"));
}

#[test]
fn the_latest_gauge_wins_even_if_it_arrives_first() {
    let (server, early) = (Server::start(&[]), agent(&[nobody()], &[]));
    early.write("level:1|g");
    let home = early.stop();
    let late = agent(&[server.url("")], &[]);
    late.write("level:2|g");
    drain(&late);
    let early = agent_in(home, &[server.url("")], &[]);
    drain(&early);
    assert_eq!(server.value("last(coalesce(fetch(\"level\")))"), Some(2.0));
    // The agent's own value has survived its restart.
    early.write("level:+10|g");
    drain(&early);
    assert_eq!(server.value("last(coalesce(fetch(\"level\")))"), Some(11.0));
}

#[test]
fn the_spool_outlasts_an_outage_a_crash_and_a_restored_copy() {
    let first = agent(&[nobody()], &[]);
    (1..=5).for_each(|n| first.write(&format!("hits:{n}|c")));
    wait_until("a failure", || spool(&first)["servers"][0]["problem"].is_string());
    assert_eq!(first.get("/healthz").status, 200);
    first.send("hits:100|c");
    first.wait_for_lines(6);
    let (home, copy) = (first.stop(), new_home());
    output_of(Command::new("cp").arg("-r").arg(home.path().join("data")).arg(copy.path()));

    let server = Server::start(&[]);
    let second = agent_in(home, &[server.url("")], &[]);
    drain(&second);
    assert_eq!(server.total("hits"), 115.0);

    // The clone's old batches are known, even after a crash. Its new ones are its own.
    let server = Server::start_in(server.kill(), &[]);
    let clone = agent_in(copy, &[server.url("")], &[]);
    clone.write("hits:1000|c");
    drain(&clone);
    assert_eq!(
        (server.total("hits"), &server.status()["agents"]["duplicates"]),
        (1115.0, &6.into())
    );
}

#[test]
fn a_batch_of_unknown_fate_waits_for_its_server_while_others_fail_over() {
    let (primary, standby) = (Server::start(&[]), Server::start(&[]));
    let proxy = Proxy::to(primary.http);
    proxy.lose_replies(1);
    let urls = [nobody(), proxy.url(), standby.url("")];
    let first = agent(&urls, &[]);
    first.write("hits:1|c");
    wait_until("a retry", || proxy.lost() >= 2);
    first.write("hits:10|c");
    wait_until("the failover", || spool(&first)["delivered"] == 1);

    let second = agent_in(first.kill(), &urls, &[]);
    second.write("hits:100|c");
    wait_until("the failover", || spool(&second)["delivered"] == 1);
    assert_eq!(spool(&second)["servers"][1]["unconfirmed"], 1);
    proxy.lose_replies(0);
    drain(&second);
    second.write("hits:1000|c");
    drain(&second);
    assert_eq!([primary.total("hits"), standby.total("hits")], [1001.0, 110.0]);
}

#[test]
fn a_batch_is_not_sent_elsewhere_when_its_server_leaves_the_list() {
    let (old, new) = (Server::start(&[]), Server::start(&[]));
    let proxy = Proxy::to(old.http);
    proxy.lose_replies(1);
    let first = agent(&[proxy.url()], &[]);
    first.write("hits:1|c");
    wait_until("a lost reply", || proxy.lost() > 0);
    let second = agent_in(first.kill(), &[new.url("")], &[]);
    assert!(spool(&second)["last_set_aside"].as_str().unwrap().contains("no longer listed"));
    assert_eq!([old.total("hits"), new.total("hits")], [1.0, 0.0]);
}

#[test]
fn batches_that_can_never_be_accepted_are_set_aside_and_their_neighbours_delivered() {
    let first = agent(&[nobody()], &[]);
    let large: String = (0..30_000).map(|n| format!("wide.{}:1|c\n", n * 7919)).collect();
    for lines in ["damaged:1|c", &large, &format!("old:1|c|T{}", now() - 7200), "fine:1|c"] {
        first.write(lines);
    }
    first.write(&format!("mixed:1|c|T{}\nfine:1|c", now() - 7200));
    let home = first.stop();
    let damaged = &batch_files(home.path().join("data/spool"))[0];
    fs::write(damaged, &fs::read(damaged).unwrap()[..30]).unwrap();

    let server = Server::with_config("[http]\nmax_body = '64 KiB'", &["--retention", "10s:1h"]);
    let second = agent_in(home.clone(), &[server.url("")], &[]);
    drain(&second);
    let (status, log) = (spool(&second), second.process.stderr());
    assert_eq!(
        [&status["set_aside"], &status["delivered"], &status["windows_rejected"]],
        [3, 2, 1]
    );
    for cause in ["cut short", "over the limit", "older than every retention tier"] {
        assert!(log.lines().any(|it| it.contains("set aside") && it.contains(cause)), "{log}");
    }
    assert_eq!(server.total("**"), 2.0);

    let roomy = Server::start(&[]);
    let large = &batch_files(home.path().join("data/spool/rejected"))[1];
    output_of(sketchd().arg("import").arg(large).args(["--server", &roomy.url("")]));
    assert_eq!(roomy.total("wide.*"), 30_000.0);
}

#[test]
fn a_full_spool_keeps_the_newest_batches() {
    let first = agent(&[nobody()], &["--max-spool", "16KiB"]);
    wait_until("a failure", || spool(&first)["servers"][0]["problem"].is_string());
    (0..10).for_each(|n| first.write(&format!("n{n}:1|c")));
    assert!(first.get("/metrics").text.contains("sketchd_spool_dropped_total 6\n"));
    let server = Server::start(&[]);
    drain(&agent_in(first.stop(), &[server.url("")], &[]));
    assert_eq!(server.query("search(\"*\")")["names"], serde_json::json!(["n6", "n7", "n8", "n9"]));
}

#[test]
fn a_large_flush_is_cut_into_batches_that_fit() {
    let server = Server::with_config("[http]\nmax_body = '5 MiB'", &[]);
    let agent = agent(&[server.url("")], &[]);
    agent.write(&(0..100_000).map(|n| format!("{}.{n}:1|c\n", "w".repeat(99))).collect::<String>());
    drain(&agent);
    assert_eq!((server.total("**"), &spool(&agent)["delivered"]), (100_000.0, &3.into()));
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs openssl: run scripts/test")]
fn https_and_a_token_are_used_and_a_wrong_token_loses_nothing() {
    let home = new_home();
    support::make_certificate(home.path());
    let mut command =
        Server::command(home.path(), &["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    let server = Server::launch(command.env("SKETCHD_WRITE_TOKEN", "right-secret"), home.clone());
    let urls = [format!("https://{}", server.http)];
    let args = ["--ca-cert", "cert.pem", "--token-file", "token", "--data-dir", "agent"];

    fs::write(home.path().join("token"), "wrong-secret").unwrap();
    let first = agent_in(home.clone(), &urls, &args);
    first.write("hits:7|c");
    wait_until("a refusal", || spool(&first).to_string().contains("does not accept this token"));
    assert!(!(first.status().to_string() + &first.process.stderr()).contains("secret"));
    fs::write(first.stop().path().join("token"), "right-secret\n").unwrap();
    drain(&agent_in(home, &urls, &args));
    assert_eq!(Server::start_in(server.stop(), &[]).total("hits"), 7.0);
}

#[test]
fn what_cannot_work_is_refused_at_the_start() {
    let home = new_home();
    let failure = |args: &[&str]| failure_of(&mut Server::daemon("agent", home.path(), args));
    assert!(failure(&[]).contains("needs --server URL"));
    assert!(failure(&["--server", "udp://127.0.0.1:1"]).contains("is not a URL"));
    assert!(failure(&["--server", &nobody(), "--read-only"]).contains("an agent has no store"));
    assert!(failure(&["--server", &nobody(), "--node", "a/b"]).contains("a name is"));
    let _running = agent_in(home.clone(), &[nobody()], &[]);
    assert!(failure(&["--server", &nobody()]).contains("locked by another sketchd"));
}
