//! Damaged files, `sketchd check` and backups.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Server, Signal, failure_of, new_home, now, output_of, sketchd};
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
    stored_twice_with("")
}

/// The same, with `more` lines in each run's write.
fn stored_twice_with(more: &str) -> Arc<TempDir> {
    [0..100, 100..200].into_iter().fold(new_home(), |home, series| {
        let server = Server::start_in(home, &ARGS);
        server.write(&(bulky_lines(series, 2) + more));
        // A clean stop would pack an ingested table's windows, and compact that table away.
        if more.is_empty() { server.stop() } else { server.kill() }
    })
}

/// Enough windows to make a write bypass the log, and be ingested as a table. They have too few starts to be packed.
fn many_windows() -> String {
    let now = now();
    (0..51_000).map(|n| format!("many.{}:1|c|T{}\n", n % 2550, now - 10 * (n / 2550))).collect()
}

/// The two tables that hold the two runs' writes. A large write also leaves a tiny one.
fn run_tables(home: &Path) -> Vec<PathBuf> {
    let mut tables = files(home, "sst");
    tables.retain(|table| fs::metadata(table).unwrap().len() > 10_000);
    assert_eq!(tables.len(), 2);
    tables
}

fn table_list(home: &Path) -> PathBuf {
    let db = home.join("data/db");
    db.join(fs::read_to_string(db.join("CURRENT")).unwrap().trim())
}

/// A copy of a stopped server's directory.
fn copy_of(home: &TempDir) -> Arc<TempDir> {
    let copy = new_home();
    output_of(Command::new("cp").arg("-r").arg(home.path().join("data")).arg(copy.path()));
    copy
}

fn check(home: &Path) -> Command {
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
    let graph =
        server.get("/render?format=json&from=-10min&target=sumSeries(stats.timers.bulk.*.count)");
    assert!(graph.headers["sketchd-warning"].to_str().unwrap().starts_with("damaged"));
    assert!(server.status()["store"]["damaged_reads"].as_u64() > Some(0));
    assert!(failure_of(check(server.home.path()).arg("--repair")).contains("locked"));

    let home = server.stop();
    assert!(output_of(check(home.path()).arg("--repair")).ends_with("ok\n"));
    // A query may step over a valid window next to the block, which the repair keeps.
    let repaired = bulk_count(&Server::start_in(home, &ARGS));
    assert!((surviving..2.0 * VALUES_IN_A_RUN).contains(&repaired), "{repaired}");
}

#[test]
fn when_a_compaction_meets_damage_the_store_rebuilds_itself() {
    let mut home = stored_twice();
    scribble_on(&files(home.path(), "sst")[0]);
    // Each run adds a table file, and twelve of them start a compaction.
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
        assert!(run < 24, "no compaction met the damage");
        home = server.stop();
    }
}

#[test]
fn a_lost_file_costs_only_itself() {
    type Injury = fn(&Path);
    let injuries: [(&str, Injury, f64); 6] = [
        ("a missing table", |home| fs::remove_file(&run_tables(home)[0]).unwrap(), 1.0),
        ("a truncated table", |home| fs::write(&run_tables(home)[1], "stump").unwrap(), 1.0),
        ("a missing CURRENT", |home| fs::remove_file(home.join("data/db/CURRENT")).unwrap(), 2.0),
        ("a damaged list of tables", |home| scribble_on(&table_list(home)), 2.0),
        ("a missing list of tables", |home| fs::remove_file(table_list(home)).unwrap(), 2.0),
        (
            "a missing log",
            |home| files(home, "log").iter().for_each(|it| fs::remove_file(it).unwrap()),
            2.0,
        ),
    ];
    for more in [String::new(), many_windows()] {
        let stored = stored_twice_with(&more);
        for (name, injure, surviving_runs) in injuries {
            let home = copy_of(&stored);
            injure(home.path());
            assert!(failure_of(&mut check(home.path())).contains("--repair"), "{name}");
            let server = Server::start_in(home, &ARGS);
            assert!(server.process.stderr().contains("damaged data"), "{name}");
            server.write(&bulky_lines(200..300, 2));
            assert_eq!(bulk_count(&server), (surviving_runs + 1.0) * VALUES_IN_A_RUN, "{name}");
            if surviving_runs == 2.0 {
                assert_eq!(server.total("many.*"), 2.0 * more.lines().count() as f64, "{name}");
            }
            let report = output_of(&mut check(server.stop().path()));
            assert!(surviving_runs == 2.0 || report.contains("data may be missing"), "{name}");
        }
    }
}

#[test]
fn one_request_of_60_000_series_outlives_the_list_of_tables() {
    let server = Server::start(&ARGS);
    server.write(&(0..60_000).map(|n| format!("many.{n}:1|c\n")).collect::<String>());
    let home = server.stop();
    fs::remove_file(table_list(home.path())).unwrap();
    fs::remove_file(home.path().join("data/db/CURRENT")).unwrap();
    let report = output_of(&mut check(Server::start_in(home, &ARGS).stop().path()));
    assert!(report.starts_with("60000 series, 0 events\n60000 windows of 10s"), "{report}");
}

#[test]
fn a_repair_keeps_what_a_damaged_block_hides_in_other_tables_and_keeps_the_file() {
    for more in [String::new(), many_windows()] {
        let server = Server::start_in(stored_twice_with(&more), &ARGS);
        server.write("last:1|c");
        // A start empties the log into a table. A clean stop would merge the three runs' windows.
        let home = Server::start_in(server.kill(), &ARGS).kill();
        // This table's one block runs from the first key of the store to the last.
        let table = files(home.path(), "sst").pop().unwrap();
        let mut bytes = fs::read(&table).unwrap();
        bytes[20] ^= 1;
        fs::write(&table, &bytes).unwrap();

        let server = Server::start_in(home, &ARGS);
        assert_eq!((bulk_count(&server), server.total("last")), (2.0 * VALUES_IN_A_RUN, 0.0));
        assert_eq!(server.total("many.*"), 2.0 * more.lines().count() as f64);
        let home = server.stop();
        let kept = fs::read_dir(home.path().join("data/lost")).unwrap().next().unwrap().unwrap();
        assert_eq!(fs::read(kept.path().join(table.file_name().unwrap())).unwrap(), bytes);
        assert!(output_of(&mut check(home.path())).contains("what earlier repairs could not use"));
    }
}

#[test]
fn check_notices_a_table_that_an_earlier_release_set_aside() {
    let home = stored_twice();
    let lost = home.path().join("data/db/lost");
    fs::create_dir(&lost).unwrap();
    fs::copy(&run_tables(home.path())[0], lost.join("000099.sst")).unwrap();
    assert!(failure_of(&mut check(home.path())).contains("lost/000099.sst aside"));
    output_of(check(home.path()).arg("--repair"));
    let kept = fs::read_dir(home.path().join("data/lost")).unwrap().next().unwrap().unwrap();
    assert!(kept.path().join("000099.sst").exists());
}

#[test]
fn what_sketchd_did_not_make_is_never_deleted() {
    for name in ["db.old", "db.new", "db.rebuild"] {
        let home = stored_twice();
        let (db, moved) = (home.path().join("data/db"), home.path().join("data").join(name));
        fs::rename(&db, &moved).unwrap();
        let home = Server::start_in(home, &ARGS).stop();
        let repair = check(home.path()).arg("--repair").output().unwrap();
        assert_eq!(repair.status.success(), name != "db.rebuild");
        fs::remove_dir_all(&db).unwrap();
        fs::rename(&moved, &db).unwrap();

        fs::write(db.join("notes.txt"), "mine").unwrap();
        output_of(check(home.path()).arg("--repair"));
        assert_eq!(fs::read_to_string(db.join("notes.txt")).unwrap(), "mine");
        assert_eq!(bulk_count(&Server::start_in(home, &ARGS)), 2.0 * VALUES_IN_A_RUN, "{name}");
    }
}

/// Run by root, this gives the store to another user first. Anyone else owns it already.
#[test]
fn after_a_repair_the_stores_owner_has_every_file() {
    let home = stored_twice();
    let data = home.path().join("data");
    scribble_on(&run_tables(home.path())[0]);
    if rustix::process::geteuid().is_root() {
        chown(&data, Some(61_234), Some(61_234)).unwrap();
    }
    output_of(check(home.path()).arg("--repair"));
    let owner = fs::metadata(&data).unwrap().uid().to_string();
    assert_eq!(output_of(Command::new("find").arg(data).args(["!", "-uid", &owner])), "");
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
fn the_loss_of_a_stores_first_log_is_reported() {
    let server = Server::start(&ARGS);
    server.write("first:1|c");
    let home = server.kill();
    fs::remove_file(&files(home.path(), "log")[0]).unwrap();
    assert!(Server::start_in(home, &ARGS).process.stderr().contains("damaged data"));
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
