//! A bucket that answers with errors, through a proxy in front of SeaweedFS.

use std::sync::Arc;

use crate::proxy::{Fault, Proxy};
use crate::seaweed::Seaweed;
use crate::site::Site;
use crate::support::{Server, failure_of, new_home, sketchd, wait_until};

/// A prefix of the bucket, reached directly and through a proxy.
struct Bucket {
    direct: Site,
    proxied: Site,
    proxy: Proxy,
    cluster: Arc<Seaweed>,
}

impl Bucket {
    fn at(prefix: &'static str) -> Self {
        let cluster = Seaweed::shared();
        let proxy = Proxy::to(cluster.endpoint.trim_start_matches("http://").parse().unwrap());
        let direct = Site::of(&cluster, prefix);
        Self { proxied: Site { endpoint: proxy.url(), ..direct }, direct, proxy, cluster }
    }

    /// The total of `hits` that a new node finds.
    fn stored_hits(&self) -> f64 {
        self.direct.node(&["--read-only"]).total("hits")
    }
}

fn writes_to(request: &str, folder: &str) -> bool {
    request.starts_with("PUT") && request.contains(folder)
}

/// Sends a counter over UDP, which waits in memory while the bucket takes nothing.
fn send_hits(node: &Server, hits: u32) {
    let lines = node.status()["ingest"]["lines_received"].as_u64().unwrap();
    node.send(format!("hits:{hits}|c"));
    node.wait_for_lines(lines + 1);
}

#[track_caller]
fn wait_for_problem(node: &Server, words: &str) {
    wait_until(words, || node.get("/healthz").text.contains(words));
}

#[track_caller]
fn wait_for_health(node: &Server) {
    wait_until("health", || node.get("/healthz").status == 200);
}

const WRITER: [&str; 4] = ["--node", "a", "--flush-interval", "100ms"];

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn conflicts_and_lost_replies_are_retried_and_fence_nobody() {
    let bucket = Bucket::at("conflicts");
    let mut puts = 0;
    bucket.proxy.inject(move |request| {
        puts += u32::from(writes_to(request, "/"));
        let is_refused = writes_to(request, "/") && puts % 2 == 1;
        is_refused.then_some(Fault::Refuse(409, "ConditionalRequestConflict"))
    });
    let node = bucket.proxied.node(&WRITER);
    // Five in a row outlast the client's own retries.
    for (conflicts, lost_replies) in [(1, 0), (5, 0), (0, 1), (1, 1)] {
        let mut faults: Vec<_> = (0..lost_replies).map(|_| Fault::LoseReply).collect();
        faults.extend((0..conflicts).map(|_| Fault::Refuse(409, "ConditionalRequestConflict")));
        bucket.proxy.inject(move |request| writes_to(request, "/wal/").then(|| faults.pop())?);
        node.write("hits:1|c");
        assert_eq!(bucket.proxy.faults(), conflicts + lost_replies);
    }
    wait_for_health(&node);
    node.kill();
    assert_eq!(bucket.stored_hits(), 4.0);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_refusal_shows_in_health_and_the_log_and_loses_nothing() {
    let bucket = Bucket::at("refusal");
    let node = bucket.proxied.node(&WRITER);
    node.write("hits:1|c");
    // First only the log cannot be written, and then nothing is allowed.
    for (folder, method) in [("/wal/", "PUT"), ("/", "")] {
        bucket.proxy.inject(move |request| {
            let is_refused = request.starts_with(method) && request.contains(folder);
            is_refused.then_some(Fault::Refuse(403, "AccessDenied"))
        });
        send_hits(&node, 10);
        let words = "the bucket: 403 Forbidden: AccessDenied: From the proxy";
        wait_for_problem(&node, words);
        assert!(node.post("/api/v1/write", "text/plain", "hits:100|c").error(503).contains(words));
        assert!(node.process.stderr().contains(words));
        bucket.proxy.inject(|_| None);
        wait_for_health(&node);
    }
    assert!(!node.process.stderr().contains("disk"));
    node.stop();
    assert_eq!(bucket.stored_hits(), 21.0);
}

/// SlateDB does not retry a 404, so one closes the database. A reopen claims its epoch in the
/// manifest, and then fails at the log.
fn fail_a_reopen(bucket: &Bucket, node: &Server) {
    let missing = || Fault::Refuse(404, "NoSuchBucket");
    bucket.proxy.inject(move |request| writes_to(request, "/wal/").then(missing));
    send_hits(node, 10);
    wait_until("a failed reopen", || bucket.proxy.faults() >= 2);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_reopen_that_fails_after_claiming_an_epoch_is_tried_again() {
    let bucket = Bucket::at("reopen");
    let node = bucket.proxied.node(&WRITER);
    node.write("hits:1|c");
    fail_a_reopen(&bucket, &node);

    // The next ones get as far as announcing themselves.
    let denied = || Fault::Refuse(403, "AccessDenied");
    bucket.proxy.inject(move |request| writes_to(request, "/nodes/").then(denied));
    wait_until("another failed reopen", || bucket.proxy.faults() >= 1);
    bucket.proxy.inject(|_| None);
    wait_for_health(&node);
    node.write("hits:100|c");
    node.kill();
    assert_eq!(bucket.stored_hits(), 111.0);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_reopen_never_takes_the_name_back_from_a_replacement() {
    let bucket = Bucket::at("replaced");
    let old = bucket.proxied.node(&WRITER);
    old.write("hits:1|c");
    fail_a_reopen(&bucket, &old);
    // The next attempt claims nothing, so by count the replacement's epoch could be its own.
    let missing = || Fault::Refuse(404, "NoSuchBucket");
    bucket.proxy.inject(move |request| writes_to(request, "/").then(missing));
    wait_until("more failed reopens", || bucket.proxy.faults() >= 2);

    let new = bucket.direct.node(&WRITER);
    wait_for_problem(&old, "fenced");
    bucket.proxy.inject(|_| None);
    wait_until("the loss to be logged", || old.process.stderr().contains("dropped 1 windows"));
    old.stop();
    new.write("hits:100|c");
    assert_eq!(new.total("hits"), 101.0);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn an_export_whose_tables_are_deleted_fails() {
    let bucket = Bucket::at("export");
    let writer = bucket.direct.node(&WRITER);
    let scattered = |n: u64| n.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 12;
    let lines = (0..300_000).map(|n| format!("t{}:{}|ms\n", n % 3000, scattered(n)));
    writer.write(&lines.collect::<String>());
    writer.stop();

    let reader = bucket.proxied.node(&["--read-only"]);
    assert_eq!(reader.query("search(\"t1\")")["names"][0], "t1");
    let missing = || Fault::Refuse(404, "NoSuchKey");
    bucket.proxy.inject(move |request| request.contains("/compacted/").then(missing));
    let home = new_home();
    let mut export = sketchd();
    export.args(["export", "all.sketchd", "--server", &reader.url("")]).current_dir(home.path());
    assert!(failure_of(&mut export).contains("cut short"));
    assert!(!home.path().join("all.sketchd").exists());
    wait_until("the log", || reader.process.stderr().contains("an export stopped early"));
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_start_says_so_if_its_database_has_gone() {
    let bucket = Bucket::at("gone");
    let node = bucket.direct.node(&WRITER);
    node.write("hits:1|c");
    node.stop();
    let node = bucket.direct.node(&WRITER);
    assert_eq!(node.status()["store"]["damaged_reads"], 0);
    node.stop();
    bucket.cluster.delete("gone/db/a");
    assert!(bucket.direct.node(&WRITER).process.stderr().contains("only 0 are left in the bucket"));
}
