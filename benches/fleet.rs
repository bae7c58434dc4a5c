//! The real binary as a fleet's server, on RocksDB and on SeaweedFS. `scripts/test` installs the latter.
//!
//! `cargo bench --features s3 --bench fleet -- [insert] [query] [share] [index] [SECONDS]` runs some
//! parts, or all. Each insert lasts SECONDS, 70 by default so that a rollup falls in it.

#[path = "../tests/support/proxy.rs"]
mod proxy;
#[path = "../tests/support/seaweed.rs"]
mod seaweed;
#[path = "../tests/support/site.rs"]
mod site;
#[path = "../tests/support/mod.rs"]
mod support;

use std::fmt::Write;
use std::time::Instant;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use proxy::Proxy;
use seaweed::Seaweed;
use site::Site;
use support::{Server, now, output_of, sketchd, with_query};

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let seconds = arguments.iter().find_map(|argument| argument.parse().ok()).unwrap_or(70);
    let parts: [(&str, &dyn Fn()); 4] =
        [("insert", &|| insert(seconds)), ("query", &query), ("share", &share), ("index", &index)];
    let is_named = |name: &str| arguments.iter().any(|wanted| wanted == name);
    let runs_all = !parts.iter().any(|(name, _)| is_named(name));
    for (name, part) in parts.into_iter().filter(|(name, _)| runs_all || is_named(name)) {
        println!("\n## {name}\n");
        part();
    }
}

fn with_defaults(cluster: &Seaweed, prefix: &'static str) -> Site {
    Site { config: "", ..Site::of(cluster, prefix) }
}

/// The thesis's test 6.2.2: 50 connections send sketches to an empty store as fast as it takes them.
fn insert(seconds: u32) {
    println!(
        "| store | values in a sketch | series | sketches a second | bytes sent for each | server's µs for each | peak MiB |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for is_shared in [false, true] {
        for (values, series) in
            [(1000, 1000), (1000, 1_000_000), (100_000, 1000), (100_000, 1_000_000)]
        {
            let cluster = is_shared.then(Seaweed::start);
            let server = match &cluster {
                Some(cluster) => with_defaults(cluster, "insert").node(&["--node", "a"]),
                None => Server::start(&[]),
            };
            let load = format!(
                "--batch 200 --rate 10000000 --seconds {seconds} --values {values} --series {series}"
            );
            let report = send_sketches(&server, &load);
            let statistic = |name: &str| report[name].as_f64().unwrap();
            let (cpu_seconds, peak_mib) = usage(&server);
            println!(
                "| {} | {values} | {series} | {:.0} | {:.0} | {:.1} | {peak_mib} |",
                if is_shared { "S3" } else { "RocksDB" },
                statistic("sketches_per_second"),
                statistic("bytes") / statistic("sketches"),
                cpu_seconds * 1e6 / statistic("sketches"),
            );
        }
    }
}

/// Plays 50 agents, and gives the report of `sketchd load`.
fn send_sketches(server: &Server, load: &str) -> Value {
    let arguments = format!(
        "load sketches --as-agents --json --connections 50 --server {} {load}",
        server.http
    );
    let report: Value =
        serde_json::from_str(&output_of(sketchd().args(arguments.split_whitespace()))).unwrap();
    assert_eq!(server.status()["ingest"]["windows_written"], report["sketches"]);
    report
}

/// CPU seconds, and the peak of resident memory in MiB.
fn usage(server: &Server) -> (f64, u64) {
    let read =
        |name| std::fs::read_to_string(format!("/proc/{}/{name}", server.process.id())).unwrap();
    let ticks: f64 =
        read("stat").split(' ').skip(13).take(2).map(|it| it.parse::<f64>().unwrap()).sum();
    let status = read("status");
    let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
    (ticks / 100.0, peak.parse::<u64>().unwrap() >> 10)
}

/// A day of 100 hosts, each with twenty long-tailed values every ten seconds.
fn fill(server: &Server, end: i64) {
    let (mut random, mut lines) = (Xoshiro256PlusPlus::seed_from_u64(1), String::new());
    for start in (end - 86_400..end).step_by(10) {
        for host in 0..100 {
            lines += "api.time";
            for _ in 0..20 {
                write!(lines, ":{:.3}", 10.0 / (1.0 - random.random::<f64>()).powf(1.0 / 1.5))
                    .unwrap();
            }
            writeln!(lines, "|ms|#host:web{host}|T{start}").unwrap();
        }
        if lines.len() > 2 << 20 || start + 10 >= end {
            server.write(&std::mem::take(&mut lines));
        }
    }
}

fn query() {
    let (cluster, end) = (Seaweed::start(), now() / 10 * 10);
    let site = with_defaults(&cluster, "query");
    let [local, _] = [Server::start(&[]), site.node(&["--node", "a"])].map(|server| {
        fill(&server, end);
        server.stop()
    });
    let proxy = Proxy::to(cluster.endpoint.trim_start_matches("http://").parse().unwrap());
    let site = Site { endpoint: proxy.url(), ..site };
    println!(
        "| p99 of | RocksDB, first | again | S3, cold | its GETs | from the disk cache | again |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (what, seconds, windows) in [
        ("one series, an hour by ten seconds", 3600, r#"fetch("api.time;host=web7")"#),
        (
            "one series, a day by ten minutes",
            86_400,
            r#"group("10m", fetch("api.time;host=web7"))"#,
        ),
        ("100 combined, a day as one number", 86_400, r#"coalesce(combine(fetch("api.time")))"#),
        (
            "100 combined, a day by ten minutes",
            86_400,
            r#"group("10m", combine(fetch("api.time")))"#,
        ),
        ("100 combined, an hour by ten seconds", 3600, r#"combine(fetch("api.time"))"#),
    ] {
        let (expression, from) =
            (format!("quantile({windows}, 0.99)"), (end - seconds).to_string());
        let path = with_query("/api/v1/query", &[("q", &expression), ("from", &from)]);
        // The first query of a node reads the index of series, which is not what is timed here.
        let ready = |server: Server| {
            server.query("search(\"*\")");
            server
        };
        let time = |server: &Server| {
            let (started, reply) = (Instant::now(), server.get(&path));
            let elapsed = started.elapsed().as_secs_f64() * 1e3;
            assert!(reply.json()["series"][0]["points"][0]["count"].as_f64() > Some(0.0));
            elapsed
        };
        let median = |server: &Server| {
            let mut times = [(); 5].map(|()| time(server));
            times.sort_by(f64::total_cmp);
            times[2]
        };
        let rocks = ready(Server::start_in(local.clone(), &[]));
        print!("| {what} | {:.1} | {:.1} ", time(&rocks), median(&rocks));
        rocks.stop();
        let cold = ready(site.node(&["--read-only"]));
        proxy.take_requests();
        print!("| {:.1} | {} ", time(&cold), proxy.take_requests().get("GET").unwrap_or(&0));
        let warm = ready(site.node_in(cold.stop(), &["--read-only"]));
        println!("| {:.1} | {:.1} |", time(&warm), median(&warm));
    }
}

/// One writer's share of a fleet, 160 hosts with 1,000 series each, and a node that follows it.
fn share() {
    const SECONDS: f64 = 120.0;
    let cluster = Seaweed::start();
    let address = cluster.endpoint.trim_start_matches("http://").parse().unwrap();
    let nodes =
        [("writer", &["--node", "a"][..]), ("follower", &["--read-only"])].map(|(role, args)| {
            let proxy = Proxy::to(address);
            let server =
                Site { endpoint: proxy.url(), ..with_defaults(&cluster, "share") }.node(args);
            proxy.take_requests();
            (role, server, proxy)
        });
    let load = format!("--batch 1000 --rate 16000 --series 160000 --seconds {SECONDS}");
    let report = send_sketches(&nodes[0].1, &load);
    println!("{} sketches a second\n", report["sketches_per_second"]);
    println!("| node | cores | peak MiB | requests a second |\n|---|--:|--:|---|");
    for (role, server, proxy) in &nodes {
        let rates: Vec<_> = (proxy.take_requests().into_iter())
            .map(|(kind, count)| format!("{:.1} {kind}", f64::from(count) / SECONDS))
            .collect();
        let (cpu_seconds, peak_mib) = usage(server);
        println!("| {role} | {:.2} | {peak_mib} | {} |", cpu_seconds / SECONDS, rates.join(", "));
    }
}

/// What a node spends on a million series that are only stored.
fn index() {
    let server = Server::start(&[]);
    send_sketches(
        &server,
        "--batch 1000 --rate 10000000 --count 1000000 --series 1000000 --values 1",
    );
    let (cpu_seconds, peak_mib) = usage(&Server::start_in(server.stop(), &[]));
    println!("Opening them takes {cpu_seconds} s of CPU and {peak_mib} MiB.");
}
