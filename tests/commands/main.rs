//! The commands that talk to a server, against a real one.

mod client;
mod diff;
mod first_run;
mod import;
mod load;
mod query;
mod status;
#[path = "../support/mod.rs"]
mod support;
mod transfer;

use std::io::Write;
use std::process::{Command, Stdio};

use support::{Server, sketchd};

/// A command that is aimed at `server` and runs in its home.
fn against(server: &Server, args: &[&str]) -> Command {
    let mut command = sketchd();
    command
        .args(args)
        .env("SKETCHD_SERVER", server.http.to_string())
        .current_dir(server.home.path());
    command
}

/// How a command ended.
#[derive(Debug)]
struct Outcome {
    succeeded: bool,
    stdout: String,
    stderr: String,
}

/// Runs `command` with `input` on a pipe.
fn piping(command: &mut Command, input: impl AsRef<[u8]>) -> Outcome {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
    // A command may stop reading early.
    let feeder = std::thread::spawn(move || drop(stdin.write_all(&input)));
    let output = child.wait_with_output().unwrap();
    feeder.join().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Outcome { succeeded: output.status.success(), stdout, stderr }
}

/// One statistic over everything that matches `pattern`.
fn total(server: &Server, statistic: &str, pattern: &str) -> Option<f64> {
    server.value(&format!("{statistic}(coalesce(combine(fetch(\"{pattern}\"))))"))
}

#[track_caller]
fn assert_mentions(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
