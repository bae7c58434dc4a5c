//! An agent whose own machine fails it: its spool must lose nothing.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use tempfile::TempDir;

use crate::agents::{batch_files, nobody};
use crate::proxy::{Fault, Proxy};
use crate::support::{Server, wait_until};
use crate::{agent, agent_in, drain, spool};

/// The home of a stopped agent, and its spool, which holds batches of 1, 10 and 100 hits.
fn three_batches() -> (Arc<TempDir>, PathBuf) {
    let first = agent(&[nobody()], &[]);
    [1, 10, 100].iter().for_each(|hits| first.write(&format!("hits:{hits}|c")));
    let home = first.stop();
    let folder = home.path().join("data/spool");
    (home, folder)
}

/// An agent with those batches, whose server refuses them until the proxy is given another rule.
fn held_back(server: &Server) -> (Server, PathBuf, Proxy) {
    let proxy = Proxy::to(server.http);
    proxy.inject(|_| Some(Fault::Refuse(429, "SlowDown")));
    let (home, folder) = three_batches();
    let agent = agent_in(home, &[proxy.url()], &[]);
    wait_until("a refusal", || spool(&agent)["servers"][0]["problem"].is_string());
    (agent, folder, proxy)
}

#[track_caller]
fn wait_for_log(agent: &Server, words: &str) {
    wait_until(words, || agent.process.stderr().contains(words));
}

#[test]
fn running_out_of_descriptors_loses_nothing() {
    let server = Server::start(&[]);
    let (agent, folder, proxy) = held_back(&server);
    // It keeps its connection, so it hears that the server is back and then cannot open a batch.
    let (pid, limit) = (Pid::from_raw(agent.process.id() as i32), getrlimit(Resource::Nofile));
    prlimit(pid, Resource::Nofile, Rlimit { current: Some(3), ..limit }).unwrap();
    proxy.inject(|_| None);
    wait_for_log(&agent, "in the spool: Too many open files");
    assert_eq!(batch_files(folder).len(), 3);

    prlimit(pid, Resource::Nofile, limit).unwrap();
    drain(&agent);
    assert_eq!((server.total("hits"), &spool(&agent)["set_aside"]), (111.0, &0.into()));
}

#[test]
fn a_spool_that_is_away_for_a_while_loses_nothing() {
    let server = Server::start(&[]);
    let (agent, folder, proxy) = held_back(&server);
    let elsewhere = folder.with_file_name("elsewhere");
    fs::rename(&folder, &elsewhere).unwrap();
    proxy.inject(|_| None);
    wait_for_log(&agent, "in the spool: No such file");
    fs::rename(&elsewhere, &folder).unwrap();
    drain(&agent);
    assert_eq!((server.total("hits"), &spool(&agent)["dropped"]), (111.0, &0.into()));
}

#[test]
fn a_batch_stays_if_the_folder_of_rejected_ones_cannot_be_made() {
    let ((home, folder), server) = (three_batches(), Server::start(&[]));
    fs::write(&batch_files(folder.clone())[0], "not an archive").unwrap();
    fs::write(folder.join("rejected"), "a file is in the way").unwrap();
    let second = agent_in(home.clone(), &[server.url("")], &[]);
    drain(&second);
    // Its server knows later batches by now, and would call it a duplicate.
    drain(&agent_in(second.stop(), &[server.url("")], &[]));
    let kept: Vec<_> = batch_files(folder).iter().flat_map(fs::read_to_string).collect();
    assert_eq!((server.total("hits"), kept), (110.0, vec!["not an archive".to_owned()]));
}

#[test]
fn a_batch_that_the_disk_cannot_read_is_set_aside_after_some_tries() {
    let ((home, folder), server) = (three_batches(), Server::start(&[]));
    let broken = &batch_files(folder.clone())[0];
    fs::remove_file(broken).unwrap();
    fs::create_dir(broken).unwrap();
    let second = agent_in(home, &[server.url("")], &[]);
    drain(&second);
    assert_eq!((server.total("hits"), batch_files(folder.join("rejected")).len()), (110.0, 1));
    assert_eq!(spool(&second)["servers"][0]["failures"], 4);
}

#[test]
fn rejected_batches_past_their_limit_are_logged_and_counted() {
    let ((home, folder), server) = (three_batches(), Server::start(&[]));
    batch_files(folder.clone()).iter().for_each(|file| fs::write(file, "damaged").unwrap());
    let second = agent_in(home, &[server.url("")], &["--max-spool", "32KiB"]);
    drain(&second);
    assert_eq!(batch_files(folder.join("rejected")).len(), 2);
    assert_eq!([&spool(&second)["set_aside"], &spool(&second)["dropped"]], [3, 1]);
    wait_for_log(&second, "a quarter of agent.max_spool");
}

#[test]
fn a_start_with_a_lower_limit_drops_nothing() {
    let ((home, _), server) = (three_batches(), Server::start(&[]));
    let second = agent_in(home, &[nobody()], &["--max-spool", "8KiB"]);
    second.write("hits:1000|c");
    wait_for_log(&second, "over agent.max_spool");
    drain(&agent_in(second.stop(), &[server.url("")], &[]));
    assert_eq!(server.total("hits"), 1111.0);
}

#[test]
fn a_start_keeps_damaged_gauges_and_files_that_are_not_its_own() {
    let first = agent(&[nobody()], &[]);
    first.write("level:5|g");
    let home = first.stop();
    let folder = home.path().join("data/spool");
    let own_draft = batch_files(folder.clone())[0].with_extension("draft");
    for file in [&own_draft, &folder.join("notes.draft"), &folder.join("gauges")] {
        fs::write(file, "some bytes").unwrap();
    }
    let second = agent_in(home.clone(), &[nobody()], &[]);
    second.write("level:1|g");
    second.stop();
    for name in ["notes.draft", "gauges.unreadable"] {
        assert_eq!(fs::read_to_string(folder.join(name)).unwrap(), "some bytes");
    }
    assert!(!own_draft.exists());
}
