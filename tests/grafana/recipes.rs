//! Each pipeline of docs/recipes.md, from curl, the command line and the JSON datasource.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Server, now, output_of, sketchd};

/// The values of each series.
type Numbers = Vec<Vec<f64>>;

/// Two steps of ten minutes, which is what a week ago is kept in, with some traffic before them.
fn write_traffic(server: &Server, start: i64) {
    let timings = |value: u32, count| format!(":{value}").repeat(count);
    let lines = [
        (-7 * 86_400, "api.requests:800|c|#region:us".to_owned()),
        (-7 * 86_400 + 600, "api.requests:1000|c|#region:eu".to_owned()),
        (-1800, "api.requests:1000|c|#region:us".to_owned()),
        (-1800, "api.errors:20|c|#region:us".to_owned()),
        (-1800, format!("api.login.time{}|ms|#region:us", timings(10, 20))),
        (0, "api.requests:600|c|#region:us".to_owned()),
        (0, "api.requests:400|c|#region:eu".to_owned()),
        (0, "api.errors:10|c|#region:eu".to_owned()),
        (0, format!("api.search.time{}{}|ms|#region:eu", timings(900, 8), timings(5000, 2))),
        (0, "queue.depth:100|g|#host:a".to_owned()),
        (0, "queue.depth:50|g|#host:c".to_owned()),
        (400, format!("api.login.time{}|ms|#region:us", timings(100, 10))),
        (400, "queue.depth:3|g|#host:a".to_owned()),
        (400, "queue.depth:4|g|#host:b".to_owned()),
        (1000, "api.requests:500|c|#region:us".to_owned()),
        (1000, format!("api.search.time{}|ms|#region:us", timings(200, 10))),
        (1000, "queue.depth:5|g|#host:a".to_owned()),
    ];
    server.write(&lines.map(|(offset, line)| format!("{line}|T{}", start + offset)).join("\n"));
}

/// The answers by heading, worked out from the traffic above.
fn expected() -> BTreeMap<&'static str, Numbers> {
    BTreeMap::from([
        ("Error rate", vec![vec![0.01, 0.0]]),
        ("Error rate by region", vec![vec![2.5], vec![0.0, 0.0]]),
        ("SLO", vec![vec![20.0 / 30.0]]),
        ("Routes that miss the SLO", vec![vec![0.5]]),
        ("Burn rate", vec![vec![25.0, 20.0]]),
        ("Burn rate of errors", vec![vec![15.0, 12.0]]),
        ("Apdex", vec![vec![0.7, 1.0]]),
        ("Week over week", vec![vec![1.25, 0.5]]),
        ("Slowest routes", vec![vec![5000.0], vec![100.0]]),
        ("Fleet total", vec![vec![57.0, 5.0]]),
        ("Fleet total of hosts that report rarely", vec![vec![7.0, 5.0]]),
        ("Sliding p99", vec![vec![100.0, 200.0]]),
    ])
}

/// From each of `series`, the item `value` of each of its `points`.
fn numbers(series: &Value, points: &str, value: &str) -> Numbers {
    let number = |point: &Value| point.pointer(value).unwrap().as_f64().unwrap();
    let line = |series: &Value| series[points].as_array().unwrap().iter().map(number).collect();
    series.as_array().unwrap().iter().map(line).collect()
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs curl: run scripts/test")]
fn every_recipe_gives_the_right_numbers_to_every_client() {
    let (server, start) = (Server::start(&[]), now() / 600 * 600 - 1800);
    write_traffic(&server, start);
    let (from, to) = (start.to_string(), (start + 1200).to_string());
    let mut unseen = expected();
    for section in include_str!("../../docs/recipes.md").split("\n## ").skip(1) {
        let (heading, text) = section.split_once('\n').unwrap();
        let pipeline = text.split("```").nth(1).unwrap().trim();

        let mut curl = Command::new("curl");
        curl.args(["--noproxy", "*", "-sS", &server.url("/api/v1/query")]);
        curl.args(["-d", &format!("from={from}&to={to}&step=10m")]);
        curl.args(["--data-urlencode", &format!("q={pipeline}")]);
        let mut command = sketchd();
        command.args(["query", pipeline, "--from", &from, "--to", &to, "--step", "10m"]);
        command.args(["--format", "json", "--server", &server.url("")]);
        let [by_curl, by_command] = [curl, command].map(|mut client| {
            let answer: Value = serde_json::from_str(&output_of(&mut client)).unwrap();
            assert_eq!(answer.get("warnings"), None, "{heading}");
            numbers(&answer["series"], "points", "/value")
        });
        let (range, targets) = (json!({ "from": from, "to": to }), json!([{ "target": pipeline }]));
        let panel = json!({ "range": range, "intervalMs": 600_000, "targets": targets });
        let reply = server.post("/grafana/query", "application/json", panel.to_string()).json();

        let rounded = |numbers: Numbers| format!("{numbers:.9?}");
        let expected = rounded(unseen.remove(heading).unwrap());
        for found in [by_curl, by_command, numbers(&reply, "datapoints", "/0")] {
            assert_eq!(rounded(found), expected, "{heading}");
        }
    }
    assert_eq!(unseen, BTreeMap::new());
}
