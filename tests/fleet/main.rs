//! Agents, and servers that share a bucket.

mod agents;
#[cfg(feature = "s3")]
mod bucket_faults;
#[cfg(feature = "s3")]
mod chaos;
#[cfg(feature = "s3")]
#[path = "../support/fixture.rs"]
mod fixture;
mod graphite;
mod protocol;
#[path = "../support/proxy.rs"]
mod proxy;
#[cfg(feature = "s3")]
mod retention;
#[cfg(feature = "s3")]
#[path = "../support/seaweed.rs"]
mod seaweed;
#[cfg(feature = "s3")]
mod shared;
#[cfg(feature = "s3")]
#[path = "../support/site.rs"]
mod site;
mod spool_faults;
#[path = "../support/mod.rs"]
mod support;

use std::sync::Arc;

use serde_json::Value;
use support::{Server, wait_until};
use tempfile::TempDir;

/// An agent in `home` for the servers at `urls`.
fn agent_in(home: Arc<TempDir>, urls: &[String], args: &[&str]) -> Server {
    let mut command = Server::daemon("agent", home.path(), args);
    Server::launch(command.arg("--server").args(urls), home)
}

fn agent(urls: &[String], args: &[&str]) -> Server {
    agent_in(support::new_home(), urls, args)
}

fn spool(agent: &Server) -> Value {
    agent.status()["spool"].take()
}

#[track_caller]
fn drain(agent: &Server) {
    wait_until("the spool to empty", || spool(agent)["batches"] == 0);
}
