//! Requests in the shapes that Grafana's Graphite datasource sends.

use serde_json::json;

use crate::support::{Reply, Server, now, with_query};

fn post(server: &Server, path: &str, form: &[(&str, &str)]) -> Reply {
    server.post(path, "application/x-www-form-urlencoded", &with_query("", form)[1..])
}

#[test]
fn serves_what_the_datasource_asks_for() {
    let (server, start) = (Server::start(&[]), now() / 60 * 60 - 600);
    server
        .write(&format!("api.login:41.5|ms|T{start}\n_e{{6,2}}:deploy|v2|d:{start}|#api,env:prod"));

    let (from, until) = (start.to_string(), (start + 21).to_string());
    let form = [
        ("target", r#"aliasSub(stats.timers.api.*.upper_90, "(^.*$)", "\1 A")"#),
        ("target", "stats.nothing"),
        ("from", &from),
        ("until", &until),
        ("format", "json"),
        ("maxDataPoints", "undefined"),
        ("cacheTimeout", "60"),
    ];
    let expected = json!([{
        "target": "stats.timers.api.login.upper_90 A",
        "tags": { "name": "stats.timers.api.login.upper_90" },
        "datapoints": [[41.5, start + 10], [null, start + 20]],
    }]);
    assert_eq!(post(&server, "/graphite/render/", &form).json(), expected);

    let found =
        post(&server, "/graphite/metrics/find?from=-1h&until=now", &[("query", "stats.timers.*")]);
    let node = json!({ "text": "api", "id": "stats.timers.api", "expandable": 1, "allowChildren": 1, "leaf": 0 });
    assert_eq!(found.json(), json!([node]));
    assert_eq!(
        server.get("/graphite/metrics/expand?query=*").json(),
        json!({ "results": ["stats"] })
    );
    assert_eq!(server.get("/graphite/tags").json(), json!([{ "tag": "name" }]));
    assert_eq!(server.get("/graphite/version").text, "1.1.8");
    let factor = json!({ "name": "factor", "type": "float", "required": true, "multiple": false });
    assert_eq!(server.get("/graphite/functions").json()["scale"]["params"][1], factor);

    let events = |rest: &str| {
        server.get(&format!("/graphite/events/get_data?from=-1h&until=now{rest}")).json()
    };
    let deploy =
        json!([{ "when": start, "what": "deploy", "data": "v2", "tags": ["api", "env:prod"] }]);
    for rest in ["", "&tags=api+env:prod", "&tags=api+db&set=union"] {
        assert_eq!(events(rest), deploy, "{rest}");
    }
    assert_eq!(events("&tags=api+db"), json!([]));
}

#[test]
fn errors_are_short_plain_text() {
    let server = Server::start(&[]);
    for (name, value, message) in [
        ("target", "holtWintersForecast(a.b)", "unknown function holtWintersForecast"),
        ("target", "<script>(a)", "unknown function ‹script›"),
        ("from", "-5m", "unknown unit of time \"m\": use s, min, h, d, w, mon or y"),
        ("format", "png", "the format \"png\" is not served: use json"),
        ("maxDataPoints", "-1", "maxDataPoints must be a number, zero or more"),
    ] {
        let reply = post(&server, "/graphite/render", &[(name, value)]);
        assert_eq!((reply.status, &*reply.text), (400, message));
        assert!(reply.headers["content-type"].to_str().unwrap().starts_with("text/plain"));
    }
    assert_eq!(server.get("/graphite/metrics/find").text, "the parameter query is missing");
    assert_eq!(server.get("/graphite/dashboard").status, 404);
}
