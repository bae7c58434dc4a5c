//! A disk that is full, nearly full or stalled.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Server, output_of, repository, wait_until};
use crate::{bulk_count, bulky_lines};

/// A server whose data directory is a 128 MiB file system of its own, and a way into that from here.
fn on_small_disk(config: &str) -> (Server, PathBuf) {
    let home = Arc::new(TempDir::new().unwrap());
    fs::write(home.path().join("sketchd.toml"), config).unwrap();
    let serve = Server::command(
        home.path(),
        &["--config", "sketchd.toml", "--flush-interval", "50ms", "--tcp", "127.0.0.1:0"],
    );
    let script = r#"mkdir data && mount -t tmpfs -o size=128m tmpfs data && exec "$@""#;
    let mut command = Command::new("unshare");
    command
        .args(["--map-root-user", "--mount", "sh", "-c", script, "sh"])
        .arg(serve.get_program())
        .args(serve.get_args());
    let server = Server::launch(command.current_dir(home.path()), home);
    let data = PathBuf::from(format!("/proc/{}/cwd/data", server.process.id()));
    (server, data)
}

/// During a fault, lines are taken and seen, and health says `cause`. Afterwards they reach the disk.
fn rides_out(server: &Server, cause: &str, mend: impl FnOnce()) {
    let mut sent = 0.0;
    wait_until("the fault to show", || {
        server.send("during:1|c");
        sent += 1.0;
        server.get("/healthz").status == 503
    });
    assert!(server.get("/healthz").error(503).contains(cause), "{}", server.get("/healthz").text);
    assert!(server.get("/metrics").text.contains("\nsketchd_healthy 0\n"));
    assert!(
        server
            .post("/api/v1/write", "text/plain", "during:1000|c")
            .error(503)
            .starts_with("nothing was written")
    );
    server.send("during:1|c");
    wait_until("queries to see what waits", || server.total("during") == sent + 1.0);

    mend();
    wait_until("recovery", || server.get("/healthz").status == 200);
    server.write("after:1|c");
    wait_until("the backlog to be written", || server.status()["ingest"]["unwritten_bytes"] == 0);
    assert_eq!(
        (server.total("during"), server.status()["ingest"]["windows_dropped"].as_u64()),
        (sent + 1.0, Some(0))
    );
}

fn fill(path: &std::path::Path) {
    let mut file = File::create(path).unwrap();
    assert!(std::io::copy(&mut std::io::repeat(1), &mut file).is_err());
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs user namespaces: run scripts/test")]
fn a_full_disk_loses_nothing() {
    for (config, cause) in [("", "store.min_free"), ("[store]\nmin_free = 0", "No space left")] {
        let (server, data) = on_small_disk(config);
        server.write("before:1|c");
        fill(&data.join("filler"));
        wait_until("the disk to be measured", || {
            server.status()["store"]["free_bytes"].as_u64() < Some(1 << 20)
        });
        // More than the log has set aside.
        let mut stream = TcpStream::connect(server.address("tcp")).unwrap();
        (0..4500).for_each(|n| writeln!(stream, "{}.{n}:1|c", "long".repeat(2000)).unwrap());
        rides_out(&server, cause, || fs::remove_file(data.join("filler")).unwrap());
        assert_eq!((server.total("before"), server.total("long**")), (1.0, 4500.0));
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs a C compiler: run scripts/test")]
fn a_stalled_disk_loses_nothing() {
    let home = Arc::new(TempDir::new().unwrap());
    let library = home.path().join("faulty_disk.so");
    output_of(
        Command::new("cc")
            .args(["-shared", "-fPIC", "-Wall", "-Werror", "-o"])
            .arg(&library)
            .arg(repository("tests/server/faulty_disk.c")),
    );
    let server = Server::launch(
        Server::command(home.path(), &["--flush-interval", "50ms"]).env("LD_PRELOAD", library),
        home.clone(),
    );
    File::create(home.path().join("stall")).unwrap();
    rides_out(&server, "stalled", || fs::remove_file(home.path().join("stall")).unwrap());
}

#[test]
fn past_the_memory_limit_the_oldest_unwritten_windows_are_dropped_and_counted() {
    let server = Server::with_config(
        "[store]\nmax_size = 1\n[ingest]\nmax_unwritten = '4 KiB'",
        &["--flush-interval", "20ms"],
    );
    let mut sent = 0;
    wait_until("windows to be dropped", || {
        server.send(format!("{}.{sent}:1|c", "long".repeat(200)));
        sent += 1;
        server.wait_for_lines(sent);
        server.status()["ingest"]["windows_dropped"].as_u64() > Some(10)
    });
    wait_until("the counts to add up", || {
        server.total("long**") + server.status()["ingest"]["windows_dropped"].as_f64().unwrap()
            == sent as f64
    });
    assert_eq!(server.total(&format!("long*.{}", sent - 1)), 1.0);
}

#[test]
fn a_size_limit_takes_rolled_up_tiers_first_and_the_only_copy_by_permission() {
    let start = |home: Arc<TempDir>, store: &str| {
        fs::write(
            home.path().join("sketchd.toml"),
            format!("[store]\nretention = '10s:1d,1m:1d'\n{store}"),
        )
        .unwrap();
        Server::start_in(home, &["--config", "sketchd.toml"])
    };
    let size = |server: &Server| server.status()["store"]["disk_bytes"].as_u64().unwrap();
    let server = start(Arc::new(TempDir::new().unwrap()), "");
    server.write(&bulky_lines(0..1, 2000));

    let server = start(server.stop(), "max_size = '3 MB'");
    wait_until("room to be made", || {
        size(&server) < 3_000_000 && server.get("/healthz").status == 200
    });
    assert!(server.process.stderr().contains("dropped 10s windows"));
    assert_eq!(bulk_count(&server), 400_000.0);
    let points = &server.query("count(fetch(\"bulk.0\"))")["series"][0]["points"];
    let length = |point: &serde_json::Value| {
        point["end"].as_i64().unwrap() - point["start"].as_i64().unwrap()
    };
    assert_eq!([&points[0], points.as_array().unwrap().last().unwrap()].map(length), [60, 10]);

    // Dropping the other fine windows would not be enough, so they stay.
    let windows = points.as_array().unwrap().len();
    let server = start(server.stop(), "max_size = '600 KB'");
    wait_until("it to give up", || server.process.stderr().contains("so they stay"));
    wait_until("the store to be full", || server.get("/healthz").text.contains("store.max_size"));
    assert_eq!((bulk_count(&server), bulk_windows(&server)), (400_000.0, windows));

    let server = start(server.stop(), "max_size = '600 KB'\ndrop_oldest = true");
    wait_until("the oldest data to go", || {
        size(&server) < 600_000 && server.get("/healthz").status == 200
    });
    assert!(
        server.process.stderr().contains("no copy remains")
            && (1.0..400_000.0).contains(&bulk_count(&server))
    );
}

fn bulk_windows(server: &Server) -> usize {
    server.query("count(fetch(\"bulk.0\"))")["series"][0]["points"].as_array().unwrap().len()
}

#[test]
fn only_the_database_counts_towards_its_size() {
    let config = "[store]\nretention = '10s:1d,1m:1d'\nmax_size = '9 MB'\ndrop_oldest = true";
    let args = ["--config", "sketchd.toml", "--backup-dir", "data/backups"];
    let server = Server::with_config(config, &args[2..]);
    server.write(&bulky_lines(0..1, 2000));
    for _ in 0..3 {
        server.post("/api/v1/backup", "text/plain", "").json();
    }
    let server = Server::start_in(server.stop(), &args);
    server.write("taken:1|c");
    assert!(server.status()["store"]["disk_bytes"].as_u64() < Some(9_000_000));
    assert_eq!(bulk_windows(&server), 2000);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs user namespaces: run scripts/test")]
fn nothing_is_dropped_for_free_space_that_dropping_cannot_give() {
    for is_backed_up in [false, true] {
        let (server, data) = on_small_disk(
            "[store]\nretention = '10s:1d,1m:1d'\nmin_free = '20 MB'\ndrop_oldest = true\n\
            [http]\nbackup_dir = 'data/backups'",
        );
        server.write(&bulky_lines(0..1, 2000));
        // The windows take 5 MB, but a backup keeps their files on the disk.
        let shortfall = if is_backed_up { 1_000_000 } else { 15_000_000 };
        if is_backed_up {
            server.post("/api/v1/backup", "text/plain", "").json();
        }
        // Packing goes on meanwhile, and may take the room that was measured.
        wait_until("the disk to be filled", || {
            let _ = fs::remove_file(data.join("filler"));
            let disk = rustix::fs::statvfs(&data).unwrap();
            let filler = disk.f_bavail * disk.f_frsize - 20_000_000 + shortfall;
            fs::write(data.join("filler"), vec![1; filler as usize]).is_ok()
        });
        wait_until("it to give up", || server.process.stderr().contains("so they stay"));
        assert_eq!(bulk_windows(&server), 2000);
    }
}
