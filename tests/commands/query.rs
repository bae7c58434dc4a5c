//! `sketchd query`.

use serde_json::Value;

use crate::support::{Server, failure_of, now, output_of};
use crate::{against, assert_mentions, piping};

const MEDIAN: &str = r#"quantile(fetch("t"), 0.5)"#;

#[test]
fn each_format_shows_the_answer() {
    let (server, now) = (Server::start(&[]), now());
    server.write(&format!("t:12.3|ms|#dc:eu|T{}\nt:99|ms|#dc:eu|T{}", now - 7200, now - 60));
    let ask = |options: &[&str]| output_of(against(&server, &["query", MEDIAN]).args(options));

    assert_eq!(
        serde_json::from_str::<Value>(&ask(&["--format", "json"])).unwrap(),
        server.query(MEDIAN)
    );
    assert_eq!(ask(&["--format", "csv", "--to", "-1h"]).lines().count(), 2);
    assert_mentions(&ask(&["--step", "1m"]), &format!("▁{}█", " ".repeat(28)));
    let table = ask(&["--from", "-1h"]);
    let row: Vec<_> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row, ["t;dc=eu", "timer", "p50", "99", "exact", "1"]);
}

#[test]
fn an_error_points_at_its_column() {
    let server = Server::start(&[]);
    let message = failure_of(&mut against(&server, &["query", r#"sum(fetsh("t"))"#]));
    assert!(message.ends_with("\n  sum(fetsh(\"t\"))\n      ^\n"), "{message}");
}

#[test]
fn piped_queries_go_on_after_a_bad_one() {
    let server = Server::start(&[]);
    server.write("a:1|c\nb:1|c");
    let outcome = piping(
        &mut against(&server, &["query"]),
        "search(\"a\")\n\n# note\noops(\nsearch(\"b\")\r\n",
    );
    assert_eq!((outcome.succeeded, &*outcome.stdout), (false, "a\nb\n"));
    assert_mentions(&outcome.stderr, "line 4: ");
}

/// Runs a query on a machine in Tokyo.
fn in_tokyo(server: &Server, args: &[&str]) -> crate::Outcome {
    let outcome = piping(against(server, &["query"]).args(args).env("TZ", "Asia/Tokyo"), "");
    assert!(outcome.succeeded, "{outcome:?}");
    outcome
}

#[test]
fn one_zone_reads_groups_and_prints() {
    let server = Server::start(&["--retention", "10s:500y"]);
    // 10:30 on 5 January 2026 in Tokyo, then in UTC.
    server.write("c:1|c|T1767576600\nc:2|c|T1767609000");
    let range = ["sum('c')", "--from", "2026-01-05 10:00", "--step", "1d"];
    let ask = |zone: &[&str]| in_tokyo(&server, &[&range, zone].concat());
    let total =
        |table: &str| table.lines().nth(1).unwrap().split_whitespace().nth(3).map(str::to_owned);

    for zone in ["local", "Asia/Tokyo"] {
        let local = ask(&["--time-zone", zone]);
        assert_eq!((total(&local.stdout).unwrap().as_str(), &*local.stderr), ("3", ""));
        assert_mentions(&local.stdout, "2026-01-05 00:00:00 JST to 2026-01-06 00:00:00 JST");
    }
    assert_mentions(&ask(&["--time-zone", "UTC"]).stdout, "2026-01-05 00:00:00 UTC to");
    assert_mentions(&ask(&["--time-zone", "-00:15"]).stdout, "2026-01-05 00:00:00 -00");

    let unsaid = ask(&[]);
    assert_eq!(total(&unsaid.stdout).unwrap(), "2");
    assert_mentions(&unsaid.stderr, "in UTC, not in the local zone (Asia/Tokyo)");
    assert_mentions(&unsaid.stdout, "2026-01-05 00:00:00 UTC to");
    assert_mentions(&in_tokyo(&server, &["group('days', 'c')"]).stderr, "in UTC");
    let unaffected = in_tokyo(&server, &["group('hours', 'c')", "--from", "-100y"]);
    assert!(unaffected.stderr.is_empty() && unaffected.stdout.contains("JST"), "{unaffected:?}");

    for (zone, windows) in [("Asia/Tokyo", "2 windows"), ("UTC", "1 windows")] {
        let export = ["export", "out", "--from", "2026-01-05 10:00", "--time-zone", zone];
        assert_mentions(&piping(&mut against(&server, &export), "").stderr, windows);
    }
}

#[test]
fn warnings_show_in_every_format() {
    let server = Server::start(&[]);
    server.write("jobs.done:1|c");
    for format in ["table", "json", "csv"] {
        assert_eq!(
            in_tokyo(&server, &["sum('jobs.dône')", "--format", format]).stderr,
            "warning: \"jobs.dône\" matches no series: did you mean \"jobs.done\"?\n"
        );
    }
}
