//! `sketchd quantile` and `sketchd compare`.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::support::{failure_of, output_of, sketchd};
use crate::{SINGLE_STREAM, STORED, mixed};

fn file(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(contents.as_ref()).unwrap();
    file
}

fn numbers(count: u64) -> NamedTempFile {
    file(mixed(count).map(|value| format!("{value}\n")).collect::<String>())
}

fn command(name: &str, input: &NamedTempFile, args: &[&str]) -> Command {
    let mut command = sketchd();
    command.arg(name).arg(input.path()).args(args);
    command
}

fn answer(name: &str, input: &NamedTempFile, args: &[&str]) -> Value {
    serde_json::from_str(&output_of(command(name, input, args).arg("--json"))).unwrap()
}

#[test]
fn every_algorithm_finds_the_percentiles_of_a_file() {
    let input = numbers(20_000);
    for name in STORED.into_iter().chain(SINGLE_STREAM) {
        let answer = answer("quantile", &input, &["--algorithm", name, "-p", "0,50,99.9,100"]);
        assert_eq!((&answer["algorithm"], &answer["count"]), (&json!(name), &json!(20_000)));
        let expected = [
            (0.0, 1.0, 0.0),
            (0.5, 10_000.0, 400.0),
            (0.999, 19_980.0, 400.0),
            (1.0, 20_000.0, 0.0),
        ];
        for (index, (q, truth, allowed)) in expected.into_iter().enumerate() {
            let entry = &answer["quantiles"][index];
            assert!(
                entry["q"] == q && (entry["value"].as_f64().unwrap() - truth).abs() <= allowed,
                "{answer}"
            );
        }
    }
}

#[test]
fn a_pipe_is_read_and_answered_as_text() {
    let mut child = sketchd()
        .args(["quantile", "-p", "50,p99"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(b"12.3\n7\n100\n").unwrap();
    assert_eq!(child.wait_with_output().unwrap().stdout, b"count   3\np50     12.3\np99     100\n");
}

#[test]
fn a_spreadsheet_in_utf16_is_read_with_its_weights() {
    let text = "\u{feff}Größe;Zeit (ms);n\r\nä;1,5;1\r\nö;2,5;1\r\nü;9,25;8\r\n";
    let input = file(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>());
    let args =
        ["-c", "zeit (ms)", "--decimal-comma", "--weight-column", "n", "-a", "gk-kg", "-p", "50"];
    assert_eq!(
        answer("quantile", &input, &args),
        json!({"algorithm": "gk-kg", "count": 3, "quantiles": [{"q": 0.5, "value": 9.25}]})
    );
}

#[test]
fn rss_forgets_what_is_deleted() {
    let input = file("5 1\n7 1\n300 2\n6 1\n300 -2\n");
    let answer = answer("quantile", &input, &["-a", "rss", "--weight-column", "2", "-p", "50,100"]);
    assert_eq!(answer["quantiles"], json!([{"q": 0.5, "value": 6.0}, {"q": 1.0, "value": 7.0}]));
}

#[test]
fn mistakes_fail_with_their_cause() {
    for (name, text, args, cause) in [
        ("quantile", "", &[][..], "no numbers"),
        ("quantile", "1\n2\nthree\n", &[], "line 3"),
        ("quantile", "1\n", &["-a", "best"], "choose one of kll"),
        ("quantile", "1\n", &["-p", "101"], "from 0 to 100"),
        ("quantile", "1 2\n", &["-a", "gk", "--weight-column", "2"], "take weights"),
        ("compare", "1\n2\n", &["--split", "3"], "cannot split 2 values"),
    ] {
        let message = failure_of(&mut command(name, &file(text), args));
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn compare_measures_every_algorithm_and_recommends_a_stored_one() {
    let (input, plot) = (numbers(4_000), file(""));
    let report = answer(
        "compare",
        &input,
        &["--split", "2", "--runs", "1", "--svg", plot.path().to_str().unwrap()],
    );
    let result = |name: &str| {
        report["results"]
            .as_array()
            .unwrap()
            .iter()
            .find(|result| result["algorithm"] == name)
            .unwrap()
    };
    let svg = std::fs::read_to_string(plot.path()).unwrap();
    for name in STORED.into_iter().chain(SINGLE_STREAM) {
        assert_eq!(result(name)["stored_bytes"].is_u64(), STORED.contains(&name), "{name}");
        assert!(svg.contains(&format!(">{name}</text>")), "{name}");
    }
    assert_eq!(result("exact")["value_errors"], json!([0.0, 0.0, 0.0, 0.0]));
    assert!(result("gk")["rank_error"].as_f64().unwrap() <= 0.001);

    let best = result(report["recommended"].as_str().unwrap());
    assert!(best["bounds"] == true && best["stored_bytes"].is_u64(), "{best}");
    assert!(
        best["value_errors"]
            .as_array()
            .unwrap()
            .iter()
            .all(|error| error.as_f64().unwrap() <= 0.010_000_1),
        "{best}"
    );
}

#[test]
fn compare_does_not_recommend_exact_past_its_limit() {
    let text = output_of(&mut command("compare", &numbers(5_000), &["-a", "exact(limit=100)"]));
    assert!(text.contains("over its limit") && !text.contains("Recommended"), "{text}");
}

#[test]
fn compare_reports_the_error_that_quantile_has() {
    let (input, args) = (numbers(5_000), ["-a", "ddsketch(alpha=0.05)", "-p", "90"]);
    let value = answer("quantile", &input, &args)["quantiles"][0]["value"].as_f64().unwrap();
    assert_eq!(
        answer("compare", &input, &args)["results"][0]["value_errors"][0],
        (value - 4_500.0).abs() / 4_500.0
    );
    let text = output_of(&mut command("compare", &input, &args));
    assert!(text.contains("Recommended: --sketch '**=ddsketch(alpha=0.05"), "{text}");
}
