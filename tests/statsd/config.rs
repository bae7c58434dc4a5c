//! Loading and reloading both kinds of config file.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{
    Process, Server, Signal, failure_of, new_home, node_module, repository, sketchd, wait_until,
};
use crate::{Graphite, admin, free_port};

const ARGS: [&str; 2] = ["--statsd-config", "config.js"];

fn config(keys: &str) -> String {
    format!(
        "{{ address: '127.0.0.1', mgmt_address: '127.0.0.1',\r\n graphiteHost: '127.0.0.1',\r\n {keys} }}"
    )
}

fn home(contents: impl AsRef<[u8]>) -> Arc<TempDir> {
    let home = TempDir::new().unwrap();
    std::fs::write(home.path().join("config.js"), contents).unwrap();
    Arc::new(home)
}

#[test]
fn every_encoding_loads_the_same_or_names_the_cause() {
    let text = format!("\u{feff}{}", config("backends: [], title: 'é'"));
    let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [text.as_bytes(), &little, &big] {
        let server = Server::start_in(home(bytes), &ARGS);
        assert!(admin(server.address("admin"), "config").contains("\ntitle: é\n"));
    }
    let refusal = |bytes: &[u8]| failure_of(&mut Server::command(home(bytes).path(), &ARGS));
    assert!(refusal(&little[2..]).contains("UTF-16"));
    assert!(refusal(config("port: nope()").as_bytes()).contains("config.js, line 3: "));
}

#[test]
fn a_reload_applies_what_it_can_and_survives_a_broken_file() {
    let graphite = Graphite::start();
    let file = |keys: &str| config(&format!("graphitePort: {}, {keys}", graphite.address.port()));
    let home = home(file("flushInterval: 100, prefixStats: 'beaten'"));
    std::fs::write(home.path().join("own.toml"), "backends.namespace.self_prefix = 'own'").unwrap();
    let server = Server::start_in(home, &[&ARGS[..], &["--config", "own.toml"]].concat());
    for (keys, logged) in [
        ("flushInterval: 300, percentThreshold: 75", "ingest.flush_interval has changed"),
        ("percentThreshold: [", "keeping the old settings"),
    ] {
        std::fs::write(server.home.path().join("config.js"), file(keys)).unwrap();
        server.process.signal(Signal::HUP);
        wait_until(logged, || server.process.stderr().contains(logged));
    }
    server.send("t:4|ms");
    let flush = &graphite.flushes_from("stats.timers.t.", 1)[0];
    assert_eq!(flush["stats.timers.t.upper_75"], "4");
    assert!(flush.contains_key("own.numStats"));
}

/// The lines of the admin port's `config`, in no order.
fn listing(address: SocketAddr) -> BTreeSet<String> {
    admin(address, "config").lines().map(str::to_owned).collect()
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs statsd: run scripts/test")]
fn scripts_give_the_keys_that_they_give_in_statsd() {
    let folder = repository("tests/statsd/fixtures");
    let files = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let scripts: Vec<_> = files.filter(|path| path.is_file()).collect();
    assert!(scripts.len() >= 6);
    for script in scripts {
        let (port, home, script) = (free_port(), new_home(), script.to_str().unwrap());
        let variables = [
            ("PORT", port.to_string()),
            ("PARTS", folder.join("parts").display().to_string()),
            ("CARBON_URL", "tcp://ops:secret@127.0.0.1:2013/eu?prefix=a+b".to_owned()),
        ];
        let mut node = Command::new("node");
        node.arg(node_module("statsd/stats.js")).arg(script).current_dir(home.path());
        let _statsd = Process::spawn(node.envs(variables.clone()));
        let mut command = Server::command(home.path(), &["--statsd-config", script]);
        let sketchd = Server::launch(command.args(["--store", "off"]).envs(variables), home);
        let address = SocketAddr::from(([127, 0, 0, 1], port));
        wait_until(script, || TcpStream::connect(address).is_ok());
        assert_eq!(listing(sketchd.address("admin")), listing(address), "{script}");
    }
}

#[test]
fn only_an_http_port_that_was_asked_for_can_stop_the_start() {
    // If this fails, the port is taken already, which serves as well.
    let _holder = TcpListener::bind("127.0.0.1:8127");
    let home = home(config("backends: []"));
    let serve = || {
        let mut command = sketchd();
        command.current_dir(home.path()).arg("serve").args(ARGS);
        command.args(["--udp", "off", "--admin", "off", "--store", "off"]);
        command
    };
    let server = Server::launch(&mut serve(), home.clone());
    assert_eq!(server.get("/healthz").status, 200);
    assert!(server.process.stderr().contains("127.0.0.1:8127 is in use"));
    assert!(failure_of(serve().args(["--http", "127.0.0.1:8127"])).contains("cannot listen"));
}
