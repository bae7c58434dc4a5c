//! The programs of the Debian packages that `scripts/test` unpacks.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use crate::support::{Process, repository, request, wait_for, wait_until};

fn unpacked(package: &str, name: &str) -> Command {
    let path = repository("target/tools").join(package).join("usr/bin").join(name);
    assert!(path.exists(), "{} is missing: scripts/test unpacks it", path.display());
    let mut command = Command::new(path);
    // They talk only to loopback, whatever proxy the environment names.
    command.env_clear();
    command
}

pub fn promtool() -> Command {
    unpacked("prometheus", "promtool")
}

pub fn vmalert() -> Command {
    unpacked("victoria-metrics", "vmalert")
}

/// A running Prometheus. It is killed when dropped.
pub struct Prometheus {
    _process: Process,
    http: SocketAddr,
}

impl Prometheus {
    /// Starts on a free port with this YAML as its config file, and its blocks in `home`'s folder `data`.
    pub fn start(home: &Path, config: &str, args: &[&str]) -> Self {
        std::fs::write(home.join("prometheus.yml"), config).unwrap();
        let mut command = unpacked("prometheus", "prometheus");
        command.current_dir(home).args(args).args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            "--web.listen-address=127.0.0.1:0",
        ]);
        let process = Process::spawn(&mut command);
        let http = wait_for("Prometheus to listen", || {
            let log = process.stderr();
            let (_, rest) = log.split_once(r#"msg="Listening on" address="#)?;
            rest.split_whitespace().next()?.parse().ok()
        });
        let prometheus = Self { _process: process, http };
        wait_until("Prometheus to be ready", || {
            request("GET", &prometheus.url("/-/ready"), &[], b"").is_ok_and(|it| it.status == 200)
        });
        prometheus
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.http)
    }
}
