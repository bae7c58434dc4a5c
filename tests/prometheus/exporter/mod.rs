//! `sketchd exporter` and `serve --exporter`.

mod scraped;

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use crate::support::{
    Process, Reply, Server, Signal, failure_of, logged_address, new_home, output_of, repository,
    request, sketchd, wait_for, wait_until,
};

fn data(name: &str) -> String {
    fs::read_to_string(repository("tests/prometheus/exporter").join(name)).unwrap()
}

/// A running `sketchd exporter`, whose mapping is `mapping.yaml` in its working directory.
struct Exporter {
    process: Process,
    home: Arc<TempDir>,
    web: SocketAddr,
}

impl Exporter {
    fn command(home: &Path, mapping: &str) -> Command {
        fs::write(home.join("mapping.yaml"), mapping).unwrap();
        let mut command = sketchd();
        command.current_dir(home).args(["exporter", "--statsd.mapping-config=mapping.yaml"]);
        for listener in ["statsd.listen-udp", "statsd.listen-tcp", "web.listen-address"] {
            command.arg(format!("--{listener}=127.0.0.1:0"));
        }
        command
    }

    fn start(mapping: &str, args: &[&str]) -> Self {
        let home = new_home();
        let mut process = Process::spawn(Self::command(home.path(), mapping).args(args));
        wait_until("the exporter to start", || {
            assert!(!process.has_exited(), "the exporter exited");
            process.stdout().contains("server is up")
        });
        Self { web: logged_address(&process, "exporter"), process, home }
    }

    fn ask(&self, method: &str, path: &str) -> Reply {
        request(method, &format!("http://{}{path}", self.web), &[], b"").unwrap()
    }

    /// Sends lines over TCP, and gives the first scrape that has them all.
    fn send(&self, lines: impl AsRef<[u8]>) -> String {
        let received = |page: &str| value_in(page, "statsd_exporter_lines_total");
        let count = lines.as_ref().iter().filter(|&&byte| byte == b'\n').count();
        let total = received(&self.ask("GET", "/metrics").text) + count as f64;
        let mut stream = TcpStream::connect(logged_address(&self.process, "tcp")).unwrap();
        stream.write_all(lines.as_ref()).unwrap();
        wait_for("the lines", || {
            Some(self.ask("GET", "/metrics").text).filter(|it| received(it) >= total)
        })
    }
}

#[track_caller]
fn value_in(page: &str, series: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in:\n{page}")).parse().unwrap()
}

#[test]
fn a_mapping_with_every_feature_gives_its_page() {
    let exporter = Exporter::start(&data("mapping.yaml"), &[]);
    let page = exporter.send(data("lines.txt"));
    let users: Vec<_> = page.lines().filter(|line| !line.contains("statsd_exporter")).collect();
    assert_eq!(users.join("\n"), data("page.txt").trim_end());
    for (series, expected) in [
        ("lines_total", 24.0),
        ("samples_total", 37.0),
        ("loaded_mappings", 11.0),
        ("tcp_connections_total", 1.0),
        ("events_unmapped_total", 5.0),
        (r#"events_total{type="observer"}"#, 20.0),
        (r#"events_actions_total{action="drop"}"#, 1.0),
        (r#"sample_errors_total{reason="illegal_event"}"#, 1.0),
        (r#"sample_errors_total{reason="malformed_line"}"#, 1.0),
        (r#"metrics_total{type="histogram"}"#, 3.0),
    ] {
        assert_eq!(value_in(&page, &format!("statsd_exporter_{series}")), expected, "{series}");
    }
    assert_eq!(fs::read_dir(exporter.home.path()).unwrap().count(), 1, "something was stored");
    assert_eq!(exporter.process.stderr().matches("listening on").count(), 3);
    let statuses = ["/-/healthy", "/-/ready", "/"].map(|path| exporter.ask("GET", path).status);
    assert_eq!(statuses, [200; 3]);
    assert_eq!(["/-/reload", "/-/quit"].map(|path| exporter.ask("POST", path).status), [404; 2]);

    let mut stream = TcpStream::connect(exporter.web).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\naccept-encoding: gzip\r\n\r\n").unwrap();
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply).unwrap();
    let body = &reply[reply.windows(4).position(|it| it == b"\r\n\r\n").unwrap() + 4..];
    assert_eq!(std::io::read_to_string(flate2::read::GzDecoder::new(body)).unwrap(), page);
}

#[test]
fn a_reload_takes_a_good_file_and_names_the_line_of_a_broken_one() {
    let rule = |name: &str| format!("mappings:\n- match: a\n  name: {name}\n");
    let mut exporter = Exporter::start(&rule("first"), &["--web.enable-lifecycle"]);
    let path = exporter.home.path().join("mapping.yaml");
    fs::write(&path, rule("not-a-name")).unwrap();
    assert!(exporter.ask("PUT", "/-/reload").error(500).contains("mapping.yaml, line 3: "));
    assert_eq!(value_in(&exporter.send("a:1|c\n"), "first"), 1.0);

    fs::write(&path, rule("second")).unwrap();
    assert_eq!(exporter.ask("POST", "/-/reload").status, 200);
    assert_eq!(value_in(&exporter.send("a:2|c\n"), "second"), 2.0);

    fs::write(&path, rule("third")).unwrap();
    exporter.process.signal(Signal::HUP);
    wait_until("the reload", || exporter.process.stderr().contains("reloaded the settings"));
    let page = exporter.send("a:3|c\n");
    assert_eq!(["first", "second", "third"].map(|name| value_in(&page, name)), [1.0, 2.0, 3.0]);
    let reloads =
        |it| value_in(&page, &format!("statsd_exporter_config_reloads_total{{outcome=\"{it}\"}}"));
    assert_eq!(["failure", "success"].map(reloads), [1.0, 2.0]);

    assert_eq!(exporter.ask("POST", "/-/quit").status, 200);
    assert!(exporter.process.wait().success());
}

#[test]
fn a_file_is_checked_without_starting() {
    let home = new_home();
    let check = |mapping: &str| {
        let mut command = Exporter::command(home.path(), mapping);
        command.arg("--check-config");
        command
    };
    assert!(output_of(&mut check(&data("mapping.yaml"))).contains("11 rules"));
    std::fs::write(home.path().join("hasty.toml"), "query.timeout = '0s'").unwrap();
    assert!(failure_of(check("").args(["--config", "hasty.toml"])).contains("timeout"));
    let broken = "mappings:\n- match: a*\n  name: a\n";
    for mut command in [check(broken), Exporter::command(home.path(), broken)] {
        assert!(failure_of(&mut command).contains("mapping.yaml, line 2: invalid match"));
    }
}

#[test]
fn the_other_flags_of_statsd_exporter_work() {
    let relayed = UdpSocket::bind("127.0.0.1:0").unwrap();
    relayed.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let flags = format!(
        "--web.telemetry-path /stats --statsd.listen-unixgram in.sock --statsd.unixsocket-mode 640 \
         --no-statsd.parse-dogstatsd-tags --no-statsd.parse-influxdb-tags --statsd.parse-librato-tags \
         --statsd.relay.address {} --statsd.relay.packet-length 24 --statsd.read-buffer 100000 \
         --statsd.cache-size 10 --statsd.event-flush-interval 1s --log.level info --log.format json",
        relayed.local_addr().unwrap()
    );
    let exporter = Exporter::start("", &Vec::from_iter(flags.split_whitespace()));
    let socket = exporter.home.path().join("in.sock");
    assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o640);
    let lines = b"a:1|c|#k:v\nb,k=v:2|c\nc#k=v:3|c";
    UnixDatagram::unbound().unwrap().send_to(lines, socket).unwrap();
    let page = wait_for("the lines", || {
        Some(exporter.ask("GET", "/stats").text).filter(|page| page.contains("_lines_total 3\n"))
    });
    let series = ["a", "b_k_v", r#"c{k="v"}"#, "statsd_exporter_unixgram_packets_total"];
    assert_eq!(series.map(|it| value_in(&page, it)), [1.0, 2.0, 3.0, 1.0]);
    for expected in [&lines[..21], &lines[21..]] {
        let mut buffer = [0; 64];
        let length = relayed.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], expected);
    }
}

#[test]
fn a_server_is_scraped_with_its_token_and_keeps_its_names() {
    let home = new_home();
    fs::write(home.path().join("mapping.yaml"), data("mapping.yaml")).unwrap();
    fs::write(home.path().join("token"), "secret").unwrap();
    let flags = "--exporter 127.0.0.1:0 --mapping mapping.yaml --write-token-file token";
    let server = Server::start_in(home, &Vec::from_iter(flags.split(' ')));
    let url = |path: &str| format!("http://{}{path}", server.address("exporter"));
    let token = [("authorization", "Bearer secret")];
    request("POST", &server.url("/api/v1/write"), &token, b"kept.debug:2|c").unwrap().json();
    server.send("kept.debug:3|c");
    server.wait_for_lines(2);
    let page = request("GET", &url("/metrics"), &[], b"").unwrap().text;
    assert_eq!(value_in(&page, "kept_total"), 5.0);
    assert_eq!(value_in(&page, "statsd_exporter_udp_packets_total"), 1.0);
    assert_eq!(server.total("kept.debug"), 5.0);
    let reload = |headers| request("POST", &url("/-/reload"), headers, b"").unwrap().status;
    assert_eq!([reload(&[]), reload(&token)], [401, 200]);

    let flags = ["--exporter", "127.0.0.1:0", "--read-token-file", "token"];
    let server = Server::start_in(server.stop(), &flags);
    let url = format!("http://{}/metrics", server.address("exporter"));
    let scrape = |headers| request("GET", &url, headers, b"").unwrap().status;
    assert_eq!([scrape(&[]), scrape(&token)], [401, 200]);
}
