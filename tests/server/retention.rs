//! Changing the retention policy, and forgetting to give it.

use std::fs;
use std::net::TcpListener;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Server, failure_of, new_home, now, output_of, repository, wait_until};

const LONG: [&str; 2] = ["--retention", "10s:1d,1h:800d"];
const SHORT: [&str; 2] = ["--retention", "10s:1d,1h:30d"];

/// A store with one value that is 500 days old, one that is 100 days old, and a new one.
fn with_history() -> Arc<TempDir> {
    let server = Server::start(&LONG);
    for days in [500, 100, 0] {
        server.write(&format!("history:1|c|T{}", now() - days * 86_400));
    }
    server.stop()
}

/// Starts a server, and waits until it has been through expiry, which follows its first write.
fn start_and_expire(home: Arc<TempDir>, args: &[&str]) -> Server {
    let server = Server::start_in(home, args);
    server.write("first:1|c");
    server.write("second:1|c");
    server
}

#[test]
fn with_no_policy_given_the_stored_one_stays() {
    let server = start_and_expire(with_history(), &[]);
    assert_eq!(server.status()["store"]["retention"], LONG[1]);
    server.write(&format!("history:1|c|T{}", now() - 700 * 86_400));
    assert_eq!(server.total("history"), 4.0);
}

#[test]
fn a_store_of_the_first_release_keeps_its_policy_too() {
    let home = new_home();
    let fixture = repository("tests/server/store-format-1.tar.gz");
    output_of(Command::new("tar").arg("-xzf").arg(fixture).current_dir(home.path()));
    let server = start_and_expire(home, &SHORT);
    assert!(server.process.stderr().contains("grace period"));
    let server = start_and_expire(server.stop(), &[]);
    assert_eq!(server.status()["store"]["retention"], "10s:182625d,1m:182625d,1h:182625d");
    assert_eq!(server.value("count(coalesce(fetch(\"timer.kll;region=us\")))"), Some(2000.0));
}

#[test]
fn a_shorter_policy_says_what_it_will_delete_and_can_be_taken_back() {
    for restoring in [&LONG[..], &[]] {
        let mut home = with_history();
        for policy in [SHORT, ["--retention", "1m:7d"], SHORT] {
            let server = start_and_expire(home, &policy);
            let log = server.process.stderr();
            assert!(
                log.contains("delete 2 windows") && log.contains("grace period of 1day"),
                "{log}"
            );
            home = server.stop();
        }
        let server = start_and_expire(home, restoring);
        assert_eq!(server.status()["store"]["retention"], LONG[1]);
        assert_eq!((server.total("history"), server.total("first")), (3.0, 4.0));
    }
}

#[test]
fn after_the_grace_period_it_deletes_and_says_so() {
    let home = with_history();
    let config = format!("[store]\nretention = '{}'\nretention_grace = '1s'", SHORT[1]);
    fs::write(home.path().join("sketchd.toml"), config).unwrap();
    let server = Server::start_in(home, &["--config", "sketchd.toml"]);
    wait_until("the deletion to be logged", || {
        server.process.stderr().contains("10s:1d,1h:30d has expired 1h windows before")
    });
    assert_eq!(server.total("history"), 1.0);
    let server = Server::start_in(server.stop(), &[]);
    assert_eq!(server.status()["store"]["retention"], SHORT[1]);
}

#[test]
fn a_start_that_fails_changes_nothing() {
    let (home, busy) = (with_history(), TcpListener::bind("127.0.0.1:0").unwrap());
    let busy = busy.local_addr().unwrap().to_string();
    fs::write(home.path().join("bad.toml"), "[query]\nmax_concurrent = 0").unwrap();
    let files = || {
        let files = fs::read_dir(home.path().join("data/db")).unwrap().map(Result::unwrap);
        files.map(|file| (file.file_name(), fs::read(file.path()).unwrap())).collect::<Vec<_>>()
    };
    let before = files();
    for mistake in [
        ["--http", &busy],
        ["--admin", &busy],
        ["--tcp", &busy],
        ["--read-token-file", "missing"],
        ["--config", "bad.toml"],
    ] {
        failure_of(&mut Server::command(home.path(), &[SHORT, mistake].concat()));
        assert!(files() == before, "{mistake:?}");
    }
}
