//! A SeaweedFS cluster on loopback: a master, three volume servers that keep two copies, and S3.
//!
//! The store's unit tests and the benchmarks include this file too, so it stands alone.
#![allow(dead_code, missing_docs, reason = "each program uses a part")]

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub const BUCKET: &str = "metrics";
/// What a client's environment needs. Explicit keys keep it from looking for a metadata service.
pub const KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "test-secret")];

pub struct Seaweed {
    /// The URL of S3.
    pub endpoint: String,
    filer: String,
    /// The master, the filer, then the volume servers.
    processes: Mutex<Vec<Child>>,
    home: TempDir,
}

/// `weed` cannot be given port 0, and takes the port 10,000 higher too. Both are below those that the
/// kernel hands out.
fn free_port() -> u32 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || 11_000 + (std::process::id() * 97 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 10_000;
    let is_free = |port: u32| TcpListener::bind(format!("127.0.0.1:{port}")).is_ok();
    std::iter::repeat_with(next).find(|&port| is_free(port) && is_free(port + 10_000)).unwrap()
}

impl Seaweed {
    /// One cluster for all the tests that are running. Each uses a prefix of its own.
    pub fn shared() -> Arc<Self> {
        static RUNNING: Mutex<Weak<Seaweed>> = Mutex::new(Weak::new());
        let mut running = RUNNING.lock().unwrap();
        let cluster = running.upgrade().unwrap_or_else(|| Arc::new(Self::start()));
        *running = Arc::downgrade(&cluster);
        cluster
    }

    pub fn start() -> Self {
        let [master, filer, s3] = [(); 3].map(|()| free_port());
        let cluster = Self {
            endpoint: format!("http://127.0.0.1:{s3}"),
            filer: format!("http://127.0.0.1:{filer}"),
            processes: Mutex::default(),
            home: TempDir::new().unwrap(),
        };
        let [(_, key), (_, secret)] = KEYS;
        let identities = serde_json::json!({"identities": [{
            "name": "test",
            "credentials": [{"accessKey": key, "secretKey": secret}],
            "actions": ["Admin", "Read", "Write", "List"],
        }]});
        std::fs::write(cluster.home.path().join("s3.json"), identities.to_string()).unwrap();

        let to_master = format!("-master=127.0.0.1:{master}");
        cluster.spawn(&format!(
            "master -port={master} -mdir=. -telemetry=false -peers=none -defaultReplication=001"
        ));
        cluster.spawn(&format!(
            "filer {to_master} -port={filer} -localSocket=filer.sock -s3 -s3.config=../s3.json \
             -s3.port={s3} -s3.localSocket=s3.sock -s3.port.iceberg=0 -s3.port.lance=0"
        ));
        for port in [(); 3].map(|()| free_port()) {
            cluster
                .spawn(&format!("volume {to_master} -port={port} -dir=. -max=100 -minFreeSpace=0"));
        }
        cluster.wait_until_ready();
        cluster
    }

    fn spawn(&self, arguments: &str) {
        let weed = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools/python/bin/weed");
        assert!(weed.exists(), "{} is missing: scripts/test installs it", weed.display());
        let mut processes = self.processes.lock().unwrap();
        let directory = self.home.path().join(processes.len().to_string());
        std::fs::create_dir(&directory).unwrap();
        let log = std::fs::File::create(directory.join("log")).unwrap();
        let mut command = Command::new(weed);
        command.args(arguments.split_whitespace()).arg("-ip=127.0.0.1");
        command.env("TMPDIR", &directory).current_dir(directory);
        processes
            .push(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn().unwrap());
    }

    /// Storing a file makes the bucket, and shows that the volume servers have joined.
    fn wait_until_ready(&self) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.put("ready", &[0; 100_000]).is_err()
            || http().get(format!("{}/status", self.endpoint)).call().is_err()
        {
            let log = || std::fs::read_to_string(self.home.path().join("1/log")).unwrap();
            assert!(Instant::now() < deadline, "SeaweedFS did not start:\n{}", log());
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Writes an object, past S3.
    pub fn put(&self, key: &str, bytes: &[u8]) -> Result<(), ureq::Error> {
        http().put(format!("{}/buckets/{BUCKET}/{key}", self.filer)).send(bytes).map(drop)
    }

    /// Deletes an object, or everything under a prefix, past S3.
    pub fn delete(&self, key: &str) {
        http()
            .delete(format!("{}/buckets/{BUCKET}/{key}?recursive=true", self.filer))
            .call()
            .unwrap();
    }

    /// Kills one of the three volume servers.
    pub fn kill_volume_server(&self) {
        let mut process = self.processes.lock().unwrap().pop().unwrap();
        process.kill().unwrap();
        process.wait().unwrap();
    }
}

fn http() -> ureq::Agent {
    let config = ureq::Agent::config_builder().proxy(None);
    config.timeout_global(Some(Duration::from_secs(20))).build().new_agent()
}

impl Drop for Seaweed {
    fn drop(&mut self) {
        for process in self.processes.get_mut().unwrap() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}
