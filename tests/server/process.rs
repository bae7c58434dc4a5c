//! Starting, failing to start, being suspended, and clocks that jump.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Server, Signal, failure_of, now, repository, wait_until};

#[test]
fn what_keeps_it_from_starting_is_one_clear_line() {
    let server = Server::start(&[]);
    let home = server.home.path();
    fs::create_dir(home.join("newer")).unwrap();
    fs::write(home.join("newer/FORMAT"), "sketchd store format 3\n").unwrap();
    fs::write(home.join("file"), "[store]\nretension = 1").unwrap();
    let (udp, http) = (server.address("udp").to_string(), server.http.to_string());
    for (args, cause) in [
        (&[][..], "data: it is locked by another sketchd"),
        (&["--data-dir", "newer"], "format 3, from a newer sketchd"),
        (&["--data-dir", "file/data"], "file/data: Not a directory"),
        (&["--data-dir", "other", "--udp", &udp], "Address already in use"),
        (&["--data-dir", "other", "--http", &http], "Address already in use"),
        (&["--data-dir", "other", "--udp", "8125"], "expected HOST:PORT"),
        (&["--config", "file"], "line 2: unknown field `retension`"),
    ] {
        let log = failure_of(Server::command(home, args).env("SKETCHD_LOG", "error"));
        assert!(log.lines().count() == 1 && log.contains(cause), "{log}");
    }
}

#[test]
fn the_example_config_holds_the_defaults_and_all_of_it_loads() {
    let example = fs::read_to_string(repository("config/sketchd.toml")).unwrap();
    let uncomment = |line: &str| {
        line.strip_prefix('#')
            .filter(|rest| rest.starts_with(|c: char| c.is_ascii_lowercase()))
            .unwrap_or(line)
            .to_owned()
    };
    let uncommented = example.lines().map(uncomment).collect::<Vec<_>>().join("\n");
    assert_ne!(uncommented.trim(), example.trim());
    let [plain, explicit] =
        [example, uncommented].map(|toml| Server::with_config(&toml, &[]).status());
    for setting in ["/store/retention", "/ingest/max_open_series"] {
        assert_eq!(plain.pointer(setting).unwrap(), explicit.pointer(setting).unwrap());
    }
}

#[test]
fn the_alert_rules_name_real_metrics() {
    let server = Server::start(&["--graphite", "127.0.0.1:1"]);
    let mut agent = Server::daemon(
        "agent",
        server.home.path(),
        &["--server", &server.url(""), "--data-dir", "spool"],
    );
    let agent = Server::launch(&mut agent, server.home.clone());
    let (metrics, rules) = (
        server.get("/metrics").text + &agent.get("/metrics").text,
        fs::read_to_string(repository("config/alerts.yaml")).unwrap(),
    );
    let names: Vec<_> = rules
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("sketchd_"))
        .collect();
    assert!(names.len() > 8);
    for name in names {
        assert!(metrics.contains(&format!("\n{name} ")), "{name}");
    }
}

#[test]
fn systemd_is_told_when_it_is_ready() {
    let home = Arc::new(TempDir::new().unwrap());
    let path = home.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    let _server =
        Server::launch(Server::command(home.path(), &[]).env("NOTIFY_SOCKET", &path), home);
    let mut message = [0; 64];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(message[..length].trim_ascii(), b"READY=1");
}

#[test]
fn while_it_is_suspended_every_datagram_is_kept_or_counted_as_dropped() {
    let server =
        Server::with_config("[listen]\nreceive_buffer = '64 KiB'", &["--flush-interval", "20ms"]);
    let (socket, address) = (UdpSocket::bind("127.0.0.1:0").unwrap(), server.address("udp"));
    server.process.signal(Signal::STOP);
    wait_until("it to stop", || {
        fs::read_to_string(format!("/proc/{}/stat", server.process.id())).unwrap().contains(") T ")
    });
    for _ in 0..5000 {
        socket.send_to(b"a:1|c", address).unwrap();
    }
    server.process.signal(Signal::CONT);
    let dropped = server.status()["listeners"]["kernel_drops"].as_f64().unwrap();
    assert!(dropped > 0.0 && dropped < 5000.0);
    wait_until("the rest", || server.total("a") + dropped == 5000.0);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs libfaketime: run scripts/test")]
fn a_clock_that_jumps_ten_years_and_back_expires_nothing() {
    let home = Arc::new(TempDir::new().unwrap());
    let set_clock = |days: i64| {
        fs::write(home.path().join("draft"), format!("{days:+}d")).unwrap();
        fs::rename(home.path().join("draft"), home.path().join("clock")).unwrap();
    };
    set_clock(0);
    let mut command = Server::command(home.path(), &["--flush-interval", "50ms"]);
    command
        .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1")
        .env("FAKETIME_TIMESTAMP_FILE", home.path().join("clock"));
    command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let server = Server::launch(&mut command, home.clone());
    server.write(&format!("old:5|c|T{}", now() - 300 * 86_400));

    for (lines, days) in (2..).zip([3650, -30, 0]) {
        set_clock(days);
        assert!(
            (server.status()["time"].as_i64().unwrap() - now() - days * 86_400).abs() < 600,
            "libfaketime is not in effect"
        );
        server.send("new:1|c");
        server.wait_for_lines(lines);
        wait_until("maintenance to meet the jump", || {
            server.process.stderr().contains("in case it is wrong")
        });
    }
    let server = Server::start_in(server.stop(), &[]);
    assert_eq!((server.total("old"), server.total("new")), (5.0, 3.0));
}
