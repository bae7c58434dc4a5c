//! `/query`, annotations, and Infinity's rows.

use serde_json::{Value, json};

use crate::support::with_query;
use crate::{Stage, each};

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn series_become_frames_in_order_with_milliseconds_labels_and_gaps() {
    let stage = Stage::new();
    let frames = stage.frames(json!({ "targets": [
        { "refId": "A", "target": r#"quantile(fetch("(api\.login|x\.y);region=us"), 0.5)"#, "payload": {} },
        { "refId": "B", "target": "depth", "hide": true },
        { "refId": "C", "target": "" },
        { "refId": "D", "target": r"api\.hits", "type": "timeserie", "payload": "" },
    ]}));
    assert_eq!(each(&frames, "refId"), json!(["A", "D"]));
    let times = [0, 60_000, 120_000].map(|ms| stage.start + ms);
    let (name, labels) = ("api.login;region=us p50", json!({ "region": "us" }));
    let fields = json!([
        { "name": "Time", "type": "time", "values": times },
        { "name": name, "type": "number", "labels": labels, "unit": "ms", "values": [50, null, 7] },
    ]);
    assert_eq!(frames[0]["fields"], fields);
    assert_eq!(
        frames[1]["fields"][1],
        json!({ "name": "api.hits sum", "type": "number", "values": [3] })
    );
}

#[test]
fn zooming_out_merges_sketches() {
    let stage = Stage::new();
    let values = |interval: i64, max_points: i64| {
        let targets =
            json!([{ "target": "api.login;region=us", "payload": { "percentiles": ["50"] } }]);
        let body =
            json!({ "targets": targets, "intervalMs": interval, "maxDataPoints": max_points });
        let points = stage.post("query", body).json()[0]["datapoints"].clone();
        Vec::from_iter(points.as_array().unwrap().iter().filter_map(|point| point[0].as_f64()))
    };
    assert_eq!(values(500, 720), [50.0, 1000.0, 7.0]);
    assert_eq!(values(15_000, 720), [50.0, 7.0]);
    assert_eq!(values(500, 5), [50.0, 7.0]);
    assert_eq!(values(300_000, 720), [50.0]);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn the_form_makes_tables_and_bounds() {
    let stage = Stage::new();
    let form = json!({ "percentiles": [r"(50|99\.9)"], "combine": "all", "over": "range", "format": "table" });
    let frames = stage.frames(json!({ "targets": [
        { "refId": "A", "target": "api.*", "payload": form },
        { "refId": "B", "target": "depth", "type": "table" },
        { "refId": "C", "target": "expression", "payload": { "expression": "search('api.*')" } },
        { "refId": "D", "target": "api.login;region=eu", "payload": { "percentiles": 99, "format": "bounds" } },
        { "refId": "E", "target": "quantile(fetch('api.hits'), 0.5)" },
    ]}));
    assert_eq!(each(&frames, "refId"), json!(["A", "B", "C", "D", "D", "D", "E"]));
    let table = &frames[0]["fields"];
    assert_eq!(
        each(table, "type"),
        json!(["time", "string", "string", "number", "number", "number", "number"])
    );
    assert_eq!(table[0]["values"], json!([stage.start, stage.start]));
    assert_eq!(table[2]["values"], json!(["p50", "p99.9"]));
    assert_eq!(table[3]["values"], json!([50, 1000]));
    assert_eq!(each(table, "unit"), json!([null, null, null, "ms", "ms", "ms", null]));
    assert_eq!(table[6]["values"], json!([102, 102]));
    assert_eq!(frames[1]["fields"][3]["values"], json!([4]));
    assert_eq!(frames[2]["fields"][0]["values"], json!(["api.hits", "api.login"]));
    assert_eq!(frames[5]["fields"][1]["name"], "api.login;region=eu;tier=2 p99 upper");
    assert_eq!(frames[5]["fields"][1]["values"], json!([500]));
    assert_eq!(frames[6]["notices"][0]["severity"], "warning");
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn aliases_are_legends_and_results_have_units() {
    let frames = Stage::new().frames(json!({ "targets": [
        { "target": r#"alias(max("api.login"), "{{region}} of api\.login")"#, "payload": { "unit": "" } },
        { "target": r"1 - rank(combine('api.login'), 49\.5)" },
        { "target": "(rate('api.hits'))" },
        { "target": r"0\.001 * max(max('api.login'))", "payload": { "unit": "s" } },
        { "target": "alias(last('depth'), 'queue')" },
    ]}));
    let values =
        each(&frames, "fields").as_array().unwrap().iter().map(|it| it[1].clone()).collect();
    let names = [
        "eu of api.login",
        "us of api.login",
        "api.login 1 - rank_49.5",
        "api.hits rate",
        "api.login 0.001 * max(max)",
        "queue",
    ];
    assert_eq!(each(&values, "name"), json!(names));
    assert_eq!(each(&values, "unit"), json!(["ms", "ms", "percentunit", "cps", "s", null]));
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn a_heatmap_has_a_row_of_counts_for_each_bin() {
    let stage = Stage::new();
    let rows = |target: &str| {
        let targets = json!([{ "target": target, "payload": { "format": "heatmap" } }]);
        let frames = each(&stage.frames(json!({ "targets": targets })), "fields");
        Value::from_iter(frames.as_array().unwrap().iter().map(|fields| fields[1].clone()))
    };
    let chosen = rows("histogram('api.login', 10, 500)");
    assert_eq!(each(&chosen, "name"), json!(["10", "500", "+Inf"]));
    assert_eq!(each(&chosen, "values"), json!([[10, null, 1], [90, null, 0], [1, null, 0]]));

    let (found, mut lower) = (rows("api.*"), 0.0);
    for row in found.as_array().unwrap() {
        let upper: f64 = row["name"].as_str().unwrap().parse().unwrap();
        let sent = (1..100).chain([500, 1000]).map(f64::from);
        assert_eq!(row["values"][0], sent.filter(|&ms| lower < ms && ms <= upper).count(), "{row}");
        lower = upper;
    }
    assert_eq!((found.as_array().unwrap().len(), lower), (31, 1000.0));
}

#[test]
fn a_form_field_takes_a_variable_with_several_values() {
    let stage = Stage::new();
    let legends = |target: &str, payload: Value| {
        let targets = json!([{ "target": target, "payload": payload }]);
        each(&stage.post("query", json!({ "targets": targets })).json(), "target")
    };
    let (us, both) =
        ("api.login;region=us", ["p50", "p99"].map(|p| format!("api.login;region=us {p}")));
    for list in [json!("{50,99}"), json!("[\"50\",\"99\"]"), json!(["(50|99)"]), json!("50 99")] {
        assert_eq!(legends(us, json!({ "percentiles": list })), json!(both), "{list}");
    }
    assert_eq!(legends(&format!(r"quantile('{us}', (0\.5|0\.99))"), json!({})), json!(both));
    for list in [json!("by:{region,tier}"), json!("(by:region|by:tier)"), json!(["region", "tier"])]
    {
        assert_eq!(
            legends("api.login;tier", json!({ "combine": list, "statistic": "{min,max}" })),
            json!(["min", "max"].map(|stat| format!("api.login;region=eu;tier=2 {stat}"))),
        );
    }
}

#[test]
fn ad_hoc_filters_apply_under_either_name() {
    let stage = Stage::new();
    for (name, filter, regions) in [
        ("filters", json!({ "key": "region", "operator": "=", "value": "us" }), json!(["us"])),
        ("filters", json!({ "key": "region", "operator": "=", "value": "*" }), json!([])),
        (
            "adhocFilters",
            json!({ "key": "region", "operator": "!=", "value": "us" }),
            json!(["eu"]),
        ),
        (
            "filters",
            json!({ "key": "region", "operator": "=~", "value": "e.|us" }),
            json!(["eu", "us"]),
        ),
        ("filters", json!({ "key": "region", "operator": "!~", "value": "e.*" }), json!(["us"])),
        (
            "filters",
            json!({ "key": "region", "operator": "=|", "values": ["eu", "ap"] }),
            json!(["eu"]),
        ),
        ("filters", json!({ "key": "tier", "operator": "<", "value": 10 }), json!(["eu"])),
    ] {
        let body = json!({ "targets": [{ "target": "count('api.login')" }], name: [filter] });
        assert_eq!(
            each(&each(&stage.post("query", body).json(), "tags"), "region"),
            regions,
            "{filter}"
        );
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs npm: run scripts/test")]
fn events_become_annotations() {
    let stage = Stage::new();
    let time = stage.start + 10_000;
    let frames = stage.frames(json!({ "targets": [{ "refId": "Anno", "target": "events()" }] }));
    let fields = &frames[0]["fields"];
    assert_eq!(each(fields, "name"), json!(["time", "title", "text", "tags"]));
    assert_eq!(fields[0]["type"], "time");
    let values = json!([
        [time, time + 110_000],
        ["deploy", "outage"],
        ["v2", "outage"],
        ["api,env:prod", ""]
    ]);
    assert_eq!(each(fields, "values"), values);

    let annotation = json!({ "name": "releases", "query": "api env:{prod,test}" });
    let found = json!({
        "annotation": annotation, "time": time, "title": "deploy", "text": "v2", "tags": ["api", "env:prod"],
    });
    assert_eq!(
        stage.post("annotations", json!({ "annotation": annotation })).json(),
        json!([found])
    );
}

#[test]
fn errors_have_a_message_for_the_panel() {
    let stage = Stage::new();
    let message = |targets: Value| stage.post("query", json!({ "targets": targets })).error(400);
    let two = json!([{ "refId": "A", "target": "depth" }, { "refId": "B", "target": "quantil('a', 0.5)" }]);
    assert_eq!(
        message(two),
        "query B: unknown operator \"quantil\" at column 1: did you mean quantile?"
    );
    assert!(
        message(json!([{ "target": "a", "payload": { "percentiles": "101" } }]))
            .contains("0 to 100")
    );
    let form = json!({ "combine": "by:region", "over": "range", "statistic": "max" });
    for (typed, expected) in [
        (" a.{b", "the pattern lacks a closing } at column 4"),
        ("shift('1d', fetsh('a'))", "unknown operator \"fetsh\" at column 13: did you mean fetch?"),
    ] {
        assert_eq!(message(json!([{ "target": typed, "payload": form }])), expected);
    }
    assert_eq!(
        message(json!([{ "target": "a", "payload": { "statistic": "avg" } }])),
        "unknown operator \"avg\": did you mean mean?"
    );
    assert!(message(json!("a")).contains("cannot read the request"));
}

#[test]
fn rows_for_infinity_are_sorted_by_time_across_series() {
    let stage = Stage::new();
    let (from, to) = (stage.start.to_string(), (stage.start + 300_000).to_string());
    let rows = |q: &str| {
        let parameters =
            [("q", q), ("from", &from), ("to", &to), ("step", "1m"), ("format", "rows")];
        stage.server.get(&with_query("/api/v1/query", &parameters)).json()
    };
    let found = rows("quantile(fetch('api.login;region={us,ap}'), 0.5, 1)");
    assert_eq!(
        found[0],
        json!({ "time": stage.start, "series": "api.login;region=us p50", "value": 50 })
    );
    assert_eq!(each(&found, "time"), json!([0, 0, 120_000, 120_000].map(|ms| stage.start + ms)));
    assert_eq!(rows("fetch('nothing')"), json!([]));
}
