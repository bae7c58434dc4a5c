//! The manual's commands and lines, run as they are printed.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::{Server, output_of, repository, wait_until};

/// Each fenced block's language and text.
fn blocks(page: &str) -> Vec<(&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()).collect()
}

/// Without the times, which depend on when it is run.
fn timeless(json: &str) -> Option<Value> {
    let mut answer: Value = serde_json::from_str(json).ok()?;
    for series in answer.get_mut("series").and_then(Value::as_array_mut).into_iter().flatten() {
        for point in series["points"].as_array_mut()? {
            (point["start"], point["end"]) = (Value::Null, Value::Null);
        }
    }
    Some(answer)
}

/// Runs the `bash` blocks in order, and checks that each gives the `json` block that follows it.
/// The `sh` blocks install or start things, for which this test's server stands in.
fn run_examples(path: &str) -> usize {
    let (page, server) = (fs::read_to_string(repository(path)).unwrap(), Server::start(&[]));
    let binary = std::path::Path::new(env!("CARGO_BIN_EXE_sketchd"));
    let search =
        format!("{}:{}", binary.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let run = |line: &str| {
        let line = (line.replace("scripts/run ", "sketchd "))
            .replace("/8125", &format!("/{}", server.address("udp").port()))
            .replace("127.0.0.1:8127", &server.http.to_string());
        let mut bash = Command::new("bash");
        bash.env_clear().env("PATH", &search).env("SKETCHD_SERVER", server.url(""));
        output_of(bash.args(["-euo", "pipefail", "-c", &line]).current_dir(server.home.path()))
    };
    let (blocks, mut commands) = (blocks(&page), 0);
    for (position, (_, text)) in blocks.iter().enumerate().filter(|(_, block)| block.0 == "bash") {
        let lines: Vec<_> = text.lines().collect();
        for (line, number) in lines.iter().zip(1..) {
            match blocks.get(position + 1) {
                // Datagrams may still be on their way.
                Some(("json", expected)) if number == lines.len() => {
                    wait_until(line, || timeless(&run(line)) == Some(timeless(expected).unwrap()))
                }
                _ => {
                    let output = run(line);
                    assert!(
                        !output.contains("no data") && !output.contains("\"message\""),
                        "{line}"
                    );
                }
            }
            commands += 1;
        }
    }
    commands
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs curl: run scripts/test")]
fn the_readmes_examples_work() {
    assert!(run_examples("README.md") >= 4);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs curl: run scripts/test")]
fn the_getting_started_examples_work() {
    assert!(run_examples("docs/getting-started.md") >= 6);
}

#[test]
fn every_line_on_the_protocol_page_is_taken() {
    let page = fs::read_to_string(repository("docs/protocol.md")).unwrap();
    let lines_in = |text: &str| {
        let cells = text.lines().filter_map(|row| row.strip_prefix("| `")?.split('`').next());
        Vec::from_iter(cells.filter(|it| it.contains("\\|")).map(|it| it.replace("\\|", "|")))
    };
    let server = Server::start(&["--retention", "10s:500y"]);
    let section = page.split("\n## ").find(|it| it.starts_with("Tags")).unwrap();
    server.write(&lines_in(section).join("\n"));
    assert_eq!(server.value("count(coalesce('=api.login;region=eu;zone=a'))"), Some(5.0));

    server.write(&lines_in(&page).join("\n"));
    assert_eq!(server.status()["ingest"]["lines_accepted"], 5 + 24);
    assert_eq!(server.value("last(coalesce('queue.depth'))"), Some(42.0));
    assert_eq!(server.get("/api/v1/events").json()["events"][2]["title"], "db.up is critical");
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let listing = output_of(
        Command::new("find")
            .args(["README.md", "docs", "-name", "*.md"])
            .current_dir(repository("")),
    );
    let mut checked = 0;
    for page in listing.lines().map(repository) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{}: {link}", page.display());
            let is_anchor = |heading: &str| {
                let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
                heading.starts_with('#') && words.replace(['`', ',', '\''], "") == anchor
            };
            let has_anchor = || fs::read_to_string(&target).unwrap().lines().any(is_anchor);
            assert!(anchor.is_empty() || has_anchor(), "{}: {link}", page.display());
            checked += 1;
        }
    }
    assert!(checked > 0, "no link was found");
}
