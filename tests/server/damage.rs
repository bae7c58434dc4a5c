//! Damaged files, `sketchd check` and backups.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Server, Signal, failure_of, output_of, sketchd};
use crate::{bulk_count, bulky_lines};

const ARGS: [&str; 2] = ["--retention", "10s:1d"];
const VALUES_IN_A_RUN: f64 = 100.0 * 2.0 * 200.0;

/// The store's files with this extension, oldest first.
fn files(home: &Path, extension: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(home.join("data/db")).unwrap().map(|file| file.unwrap().path());
    let mut files: Vec<_> =
        all.filter(|path| path.extension().is_some_and(|found| found == extension)).collect();
    files.sort();
    files
}

fn scribble_on(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle..middle + 16].iter_mut().for_each(|byte| *byte ^= 0xff);
    fs::write(path, bytes).unwrap();
}

/// Two runs, each of which leaves one table file.
fn stored_twice() -> Arc<TempDir> {
    [0..100, 100..200].into_iter().fold(Arc::new(TempDir::new().unwrap()), |home, series| {
        let server = Server::start_in(home, &ARGS);
        server.write(&bulky_lines(series, 2));
        server.stop()
    })
}

fn check(home: &Path) -> std::process::Command {
    let mut command = sketchd();
    command.arg("check").current_dir(home);
    command
}

#[test]
fn a_damaged_block_is_reported_and_costs_only_itself() {
    let home = stored_twice();
    assert_eq!(output_of(&mut check(home.path())).lines().next(), Some("200 series, 0 events"));
    scribble_on(&files(home.path(), "sst")[0]);
    assert!(failure_of(&mut check(home.path())).contains("the store is damaged in 1 place"));

    let server = Server::start_in(home, &ARGS);
    let surviving = bulk_count(&server);
    // A block holds five or six of these windows.
    assert!((1.0..=10.0).contains(&((2.0 * VALUES_IN_A_RUN - surviving) / 200.0)), "{surviving}");
    assert!(
        server.query("count(fetch(\"bulk.*\"))")["warnings"][0]
            .as_str()
            .unwrap()
            .contains("damaged")
    );
    assert!(server.status()["store"]["damaged_reads"].as_u64() > Some(0));
    assert!(failure_of(check(server.home.path()).arg("--repair")).contains("locked"));

    let home = server.stop();
    assert!(output_of(check(home.path()).arg("--repair")).ends_with("ok\n"));
    assert_eq!(bulk_count(&Server::start_in(home, &ARGS)), surviving);
}

#[test]
fn when_a_compaction_meets_damage_the_store_rebuilds_itself() {
    let mut home = stored_twice();
    scribble_on(&files(home.path(), "sst")[0]);
    // Each run adds a table file, and eight of them start a compaction.
    let mut written = 0.0;
    for run in 0.. {
        let server = Server::start_in(home, &ARGS);
        for _ in 0..20 {
            server.write("later:1|c");
            written += 1.0;
        }
        if server.process.stderr().contains("rebuilding the store") {
            assert_eq!(server.total("later"), written);
            assert!(bulk_count(&server) >= 2.0 * VALUES_IN_A_RUN - 2000.0);
            output_of(&mut check(server.stop().path()));
            return;
        }
        assert!(run < 20, "no compaction met the damage");
        home = server.stop();
    }
}

#[test]
fn a_lost_file_costs_only_itself() {
    type Injury = fn(&Path);
    let injuries: [(&str, Injury, f64); 4] = [
        ("a missing table", |home| fs::remove_file(&files(home, "sst")[0]).unwrap(), 1.0),
        ("a truncated table", |home| fs::write(&files(home, "sst")[1], "stump").unwrap(), 1.0),
        ("a missing CURRENT", |home| fs::remove_file(home.join("data/db/CURRENT")).unwrap(), 2.0),
        (
            "a damaged list of tables",
            |home| {
                let db = home.join("data/db");
                scribble_on(&db.join(fs::read_to_string(db.join("CURRENT")).unwrap().trim()));
            },
            2.0,
        ),
    ];
    for (name, injure, surviving_runs) in injuries {
        let home = stored_twice();
        injure(home.path());
        assert!(failure_of(&mut check(home.path())).contains("--repair"), "{name}");
        let server = Server::start_in(home, &ARGS);
        assert!(server.process.stderr().contains("damaged data"), "{name}");
        server.write(&bulky_lines(200..300, 2));
        assert_eq!(bulk_count(&server), (surviving_runs + 1.0) * VALUES_IN_A_RUN, "{name}");
        output_of(&mut check(server.stop().path()));
    }
}

#[test]
fn damage_in_the_log_spares_the_writes_after_it() {
    let mut server = Server::start(&ARGS);
    for write in 0..10 {
        server.write(&bulky_lines(write * 50..write * 50 + 50, 1));
    }
    server.process.signal(Signal::KILL);
    server.process.wait();
    scribble_on(files(server.home.path(), "log").last().unwrap());
    let server = Server::start_in(server.home.clone(), &ARGS);
    assert!(server.process.stderr().contains("damaged data"));
    // The log is checked in blocks, and two writes may share one.
    assert!([8.0, 9.0].contains(&(bulk_count(&server) / 10_000.0)));
}

#[test]
fn a_backup_of_a_running_store_restores() {
    let backup = |server: &Server| {
        let mut command = sketchd();
        command.args(["backup", "--server", &server.url("")]);
        command
    };
    assert!(failure_of(&mut backup(&Server::start(&[]))).contains("--backup-dir"));

    let server = Server::start(&["--backup-dir", "backups", "--flush-interval", "1h"]);
    server.write(&bulky_lines(0..10, 3));
    server.send("open:7|c\nlevel:4|g");
    server.wait_for_lines(32);
    let path = output_of(&mut backup(&server));
    server.write("open:100|c");
    output_of(&mut check(server.home.path()));
    fs::remove_dir_all(server.home.path().join("data")).unwrap();

    output_of(sketchd().args(["check", path.trim()]));
    let restored = Server::start(&["--data-dir", path.trim()]);
    restored.write("level:+1|g");
    assert_eq!((bulk_count(&restored), restored.total("open")), (6000.0, 7.0));
    assert_eq!(restored.value("last(coalesce(fetch(\"level\")))"), Some(5.0));
}
