//! What the connection test, the query editor and variables ask for.

use serde_json::json;

use crate::support::{Server, request};
use crate::{Stage, each};

#[test]
fn a_connection_test_from_a_container_is_told_the_flag_that_lets_it_in() {
    let test = |args: &[&str]| {
        let server = Server::start(args);
        request("GET", &server.url("/grafana"), &[("host", "host.docker.internal:8127")], b"")
            .unwrap()
    };
    let refusal = test(&[]);
    let details = &serde_json::from_str::<serde_json::Value>(&refusal.text).unwrap()["error"];
    assert_eq!(*details, json!({ "code": 403, "message": refusal.error(403) }));
    let advice = refusal.error(403).split_once("sketchd with ").unwrap().1.to_owned();
    assert_eq!(test(&Vec::from_iter(advice.split(' '))).status, 200);
}

#[test]
fn lists_metrics_and_the_choices_of_their_form() {
    let stage = Stage::new();
    for path in ["/grafana", "/grafana/"] {
        assert_eq!(stage.server.get(path).status, 200);
    }
    let metrics = stage.post("metrics/", json!({ "metric": "b.*", "payload": {} })).json();
    assert_eq!(
        each(&metrics, "value"),
        json!(["api.hits", "api.login", "b.*", "depth", "users", "expression"])
    );
    assert_eq!(metrics[5]["payloads"][0]["type"], "textarea");

    for name in each(&metrics[1]["payloads"], "name").as_array().unwrap() {
        let options = stage
            .post("metric-payload-options", json!({ "metric": "api.login", "name": name }))
            .json();
        assert!(options[1].is_object(), "{name}");
        for value in each(&options, "value").as_array().unwrap() {
            let targets = json!([{ "target": "**", "payload": { name.as_str().unwrap(): value } }]);
            assert!(
                stage.post("query", json!({ "targets": targets })).json()[0].is_object(),
                "{value}"
            );
        }
    }
}

#[test]
fn variables_list_names_and_tags() {
    let stage = Stage::new();
    for (target, choices) in [
        ("", json!(["api.hits", "api.login", "depth", "users"])),
        ("api", json!(["api.hits", "api.login"])),
        (r"(api\.login|depth)", json!(["api.login", "depth"])),
        ("search('**', type='gauge')", json!(["depth"])),
        ("tag_keys(api.*)", json!(["region", "tier"])),
        ("tag_values(region)", json!(["eu", "us"])),
        ("tag_values(api.{login,x};tier=2, region)", json!(["eu"])),
    ] {
        assert_eq!(
            stage.post("variable", json!({ "payload": { "target": target } })).json(),
            choices
        );
        assert_eq!(stage.post("search", json!({ "target": target })).json(), choices);
    }
    let keys =
        json!([{ "type": "string", "text": "region" }, { "type": "string", "text": "tier" }]);
    assert_eq!(stage.server.post("/grafana/tag-keys", "application/json", "").json(), keys);
    let filters = json!([{ "key": "region", "operator": "=", "value": "us" }]);
    let values = stage.post("tag-values", json!({ "key": "region", "filters": filters })).json();
    assert_eq!(values, json!([{ "text": "eu" }, { "text": "us" }]));
}
