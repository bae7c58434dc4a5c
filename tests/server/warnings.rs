//! Each way out names what it did not understand.

use serde_json::json;

use crate::support::{Reply, Server};

fn headers(reply: &Reply) -> Vec<&str> {
    let values = reply.headers.get_all("sketchd-warning").iter();
    values.map(|value| value.to_str().unwrap()).collect()
}

#[test]
fn an_unknown_parameter_is_named_on_every_route() {
    let server = Server::start(&["--backup-dir", "backups"]);
    server.write("a:1|ms");
    for route in ["query?q='a'", "percentiles?series=a", "series?match=a", "events?limit=1"] {
        let get = |more: &str| server.get(&format!("/api/v1/{route}&from=-1h&tz=UTC{more}"));
        assert_eq!(get("").json().get("warnings"), None, "{route}");
        let expected = [
            r#"the unknown parameter "until" was ignored: did you mean "to"?"#,
            r#"the unknown parameter "form" was ignored: did you mean "from"?"#,
        ];
        let reply = get("&until=now&form=1");
        assert_eq!(
            (&reply.json()["warnings"], headers(&reply)),
            (&json!(expected), expected.into())
        );
    }
    for reply in [
        server.get("/api/v1/status?db=1"),
        server.post("/api/v1/write?db=1", "text/plain", "a:1|ms"),
        server.post("/api/v1/backup?db=1", "text/plain", ""),
    ] {
        let expected = [r#"the unknown parameter "db" was ignored"#];
        assert_eq!(
            (&reply.json()["warnings"], headers(&reply)),
            (&json!(expected), expected.into())
        );
    }
    assert!(server.get("/api/v1/export?until=now").error(400).contains("until"));
}

#[test]
fn a_pattern_that_matches_nothing_is_named_by_every_api() {
    let server = Server::start(&[]);
    server.write("jobs.done:1|c");
    let expected = r#""jobs.dône" matches no series: did you mean "jobs.done"?"#;
    for route in ["query?format=csv&q='X'", "percentiles?series=X", "series?match=X"] {
        let reply = server.get(&format!("/api/v1/{}", route.replace('X', "jobs.d%C3%B4ne")));
        assert_eq!(headers(&reply), [expected.replace('ô', "%C3%B4")]);
    }
    let panel = json!({ "targets": [{ "target": "jobs.dône" }] }).to_string();
    let frames = server.post("/grafana/query", "application/json", panel).json();
    assert_eq!(frames[0]["meta"]["notices"][0]["text"], expected);

    let render = server.get("/graphite/render?format=json&target=stats_counts.jobs.dne");
    assert_eq!(render.json(), json!([]));
    assert!(headers(&render)[0].ends_with(r#"did you mean "stats_counts.jobs.done"?"#));
}
