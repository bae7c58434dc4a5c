//! Every query of the example dashboard finds something.

use serde_json::{Value, json};

use crate::Stage;
use crate::support::with_query;

#[test]
fn the_example_dashboard_draws_every_panel() {
    let stage = Stage::new();
    stage.server.write(&format!("api.login:5|ms|T{}", stage.start / 1000));
    let mut text = include_str!("../../config/grafana/dashboards/sketchd.json").to_owned();
    let dashboard: Value = serde_json::from_str(&text).unwrap();
    for variable in dashboard["templating"]["list"].as_array().unwrap() {
        let Some(query) = variable["query"]["query"].as_str() else { continue };
        let choices = stage.post("variable", json!({ "payload": { "target": query } })).json();
        let (name, choice) = (variable["name"].as_str().unwrap(), choices[0].as_str().unwrap());
        text = text.replace(&format!("${{{name}:glob}}"), choice);
        text = text.replace(&format!("${name}"), &choice.replace('.', r"\\."));
    }

    let dashboard: Value = serde_json::from_str(&text).unwrap();
    let events = &dashboard["annotations"]["list"][0]["target"];
    assert_eq!(
        stage.post("query", json!({ "targets": [events] })).json()[0]["rows"][0][1],
        "deploy"
    );
    for panel in dashboard["panels"].as_array().unwrap() {
        for target in panel["targets"].as_array().unwrap() {
            let reply = if panel["datasource"]["type"] == "graphite" {
                let parameters = [("target", target["target"].as_str().unwrap()), ("from", "-1h")];
                stage.server.get(&with_query("/graphite/render", &parameters))
            } else {
                stage.post("query", json!({ "targets": [target] }))
            };
            let first = &reply.json()[0];
            assert!(first["datapoints"][0].is_array() || first["rows"][0].is_array(), "{target}");
        }
    }
}
