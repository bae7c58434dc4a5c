//! The built-in page, served by the real binary and clicked through in Chromium.

#[path = "../support/mod.rs"]
mod support;

use std::process::Command;

use serde_json::json;
use support::{Server, node_module, now, output_of, repository, request, sketchd};

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Chromium: run scripts/test")]
fn chromium_clicks_through_the_page() {
    node_module("playwright-core");
    let server = Server::start(&["--flush-interval", "1s"]);
    let script = repository("tests/page/scenarios.js");
    output_of(Command::new("node").arg(script).env("PAGE_URL", server.url("/")));
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Chromium: run scripts/test")]
fn chromium_asks_the_on_call_questions() {
    node_module("playwright-core");
    let server = Server::start(&[]);
    output_of(sketchd().args(["load", "demo", "--history", "4h", "--server", &server.url("")]));
    let script = repository("tests/page/on-call.js");
    output_of(Command::new("node").arg(script).env("PAGE_URL", server.url("/")));
}

#[test]
fn names_and_tags_are_counted_beyond_the_limit() {
    let server = Server::start(&[]);
    server.write("b:1|c|#k:2,bare\nb:1|c|#k:1\nb:1|c|#k:13\nc:1|g\na:1|ms|#k:9\nb:1|g");
    let get = |path: &str| server.get(&format!("/api/v1/{path}")).json();
    let name = |name, kind, series| json!({"name": name, "type": kind, "series": series});
    let names = [name("a", "timer", 1), name("b", "counter", 3)];
    assert_eq!(get("names?limit=2"), json!({"names": names, "series": 6, "truncated": true}));
    assert_eq!(get("names?contains=B&type=gauge")["names"], json!([name("b", "gauge", 1)]));
    let tag = |key, total, values: &[&str]| json!({"key": key, "total": total, "values": values});
    let tags = [tag("bare", 1, &[""]), tag("k", 3, &["1", "13"])];
    assert_eq!(get("tags?match=b&limit=2"), json!({"tags": tags, "truncated": false}));
    assert_eq!(get("tags?key=k&contains=3")["tags"], json!([tag("k", 1, &["13"])]));
    assert!(server.get("/api/v1/tags?type=x").error(400).starts_with("type: "));
}

#[test]
fn every_asset_is_served_under_the_policy_and_revalidated() {
    let server = Server::start(&[]);
    for entry in std::fs::read_dir(repository("src/http/page/assets")).unwrap() {
        let entry = entry.unwrap();
        let path = format!("/assets/{}", entry.file_name().display());
        let reply = server.get(&path);
        assert_eq!(reply.text, std::fs::read_to_string(entry.path()).unwrap(), "{path}");
        let header = |name: &str| reply.headers[name].to_str().unwrap();
        assert!(header("content-security-policy").starts_with("default-src 'none'"));
        let again = request("GET", &server.url(&path), &[("if-none-match", header("etag"))], b"");
        assert_eq!(again.unwrap().status, 304);
    }
}

#[test]
fn events_are_listed_in_order_within_the_range_and_limit() {
    let server = Server::start(&[]);
    for (title, age) in [("b", 200), ("a", 300), ("c", 100)] {
        server.write(&format!("_e{{1,1}}:{title}|x|d:{}", now() - age));
    }
    let check = |parameters: &str, titles: &str, truncated: bool| {
        let reply = server.get(&format!("/api/v1/events?{parameters}")).json();
        let events = reply["events"].as_array().unwrap();
        let found: String = events.iter().map(|event| event["title"].as_str().unwrap()).collect();
        assert_eq!((&*found, reply["truncated"].as_bool()), (titles, Some(truncated)));
    };
    check("", "abc", false);
    check("limit=2", "ab", true);
    check("from=-250s&to=-150s", "b", false);
    for (parameters, cause) in [("limit=10001", "10000"), ("limit=x", "limit"), ("to=x", "to")] {
        assert!(server.get(&format!("/api/v1/events?{parameters}")).error(400).contains(cause));
    }
}
