//! Nodes that share a bucket of SeaweedFS.

use std::process::Command;

use serde_json::json;

use crate::graphite::{Carbon, SECONDS};
use crate::proxy::Proxy;
use crate::seaweed::Seaweed;
use crate::site::Site;
use crate::support::{
    Server, failure_of, new_home, now, output_of, repository, request, sketchd, wait_until,
    with_query,
};

fn ask_total(server: &Server, pattern: &str) -> crate::support::Reply {
    let query = format!("sum(coalesce(combine(fetch(\"{pattern}\"))))");
    server.get(&with_query("/api/v1/query", &[("q", &query)]))
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn every_node_answers_for_the_whole_fleet() {
    let cluster = Seaweed::shared();
    let site = Site::of(&cluster, "whole/fleet");
    let reader = site.node(&["--read-only"]);
    assert_eq!(reader.total("hits"), 0.0);
    let [a, b] = ["a", "b"].map(|name| site.node(&["--node", name, "--allow-delete"]));
    a.write("hits:1|c\nt:1:2:3|ms\nlevel:1|g\nonly.a:1|c\n_e{1,0}:a|");
    b.write("hits:10|c\nt:4:5|ms\nlevel:2|g\n_e{1,0}:b|");
    for node in [&a, &b, &reader] {
        wait_until("both writes", || node.total("hits") == 11.0);
        assert_eq!(node.value("quantile(coalesce(fetch(\"t\")), 0.5)"), Some(3.0));
        assert_eq!(node.value("last(coalesce(fetch(\"level\")))"), Some(2.0));
        assert_eq!(node.query("search(\"**\")")["names"], json!(["hits", "level", "only.a", "t"]));
        assert_eq!(node.get("/api/v1/events").json()["events"].as_array().unwrap().len(), 2);
        let promql = [("query", "hits * level * histogram_quantile(1, t) * 1000")];
        let answer = node.get(&with_query("/prometheus/api/v1/query", &promql)).json();
        assert_eq!(answer["data"]["result"][0]["value"][1], "110");
    }

    // Followers learn of new series, of backfill that lengthens an old one, and of deletions.
    a.write(&format!("later:1|c\nhits:100|c|T{}", now() - 90 * 86_400));
    wait_until("the backfill", || reader.total("{hits,later}") == 112.0);
    request("DELETE", &a.url("/api/v1/series?series=only.a"), &[], b"").unwrap().json();
    wait_until("the deletion", || reader.total("only.a") == 0.0);

    assert!(reader.post("/api/v1/write", "text/plain", "a:1|c").error(403).contains("read-only"));
    let peers = reader.status()["store"]["shared"]["peers"].take();
    assert_eq!([&peers[0]["node"], &peers[1]["node"]], ["a", "b"]);
    // A node that has stopped is still read, until it is taken off the list of nodes.
    b.stop();
    assert_eq!(site.node(&["--read-only"]).total("hits"), 111.0);
    cluster.delete("whole/fleet/nodes/b");
    wait_until("it to leave", || ask_total(&reader, "hits").text.contains("\"value\":101"));
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_replacement_takes_over_and_the_old_writer_is_fenced() {
    let cluster = Seaweed::shared();
    let site = Site::of(&cluster, "fence");
    let old = site.node(&["--node", "a"]);
    old.write("hits:1|c\nlevel:40|g");
    let new = site.node(&["--node", "a"]);
    // At once, which may be before the old one knows.
    let reply = old.post("/api/v1/write", "text/plain", "hits:100|c");
    assert!(reply.status >= 500 && reply.text.contains("fenced"), "{reply:?}");
    wait_until("the fence", || old.get("/healthz").status == 503);
    assert!(old.post("/api/v1/write", "text/plain", "hits:100|c").error(503).contains("fenced"));
    assert!(ask_total(&old, "hits").error(500).contains("fenced"));

    old.send("hits:100|c");
    old.stop();

    new.write("hits:10|c\nlevel:+2|g");
    new.kill();
    let newest = site.node(&["--node", "a"]);
    assert_eq!(newest.total("hits"), 11.0);
    assert_eq!(newest.value("last(coalesce(fetch(\"level\")))"), Some(42.0));
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_query_fails_while_part_of_the_fleet_cannot_be_read() {
    let cluster = Seaweed::shared();
    let site = Site::of(&cluster, "unreadable");
    let writer = site.node(&["--node", "a"]);
    writer.write("hits:1|c");
    let proxy = Proxy::to(cluster.endpoint.trim_start_matches("http://").parse().unwrap());
    let reader = Site { endpoint: proxy.url(), ..site }.node(&["--read-only"]);
    assert_eq!(reader.total("hits"), 1.0);

    let target = cluster.endpoint.trim_start_matches("http://").parse().ok();
    proxy.point_at(None);
    writer.write("hits:10|c");
    wait_until("the outage", || reader.get("/healthz").status == 503);
    assert!(ask_total(&reader, "hits").error(500).contains("cannot read the whole fleet"));
    assert_eq!(reader.get("/graphite/render?target=stats_counts.hits&format=json").status, 500);
    proxy.point_at(target);
    wait_until("its end", || ask_total(&reader, "hits").text.contains("\"value\":11"));

    writer.stop();
    // A node whose database is missing, and one that announces more than can be read.
    for (node, durable, words) in [("lost", 1, "node lost"), ("a", 1 << 30, "of node a")] {
        let entry = json!({"format": 1, "durable": durable}).to_string();
        cluster.put(&format!("unreadable/nodes/{node}"), entry.as_bytes()).unwrap();
        wait_until(words, || ask_total(&reader, "hits").text.contains(words));
        assert_eq!(ask_total(&reader, "hits").status, 500);
        cluster.delete(&format!("unreadable/nodes/{node}"));
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn only_the_named_node_reports_to_graphite_and_it_reports_everything() {
    let (cluster, carbons) = (Seaweed::shared(), [(); 2].map(|()| Carbon::start()));
    let site = Site::of(&cluster, "graphite");
    let nodes = [("a", &carbons[0]), ("b", &carbons[1])].map(|(name, carbon)| {
        let args = ["--node", name, "--graphite", &carbon.address, "--graphite-node", "a"];
        site.node(&[&args[..], &SECONDS].concat())
    });
    let start = now();
    nodes.iter().for_each(|node| node.write(&format!("c:5|c|T{start}")));
    carbons[0].expect("stats_counts.c", start + 1, 10.0);
    nodes[1].write(&format!("c:1|c|T{start}"));
    carbons[0].expect("stats_counts.c", start + 1, 11.0);
    assert_eq!(carbons[1].history("stats_counts.c", start + 1), [0.0; 0]);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn export_and_import_move_a_local_store_into_a_bucket() {
    let (cluster, home) = (Seaweed::shared(), new_home());
    let fixture = repository("tests/server/store-format-1.tar.gz");
    output_of(Command::new("tar").arg("-xzf").arg(fixture).current_dir(home.path()));
    let run = |args: &[&str]| output_of(sketchd().args(args).current_dir(home.path()));
    run(&["export", "--data-dir", "data", "local.sketchd"]);

    let site = Site::of(&cluster, "moved");
    let writer = site.node(&["--node", "a", "--retention", "10s:500y,1m:500y,1h:500y"]);
    run(&["import", "local.sketchd", "--server", &writer.url("")]);
    writer.stop();
    run(&["export", "shared.sketchd", "--server", &site.node(&["--read-only"]).url("")]);
    let [local, shared] =
        ["local.sketchd", "shared.sketchd"].map(|it| std::fs::read(home.path().join(it)));
    assert!(local.unwrap() == shared.unwrap());
}

/// Puts a fixture in the bucket. It was written by the release that brought its format, and must never be made again.
fn site_of_fixture(cluster: &Seaweed, prefix: &'static str) -> Site {
    let (home, fixture) = (new_home(), repository(&format!("tests/fleet/bucket-{prefix}.tar.gz")));
    let listing = output_of(Command::new("tar").arg("-xvzf").arg(fixture).current_dir(home.path()));
    for name in listing.lines().filter(|name| !name.ends_with('/')) {
        cluster.put(name, &std::fs::read(home.path().join(name)).unwrap()).unwrap();
    }
    Site::of(cluster, prefix)
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_bucket_of_format_2_opens_whole() {
    let cluster = Seaweed::shared();
    let site = site_of_fixture(&cluster, "format-2");
    for role in [&["--read-only"][..], &["--node", "a"]] {
        crate::fixture::assert_holds_six_hosts(&site.node(role));
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_bucket_of_format_1_opens_whole() {
    let cluster = Seaweed::shared();
    let site = site_of_fixture(&cluster, "format-1");
    for role in [&["--read-only"][..], &["--node", "a", "--retention", "10s:500y,1m:500y"]] {
        let node = site.node(role);
        assert_eq!(node.total("hits"), 7.0);
        assert_eq!(node.value("quantile(coalesce(fetch(\"t;region=us\")), 0.5)"), Some(12.3));
        assert_eq!(node.value("last(coalesce(fetch(\"level\")))"), Some(42.0));
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn what_cannot_work_is_refused_at_the_start() {
    let (cluster, home) = (Seaweed::shared(), new_home());
    let site = Site::of(&cluster, "refused");
    let command = |site: &Site| site.command(home.path(), &["--node", "a"]);
    assert!(failure_of(&mut site.command(home.path(), &[])).contains("needs --node NAME"));
    assert!(
        failure_of(command(&site).env("AWS_SECRET_ACCESS_KEY", "wrong"))
            .contains("403 Forbidden: SignatureDoesNotMatch: The")
    );
    let down = Site { endpoint: "http://127.0.0.1:1".into(), ..site };
    assert!(failure_of(&mut command(&down)).contains("Connection refused"));
    cluster.put("refused/nodes/next", br#"{"format":3,"durable":0}"#).unwrap();
    assert!(failure_of(&mut command(&site)).contains("node next has format 3"));
}
