//! Requests in the shapes that Grafana's datasource and scripts send, and what graphite-web has no answer to.

use serde_json::json;

use crate::support::{Reply, Server, now, request, with_query};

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
        ("target", "prophecy(a.b)", "unknown function prophecy"),
        ("target", "sum(a.b", "expected a comma or ) at column 8 of the target"),
        ("target", "<script>(a)", "unknown function ‹script›"),
        ("from", "-5m", "unknown unit of time \"m\": use s, min, h, d, w, mon or y"),
        ("jsonp", "a(1);b", "jsonp must be the name of a function, such as draw or charts.draw"),
        ("xFilesFactor", "half", "xFilesFactor must be a number"),
        ("maxDataPoints", "-1", "maxDataPoints must be a number, zero or more"),
    ] {
        let reply = post(&server, "/graphite/render", &[(name, value)]);
        assert_eq!((reply.status, &*reply.text), (400, message));
        assert!(reply.headers["content-type"].to_str().unwrap().starts_with("text/plain"));
    }
    assert_eq!(server.get("/graphite/metrics/find").text, "the parameter query is missing");
    for path in ["/graphite/dashboard", "/functions/prophecy", "/tags/delSeries", "/metrics/x"] {
        assert_eq!(server.get(path).status, 404, "{path}");
    }
}

#[test]
fn a_request_for_a_picture_is_told_that_there_is_none() {
    let server = Server::start(&[]);
    let path = "/render?target=constantLine(1)";
    let asked = ["&format=png", "&format=svg", "&format=pdf", "&width=500&height=300"];
    let embedded = request("GET", &server.url(path), &[("accept", "image/webp,*/*")], b"").unwrap();
    for reply in asked.map(|rest| server.get(&format!("{path}{rest}"))).iter().chain([&embedded]) {
        assert_eq!(reply.status, 400);
        assert!(reply.text.starts_with("sketchd draws no pictures"), "{}", reply.text);
    }
    for rest in ["", "&width=500&format=json"] {
        assert_eq!(server.get(&format!("{path}{rest}")).json()[0]["target"], "1");
    }
}

#[test]
fn the_root_answers_too_and_keeps_its_metrics() {
    let server = Server::start(&[]);
    server.write("a:1|c|#k:v\nb:1|c");
    for path in [
        "/render/?target=threshold(1)&from=20260105&until=20260106",
        "/metrics/find/?query=*",
        "/metrics/index.json",
        "/tags/",
        "/tags/k",
        "/functions?grouped=1&group=Alias",
        "/functions/sum",
        "/events/get_data",
        "/version",
    ] {
        let (at_root, prefixed) = (server.get(path), server.get(&format!("/graphite{path}")));
        assert_eq!((at_root.status, at_root.text), (200, prefixed.text), "{path}");
    }
    assert_eq!(server.get("/functions/sum").json()["function"], "sum(*seriesLists)");
    let grouped = server.get("/functions?grouped=1&group=Alias").json();
    assert_eq!(
        (grouped.as_object().unwrap().len(), &grouped["Alias"]["alias"]["name"]),
        (1, &json!("alias"))
    );
    assert!(server.get("/metrics?query=*").text.contains("# TYPE sketchd_"));
}

#[test]
fn only_a_listed_origin_can_load_jsonp() {
    let server = Server::with_config("[http]\nallowed_origins = ['http://wall.example']", &[]);
    let load = |headers: &[(&str, &str)]| {
        let reply = request("GET", &server.url("/render?jsonp=draw"), headers, b"").unwrap();
        (reply.status, reply.headers.contains_key("cross-origin-resource-policy"))
    };
    let (listed, foreign) = ("http://wall.example/a", "http://wall.example.org/");
    assert_eq!(load(&[("referer", listed), ("sec-fetch-site", "cross-site")]), (200, false));
    assert_eq!(load(&[("referer", foreign), ("sec-fetch-site", "cross-site")]).0, 403);
    assert_eq!(load(&[("referer", foreign)]), (200, true));
    assert_eq!(load(&[]), (200, true));
}

#[test]
fn what_is_ignored_gets_a_warning() {
    let server = Server::start(&[]);
    let reply = post(&server, "/render", &[("target", "sum(a.b"), ("target", "constantLine(1))")]);
    assert_eq!(reply.json()[0]["target"], "1");
    let warnings = Vec::from_iter(reply.headers.get_all("sketchd-warning"));
    let left_out = "\"sum(a.b\" is left out: expected a comma or ) at column 8 of the target";
    assert_eq!(warnings, [left_out, "\")\" after the end of a target is ignored"]);
}

#[test]
fn a_name_stays_one_line_or_one_cell_of_text() {
    let server = Server::start(&[]);
    let text = |format| {
        let (target, range) = ("time('=a\n\"b\"')", [("from", "60"), ("until", "61")]);
        post(&server, "/render", &[[("target", target), ("format", format)], range].concat()).text
    };
    assert_eq!(text("raw"), "=a \"b\",60,61,60|60.0\n");
    assert_eq!(text("csv"), "\"'=a\n\"\"b\"\"\",1970-01-01 00:01:00,60.0\r\n");
}

#[test]
fn a_random_walk_starts_at_zero_and_takes_short_steps() {
    let server = Server::start(&[]);
    let reply = server.get("/render?target=randomWalk('a')&from=60&until=6060").json();
    let points = reply[0]["datapoints"].as_array().unwrap();
    let values = Vec::from_iter(points.iter().map(|point| point[0].as_f64().unwrap()));
    assert_eq!((values.len(), values[0]), (100, 0.0));
    assert!(values.windows(2).all(|pair| pair[0] != pair[1] && (pair[0] - pair[1]).abs() <= 0.5));
}
