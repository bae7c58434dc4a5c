//! The same config file and the same traffic, for npm `statsd` and for sketchd.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Process, Server, node_module, wait_until};
use crate::{Flush, Graphite, admin, free_port};

/// Statistics that depend on timing. Only their paths must agree.
const TIMED: [&str; 3] = ["graphiteStats", "processing_time", "timestamp_lag"];

struct Pair {
    statsd: Process,
    port: u16,
    admin: SocketAddr,
    sketchd: Server,
    graphites: [Graphite; 2],
}

impl Pair {
    fn start(keys: &str) -> Self {
        let (home, port, admin_port) = (TempDir::new().unwrap(), free_port(), free_port());
        let config = format!(
            "/* c */ {{ address: '127.0.0.1', mgmt_address: '127.0.0.1', graphiteHost: '127.0.0.1'
            , port: {port}, mgmt_port: {admin_port}, graphitePort: process.env.CARBON || 1
            , flushInterval: 2 * 100, {keys} }};"
        );
        std::fs::write(home.path().join("config.js"), config).unwrap();
        let graphites = [Graphite::start(), Graphite::start()];
        let carbon = |index: usize| graphites[index].address.port().to_string();
        let mut node = Command::new("node");
        node.arg(node_module("statsd/stats.js")).arg("config.js").current_dir(&home);
        let statsd = Process::spawn(node.env("CARBON", carbon(0)).env("TZ", "UTC"));
        let mut command = Server::command(home.path(), &["--statsd-config", "config.js"]);
        let sketchd = Server::launch(command.env("CARBON", carbon(1)), Arc::new(home));
        let admin = SocketAddr::from(([127, 0, 0, 1], admin_port));
        wait_until("statsd to listen", || std::net::TcpStream::connect(admin).is_ok());
        Self { statsd, port, admin, sketchd, graphites }
    }

    /// One datagram, so that it falls in one interval on both sides.
    fn send(&self, lines: &str) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.send_to(lines.as_bytes(), ("127.0.0.1", self.port)).unwrap();
        self.sketchd.send(lines);
    }
}

fn traffic(mut seed: u64) -> String {
    let mut below = |limit: u64| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (seed >> 33) % limit
    };
    let line = |_| {
        let (name, value) = (below(6), below(100_000) as f64 / 100.0);
        match below(12) {
            0 => format!("hits.{name}:{value}|c|@0.3"),
            1 => format!("hits.{name}:-{value}|c:2|x"),
            2 => format!("level.{name}:{value}|g"),
            3 => format!("drift.{name}:{}{value}|g", ["+", "-"][below(2) as usize]),
            4 => format!("users.{name}:u{}|s", below(30)),
            5 => format!("sampled.{name}:{value}|ms|@0.3"),
            6 => format!("a b/é{name},k=v:1|c\ntagged:{value}|ms|#env:e{name},zone:z"),
            7 => format!("bad.{name}:x|c\nonce.{}:{value}|ms:1|c", below(1 << 30)),
            _ => format!("api.{name}:{value}|ms"),
        }
    };
    (0..600).map(line).collect::<Vec<_>>().join("\n")
}

/// Compares a busy flush and three idle ones, twice.
fn compare(keys: &str) {
    let pair = Pair::start(keys);
    pair.graphites.iter().for_each(|graphite| drop(graphite.flushes_from("numStats", 1)));
    for round in 1..=2 {
        pair.send(&format!("mark{round}:1|c\n{}", traffic(round)));
        let [theirs, ours] =
            pair.graphites.each_ref().map(|it| it.flushes_from(&format!("mark{round}"), 4));
        assert!(theirs[0].len() > 100);
        for (index, (theirs, ours)) in theirs.iter().zip(&ours).enumerate() {
            let differs = |path: &&String| {
                let is_timed = TIMED.iter().any(|name| path.contains(name));
                let value = |it: &Flush| it.get(*path).map(|it| (!is_timed).then(|| it.clone()));
                value(theirs) != value(ours)
            };
            let paths = theirs.keys().chain(ours.keys()).filter(differs).take(10);
            let wrong: Vec<_> = paths.map(|it| (it, theirs.get(it), ours.get(it))).collect();
            assert!(wrong.is_empty(), "round {round}, flush {index}: {wrong:?}");
        }
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn defaults() {
    compare("");
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn new_namespace_with_thresholds_and_histograms() {
    compare(
        "percentThreshold: [50, '95', 99.9, -10, -0.5], prefixStats: 'own',
        histogram: [{ metric: 'api.1', bins: [] }, { metric: 'env=e2', bins: [500, Infinity] },
                    { metric: 'api', bins: [0.5, 100, 50, 700, 'inf'] }],
        graphite: { legacyNamespace: false, globalPrefix: 'g', prefixTimer: '', prefixSet: 's',
                    globalSuffix: require('os').hostname().split('.')[0] }",
    );
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn idle_series_are_deleted() {
    compare("deleteIdleStats: true, flush_counts: false, graphite: { globalSuffix: 'h' }");
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn some_are_deleted_and_statistics_are_filtered() {
    compare(
        "deleteIdleStats: true, deleteTimers: false, gaugesMaxTTL: 2, keyNameSanitize: false,
        percentThreshold: [90, 99.9], calculatedTimerMetrics: ['count', 'upper_percent', 'median']",
    );
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn the_admin_port_answers_alike() {
    let pair = Pair::start("flushInterval: 86400 * 1000");
    let timings: String = (0..120).map(|n| format!("\nlong:{}|ms", n * n)).collect();
    pair.send(&format!("a.b:1|c\na.c:2|c\nfoo:1|c\ng:1.5|g\nt:3|ms\nt:1|ms{timings}"));
    pair.sketchd.wait_for_lines(126);
    wait_until("statsd's gauge", || admin(pair.admin, "gauges").contains("1.5"));
    for command in [
        "help\n",
        "health\r\n",
        "health DOWN",
        "health",
        "sets",
        "\n",
        "counters",
        "gauges",
        "delcounters a.* none",
        "counters",
        "deltimers t long",
        "timers",
        "delgauges g",
        "gauges",
    ] {
        let ours = admin(pair.sketchd.address("admin"), command);
        assert_eq!(ours, admin(pair.admin, command), "{command:?}");
    }
    let names = |address, command| {
        let reply = admin(address, command);
        reply.lines().map(|line| line.split(':').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(names(pair.sketchd.address("admin"), "stats"), names(pair.admin, "stats"));
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn the_console_prints_alike() {
    let pair =
        Pair::start("backends: ['./backends/console'], histogram: [{ metric: '', bins: [5] }]");
    let timings: String = (0..120).map(|n| format!("\nlong:{}|ms", n * n)).collect();
    pair.send(&format!("a.b:7|c\nt:3|ms\nt:1|ms{timings}"));
    let [theirs, ours] = [&pair.statsd, &pair.sketchd.process].map(|process| {
        crate::support::wait_for("a flush", || {
            let text = process.stdout();
            let (tables, rest) = text.split_once("'a.b': 7")?.1.split_once("  gauges:")?;
            Some(tables.to_owned() + rest.split_once("timer_data")?.1.split_once("\n}\n")?.0)
        })
    });
    assert_eq!(ours, theirs);
}
