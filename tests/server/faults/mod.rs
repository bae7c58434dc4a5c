//! Seeded mixtures of faults on the real binary. Every acknowledged value must be there exactly once,
//! or within a loss that the manual promises and the log reported.
//!
//! Only the server's interface and RocksDB's file names are known here, and nothing of the records.

mod ledger;

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tempfile::TempDir;

use self::ledger::{Ledger, Shape, Tables};
use crate::support::{
    Process, Server, Signal, failure_of, logged_address, new_home, output_of, request, sketchd,
    wait_for, wait_until,
};

const RETENTION: [&str; 2] = ["--retention", "10s:1d,1m:7d,1h:800d"];
const SHORT_RETENTION: [&str; 2] = ["--retention", "10s:1h"];
const ROUNDS: usize = 6;
/// Large writes take most of the time, so a seed has only so many.
const LARGE_WRITES: u32 = 2;
/// The store's files stay under this, but not together with the ballast in the data directory.
const CONFIG: &str = "[store]\nmin_free = 0\nmax_size = '1 GB'\ndrop_oldest = true";

/// `SKETCHD_TEST_SEEDS=100..400` runs those seeds.
#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs user namespaces: run scripts/test")]
fn every_acknowledged_value_is_accounted_for() {
    let seeds = std::env::var("SKETCHD_TEST_SEEDS").unwrap_or("0..6".to_owned());
    let (first, end) = seeds.split_once("..").expect("SKETCHD_TEST_SEEDS is FIRST..END");
    let failed: Vec<u64> = (first.parse().unwrap()..end.parse().unwrap())
        .filter(|&seed| std::panic::catch_unwind(|| Run::new(seed).go()).is_err())
        .collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

struct Run {
    seed: u64,
    random: SmallRng,
    home: Arc<TempDir>,
    /// Keeps a small file system mounted, in a namespace of its own.
    _mount: Process,
    /// The way into that file system.
    disk: PathBuf,
    ledger: Ledger,
    large_writes: u32,
    /// Each backup, and what it must hold.
    backups: Vec<(String, Ledger)>,
    /// What has been done, and all that sketchd has logged, to show after a failure.
    story: String,
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("seed {}:\n{}", self.seed, self.story);
        }
    }
}

impl Run {
    fn new(seed: u64) -> Self {
        let home = new_home();
        let script =
            "mkdir disk && mount -t tmpfs -o size=192m tmpfs disk && echo up && exec sleep 600";
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script]).current_dir(home.path());
        let mount = Process::spawn(&mut command);
        wait_until("the disk to be mounted", || mount.stdout().contains("up"));
        let disk = PathBuf::from(format!("/proc/{}/cwd/disk", mount.id()));
        fs::create_dir(disk.join("data")).unwrap();
        File::create(disk.join("data/ballast")).unwrap().set_len(2 << 30).unwrap();
        fs::write(home.path().join("usual.toml"), CONFIG).unwrap();
        let unreachable = CONFIG.replace("min_free = 0", "min_free = '1 TB'");
        fs::write(home.path().join("unreachable.toml"), unreachable).unwrap();
        Self {
            seed,
            random: SmallRng::seed_from_u64(seed),
            home,
            _mount: mount,
            disk,
            ledger: Ledger::new(),
            large_writes: 0,
            backups: Vec::new(),
            story: String::new(),
        }
    }

    fn go(&mut self) {
        let mut server = self.start("usual.toml", &RETENTION).unwrap();
        self.write(&server, Shape::Ancient);
        for _ in 0..ROUNDS {
            for _ in 0..self.random.random_range(1..4) {
                self.work(&server);
            }
            self.end(server);
            self.injure();
            self.start_badly();
            let retention = [&RETENTION[..], &[], &[], &SHORT_RETENTION][self.pick(4)];
            let Some(restarted) = self.start("usual.toml", retention) else { return };
            server = restarted;
            self.ledger.check(&server);
        }
        server.stop();
        output_of(&mut self.check());
        for (path, mut ledger) in std::mem::take(&mut self.backups) {
            ledger.check(&Server::start(&["--data-dir", &path, "--read-only"]));
        }
    }

    fn pick(&mut self, choices: usize) -> usize {
        self.random.random_range(0..choices)
    }

    /// Lets up to `millis` pass. The moment is the test's input, and not a wait for something to happen.
    fn pause(&mut self, millis: u64) {
        std::thread::sleep(Duration::from_micros(self.random.random_range(0..1000 * millis)));
    }

    fn tell(&mut self, what: &str) {
        self.story += &format!("* {what}\n");
    }

    fn read_log(&mut self, log: &str) {
        self.ledger.is_loss_reported |=
            log.contains("damaged data") || log.contains("ends inside a write");
        self.story += log;
    }

    fn db(&self) -> PathBuf {
        self.disk.join("data/db")
    }

    /// The database's files with `part` in their names.
    fn files(&self, part: &str) -> Vec<PathBuf> {
        let all = fs::read_dir(self.db()).unwrap().map(|file| file.unwrap());
        let named = all.filter(|file| file.file_name().to_str().unwrap().contains(part));
        let mut files: Vec<_> = named.map(|file| file.path()).collect();
        files.sort();
        files
    }

    fn tables(&self) -> Tables {
        self.files(".sst").iter().flat_map(fs::metadata).map(|table| table.ino()).collect()
    }

    fn check(&self) -> Command {
        let mut command = sketchd();
        command.arg("check").arg(self.disk.join("data"));
        command
    }

    fn command(&self, config: &str, args: &[&str]) -> Command {
        let mut command = Server::command(self.home.path(), args);
        command.args(["--config", config, "--data-dir"]).arg(self.disk.join("data"));
        command.arg("--backup-dir").arg(self.disk.join("data/backups"));
        command
    }

    /// `None` after the one refusal that the manual allows.
    fn start(&mut self, config: &str, args: &[&str]) -> Option<Server> {
        self.tell(&format!("start with {config} {args:?}"));
        let mut process = Process::spawn(&mut self.command(config, args));
        if !comes_up(&mut process) {
            process.wait();
            assert!(process.stderr().contains("hold some of the same data"), "it does not start");
            return None;
        }
        let http = logged_address(&process, "http");
        self.read_log(&process.stderr());
        self.ledger.note_start();
        Some(Server { process, home: self.home.clone(), http })
    }

    fn shape(&mut self) -> Shape {
        if self.large_writes == LARGE_WRITES || self.pick(8) > 0 {
            return Shape::Small;
        }
        self.large_writes += 1;
        if self.pick(8) == 0 { Shape::Wide } else { Shape::Deep }
    }

    /// Sends a write from another thread, which tells whether it was acknowledged.
    fn send(&mut self, server: &Server, shape: Shape) -> JoinHandle<bool> {
        let lines = self.ledger.begin(shape, self.tables(), &mut self.random);
        self.tell(&format!("write {} lines", lines.lines().count()));
        let url = server.url("/api/v1/write");
        std::thread::spawn(move || {
            let reply = request("POST", &url, &[], lines.as_bytes());
            reply.is_ok_and(|reply| reply.status == 200 && reply.json()["rejected"] == 0)
        })
    }

    fn settle(&mut self, sending: JoinHandle<bool>) -> bool {
        let is_acknowledged = sending.join().unwrap();
        if is_acknowledged {
            self.ledger.acknowledge();
        }
        is_acknowledged
    }

    fn write(&mut self, server: &Server, shape: Shape) {
        let sending = self.send(server, shape);
        assert!(self.settle(sending), "a write was refused");
    }

    /// A write or a backup, perhaps during a passing fault.
    fn work(&mut self, server: &Server) {
        let shape = self.shape();
        match self.pick(12) {
            0 => {
                self.tell("back up");
                self.ledger.check(server);
                let reply = server.post("/api/v1/backup", "text/plain", "").json();
                self.backups.push((reply["path"].as_str().unwrap().into(), self.ledger.clone()));
            }
            1 | 2 => {
                self.tell("fill the disk");
                let filler = self.fill_disk();
                self.ride_out(server, shape, || fs::remove_file(filler).unwrap());
            }
            3 | 4 => {
                self.tell("run out of descriptors");
                let pid = Pid::from_raw(server.process.id() as i32);
                let open = fs::read_dir(format!("/proc/{}/fd", server.process.id())).unwrap();
                let few = Some((open.count() + 1 + self.pick(2)) as u64);
                let usual = rustix::process::getrlimit(Resource::Nofile);
                let usual =
                    prlimit(pid, Resource::Nofile, Rlimit { current: few, ..usual }).unwrap();
                self.ride_out(server, shape, || _ = prlimit(pid, Resource::Nofile, usual).unwrap());
            }
            _ => self.write(server, shape),
        }
    }

    fn fill_disk(&mut self) -> PathBuf {
        let (filler, disk) = (self.disk.join("filler"), rustix::fs::statvfs(&self.disk).unwrap());
        let bytes = disk.f_bavail * disk.f_frsize - [0, 8 << 10, 200 << 10][self.pick(3)];
        let flags = rustix::fs::FallocateFlags::empty();
        let file = File::create(&filler).unwrap();
        // The server may be taking space too.
        if rustix::fs::fallocate(&file, flags, 0, bytes).is_err() {
            std::io::copy(&mut std::io::repeat(1), &mut &file).unwrap_err();
        }
        filler
    }

    /// Writes during a fault, and waits for the server to recover from it.
    fn ride_out(&mut self, server: &Server, shape: Shape, mend: impl FnOnce()) {
        let complaints = || {
            server.process.stderr().matches("cannot accept").count()
                + server.process.stderr().matches("waits in memory").count()
        };
        let (before, sending) = (complaints(), self.send(server, shape));
        wait_until("the write to end or fail", || sending.is_finished() || complaints() > before);
        mend();
        self.settle(sending);
        wait_until("recovery", || server.get("/healthz").status == 200);
    }

    /// Stops the server or kills it, perhaps during a write.
    fn end(&mut self, mut server: Server) {
        let shape = self.shape();
        let sending = (self.pick(2) == 0).then(|| self.send(&server, shape));
        self.pause(if matches!(shape, Shape::Small) { 5 } else { 250 });
        let signal = [Signal::TERM, Signal::KILL][self.pick(2)];
        self.tell(&format!("{signal:?}"));
        server.process.signal(signal);
        assert!(server.process.wait().success() || signal == Signal::KILL);
        self.story += &server.process.stderr();
        if let Some(sending) = sending {
            self.settle(sending);
        }
    }

    /// Removes, cuts or scribbles on one of the store's files, or leaves them alone.
    fn injure(&mut self) {
        let kinds = [".sst", ".sst", ".log", "MANIFEST", "MANIFEST", "CURRENT", "OPTIONS", "none"];
        let kind = kinds[self.pick(kinds.len())];
        let files = self.files(kind);
        if files.is_empty() {
            return;
        }
        let victim = &files[self.pick(files.len())];
        let mut bytes = fs::read(victim).unwrap();
        let (injury, at) = (self.pick(3), self.pick(bytes.len().max(1)));
        match kind {
            ".sst" => self.ledger.damage_table(fs::metadata(victim).unwrap().ino()),
            ".log" => self.ledger.damage_log(injury == 2),
            _ => {}
        }
        // A backup shares the file, and is spared.
        fs::remove_file(victim).unwrap();
        let verb = ["remove", "cut", "scribble on"][injury];
        self.tell(&format!("{verb} {} at {at} of {}", victim.display(), bytes.len()));
        match injury {
            // A log that is cut between two writes looks as if the later ones were never made.
            1 if kind != ".log" => fs::write(victim, &bytes[..at]).unwrap(),
            2 => {
                bytes.iter_mut().skip(at).take(16).for_each(|byte| *byte ^= 0xff);
                fs::write(victim, bytes).unwrap();
            }
            _ => {}
        }
        // A damaged block hides its neighbours in other tables until the store is rebuilt.
        if (kind, injury) == (".sst", 2) || self.pick(6) == 0 {
            self.tell("check --repair");
            let log = self.check().arg("--repair").output().unwrap();
            self.read_log(&String::from_utf8_lossy(&log.stderr));
            assert!(log.status.success(), "the repair failed");
        }
    }

    /// A start that goes wrong, and must lose nothing more.
    fn start_badly(&mut self) {
        let log = match self.pick(10) {
            0 => {
                self.tell("start on a busy port");
                let busy = TcpListener::bind("127.0.0.1:0").unwrap();
                let address = busy.local_addr().unwrap().to_string();
                let args = [&SHORT_RETENTION[..], &["--http", &address]].concat();
                failure_of(&mut self.command("usual.toml", &args))
            }
            1 | 2 => {
                self.tell("kill it as it starts");
                let process = Process::spawn(&mut self.command("usual.toml", &[]));
                self.pause(80);
                kill(process)
            }
            3 => {
                let limit = 12 + self.pick(20);
                self.tell(&format!("start with {limit} descriptors"));
                let (serve, mut shell) = (self.command("usual.toml", &[]), Command::new("sh"));
                shell.args(["-c", &format!("ulimit -n {limit} && exec \"$@\""), "sh"]);
                shell.arg(serve.get_program()).args(serve.get_args());
                try_start(shell.current_dir(self.home.path()))
            }
            4 => {
                self.tell("start on a full disk");
                let filler = self.fill_disk();
                let log = try_start(&mut self.command("usual.toml", &[]));
                fs::remove_file(filler).unwrap();
                log
            }
            5 => {
                let Some(server) = self.start("unreachable.toml", &[]) else { return };
                wait_until("it to give up", || server.process.stderr().contains("so they stay"));
                kill(server.process)
            }
            6 => {
                self.tell("start after `mv db db.old`");
                let moved = self.db().with_extension("old");
                fs::rename(self.db(), &moved).unwrap();
                try_start(&mut self.command("usual.toml", &[]));
                move_back(&moved, &self.db());
                return;
            }
            _ => return,
        };
        self.read_log(&log);
    }
}

/// Waits until a server is up, or has exited.
fn comes_up(process: &mut Process) -> bool {
    wait_for("the server to start or fail", || {
        let is_up = process.stdout().contains("server is up");
        (is_up || process.has_exited()).then_some(is_up)
    })
}

/// Starts a server that may fail, kills it if it does not, and gives its log.
fn try_start(command: &mut Command) -> String {
    let mut process = Process::spawn(command);
    comes_up(&mut process);
    kill(process)
}

fn kill(mut process: Process) -> String {
    if !process.has_exited() {
        process.signal(Signal::KILL);
    }
    process.wait();
    process.stderr()
}

fn move_back(moved: &Path, db: &Path) {
    fs::remove_dir_all(db).unwrap();
    fs::rename(moved, db).unwrap();
}
