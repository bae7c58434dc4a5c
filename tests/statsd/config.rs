//! Loading and reloading both kinds of config file.

use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Server, Signal, failure_of, wait_until};
use crate::{Graphite, admin};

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
