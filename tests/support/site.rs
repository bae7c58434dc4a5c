//! Starts nodes on a bucket of SeaweedFS.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::seaweed::{BUCKET, KEYS, Seaweed};
use crate::support::{Server, new_home};

/// A prefix of the bucket, and the endpoint that reaches it.
pub struct Site {
    pub endpoint: String,
    pub prefix: &'static str,
    /// Each node's config file.
    pub config: &'static str,
}

impl Site {
    pub fn of(cluster: &Seaweed, prefix: &'static str) -> Self {
        let config = "[store.s3]\npoll_interval = '200ms'\n[backends.graphite]\ngrace = '1s'";
        Self { endpoint: cluster.endpoint.clone(), prefix, config }
    }

    pub fn command(&self, home: &Path, args: &[&str]) -> Command {
        std::fs::write(home.join("sketchd.toml"), self.config).unwrap();
        let mut command = Server::command(home, args);
        command.args([
            "--config",
            "sketchd.toml",
            "--store",
            &format!("s3://{BUCKET}/{}", self.prefix),
        ]);
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("AWS_")) {
            command.env_remove(name);
        }
        command.envs(KEYS).env("AWS_ENDPOINT_URL", &self.endpoint).env("NO_PROXY", "127.0.0.1");
        command
    }

    /// A node with no local state.
    pub fn node(&self, args: &[&str]) -> Server {
        self.node_in(new_home(), args)
    }

    pub fn node_in(&self, home: Arc<TempDir>, args: &[&str]) -> Server {
        Server::launch(&mut self.command(home.path(), args), home)
    }
}
