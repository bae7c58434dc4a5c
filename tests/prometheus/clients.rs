//! The query API as its clients use it: `promtool`, `vmalert`, and the requests of Grafana.

use std::fs;
use std::io::Read;
use std::net::TcpListener;
use std::sync::mpsc;

use serde_json::{Value, json};

use crate::programs::{promtool, vmalert};
use crate::support::{Process, Reply, Server, now, output_of, request, wait_for, with_query};

const FORM: &str = "application/x-www-form-urlencoded";

/// Writes, in a window that has closed, timings whose p99 is 42 seconds in `eu` and 0.2 in `us`. Gives its end.
fn write_timings(server: &Server) -> i64 {
    let start = now() / 10 * 10 - 60;
    let usual = ["200"; 98].join(":");
    server.write(&format!(
        "api.login:{usual}:42000:50000|ms|#region:eu|T{start}\napi.login:{usual}|ms|#region:us|T{start}\n\
         api.errors:3|c|T{start}\nqueue.depth:7|g|#city:東京|T{start}\nusers:ann|s|T{start}"
    ));
    start + 10
}

fn get(server: &Server, path: &str, parameters: &[(&str, &str)]) -> Reply {
    server.get(&with_query(&format!("/prometheus/api/v1/{path}"), parameters))
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs promtool: run scripts/test")]
fn promtool_queries_and_lists() {
    let server = Server::start(&[]);
    let (end, url) = (write_timings(&server), server.url("/prometheus"));
    let ask = |args: &[&str]| output_of(promtool().arg("query").args(args));
    let p99 = "histogram_quantile(0.99, sum by (le) (rate(api_login_bucket{region='eu'}[5m])))";
    assert_eq!(
        ask(&["instant", &format!("--time={end}"), &url, p99]),
        format!("{{}} => 42 @[{end}]\n")
    );
    let (from, to) = (format!("--start={end}"), format!("--end={}", end + 10));
    assert_eq!(
        ask(&["range", &from, &to, "--step=10s", &url, "increase(api_errors[10s])"]),
        format!("{{}} =>\n3 @[{end}]\n0 @[{}]\n", end + 10)
    );
    assert_eq!(
        ask(&["series", "--match=queue_depth", &url]),
        "{__name__=\"queue_depth\", city=\"東京\"}\n"
    );
    assert_eq!(ask(&["labels", &url, "region"]), "eu\nus\n");
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs vmalert: run scripts/test")]
fn vmalert_fires_on_a_p99_that_no_default_bucket_reaches() {
    let server = Server::start(&[]);
    write_timings(&server);
    let rules = "
groups:
- name: latency
  rules:
  - alert: SlowLogin
    expr: histogram_quantile(0.99, sum by (le, region) (rate(api_login_bucket[10m]))) > 30
    annotations: {summary: 'p99 is {{ $value }} in {{ $labels.region }}'}
";
    fs::write(server.home.path().join("rules.yml"), rules).unwrap();
    let alertmanager = TcpListener::bind("127.0.0.1:0").unwrap();
    let _vmalert = Process::spawn(vmalert().current_dir(server.home.path()).args([
        "-rule=rules.yml",
        "-evaluationInterval=1s",
        "-httpListenAddr=127.0.0.1:0",
        "-external.url=http://127.0.0.1",
        &format!("-datasource.url={}", server.url("/prometheus")),
        &format!("-notifier.url=http://{}", alertmanager.local_addr().unwrap()),
    ]));

    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        for mut connection in alertmanager.incoming().map(Result::unwrap) {
            let (mut received, mut buffer) = (Vec::new(), [0; 4096]);
            while let Ok(length @ 1..) = connection.read(&mut buffer) {
                received.extend(&buffer[..length]);
                let text = String::from_utf8_lossy(&received);
                let body = text.split_once("\r\n\r\n").unwrap_or_default().1;
                if let Ok(alerts) = serde_json::from_str::<Vec<Value>>(body) {
                    return sender.send(alerts).unwrap();
                }
            }
        }
    });
    let alerts = wait_for("an alert", || receiver.try_recv().ok());
    assert_eq!(alerts.len(), 1, "{alerts:?}");
    assert_eq!(alerts[0]["labels"]["alertname"], "SlowLogin");
    assert_eq!(alerts[0]["annotations"]["summary"], "p99 is 42 in eu");
}

#[test]
fn grafanas_requests_are_answered() {
    let server = Server::start(&[]);
    let end = write_timings(&server).to_string();
    let data =
        |path, parameters: &[(&str, &str)]| get(&server, path, parameters).json()["data"].take();

    let health = server.post("/prometheus/api/v1/query", FORM, "query=1%2B1&time=4").json();
    assert_eq!(
        health,
        json!({ "status": "success", "data": { "resultType": "scalar", "result": [4, "2"] } })
    );
    let build = data("status/buildinfo", &[]);
    assert!(build["version"].is_string() && build.get("features").is_none());
    assert_eq!(data("rules", &[]), json!({ "groups": [] }));
    assert_eq!(
        data("query_exemplars", &[("query", "test"), ("start", "1767607200000")]),
        json!([])
    );

    let names = [
        "api_errors",
        "api_login",
        "api_login_bucket",
        "api_login_count",
        "api_login_sum",
        "queue_depth",
    ];
    assert_eq!(data("label/__name__/values", &[("limit", "40000")]), json!(names));
    assert_eq!(data("label/__name__/values", &[("start", "0"), ("end", "60")]), json!([]));
    assert_eq!(data("labels", &[]), json!(["__name__", "city", "le", "quantile", "region"]));
    let listed = server.post(
        "/prometheus/api/v1/series",
        FORM,
        "match%5B%5D=api_errors&match[]=queue_depth&limit=1",
    );
    assert_eq!(listed.json()["data"], json!([{ "__name__": "api_errors" }]));
    assert_eq!(listed.json()["warnings"], json!(["results truncated due to limit"]));
    let metadata = data("metadata", &[]);
    let types =
        ["api_errors", "api_login", "queue_depth"].map(|name| metadata[name][0]["type"].clone());
    assert_eq!(types, ["counter", "summary", "gauge"]);
    assert_eq!(data("metadata", &[("metric", "api_login")]).as_object().unwrap().len(), 1);

    // Grafana subtracts a heatmap's rows by position, so all must have the same times.
    let drawn = |query| {
        let steps = [("start", &*end), ("end", &format!("{end}.5")), ("step", "0.25")];
        data("query_range", &[&[("query", query)], &steps[..]].concat())["result"].take()
    };
    let rows = drawn("sum by (le) (rate(api_login_bucket{__ignore_usage__=\"\", }[75s]))");
    let lengths =
        rows.as_array().unwrap().iter().map(|row| row["values"].as_array().unwrap().len());
    assert_eq!(Vec::from_iter(lengths), [3; 12]);
    let native = &drawn("sum by (le) (increase(api_login[1m]))")[0]["histograms"][2];
    assert_eq!((native[0].to_string(), &native[1]["count"]), (format!("{end}.5"), &json!("198")));
    assert_eq!(native[1]["buckets"].as_array().unwrap().len(), 3);
}

#[test]
fn errors_and_warnings_have_prometheuss_shape() {
    let server = Server::start(&[]);
    let range = |end, step| vec![("query", "1"), ("start", "10"), ("end", end), ("step", step)];
    let slow = "max_over_time(quantile_over_time(0.5, vector(time())[1d:1s])[1d:1s])";
    let cases = [
        ("query", vec![], 400, "bad_data", "query is missing"),
        ("query", vec![("query", "1"), ("time", "soon")], 400, "bad_data", "time: "),
        ("query", vec![("query", "info(a)")], 400, "bad_data", "function info"),
        ("query", vec![("query", "topk(NaN, a)")], 422, "execution", "NaN"),
        ("query", vec![("query", slow), ("timeout", "10ms")], 503, "timeout", "timeout"),
        ("query_range", range("5", "1"), 400, "bad_data", "before start"),
        ("query_range", range("20", "0"), 400, "bad_data", "step: "),
        ("query_range", range("20000", "1"), 400, "bad_data", "11000"),
        ("series", vec![], 400, "bad_data", "match"),
        ("labels", vec![("match[]", "sum(a)")], 400, "bad_data", "must be a selector"),
        ("targets", vec![], 404, "not_found", "no such route"),
    ];
    for (path, parameters, status, kind, words) in cases {
        let reply = get(&server, path, &parameters);
        let body: Value = serde_json::from_str(&reply.text).unwrap();
        assert_eq!(
            (reply.status, &body["status"], &body["errorType"]),
            (status, &json!("error"), &json!(kind))
        );
        assert!(body["error"].as_str().unwrap().contains(words), "{body}");
    }
    let reply = get(&server, "query", &[("query", "1"), ("tme", "4")]);
    let warning = "the unknown parameter \"tme\" was ignored: did you mean \"time\"?";
    assert_eq!(reply.json()["warnings"], json!([warning]));
    assert_eq!(reply.headers["sketchd-warning"], warning);
}

#[test]
fn a_read_only_node_answers_those_who_have_its_token() {
    let writer = Server::start(&[]);
    write_timings(&writer);
    let home = writer.stop();
    let mut command = Server::command(home.path(), &["--read-only"]);
    let server = Server::launch(command.env("SKETCHD_READ_TOKEN", "secret"), home);
    for path in ["query", "status/buildinfo", "label/region/values"] {
        assert_eq!(get(&server, path, &[("query", "1")]).status, 401);
    }
    let url = server.url("/prometheus/api/v1/query?query=sum(api_login_count)");
    let reply = request("GET", &url, &[("authorization", "Bearer secret")], b"").unwrap();
    assert_eq!(reply.json()["data"]["result"][0]["value"][1], "198");
}
