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
