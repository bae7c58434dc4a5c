//! Names and tags are stored as they were sent, by every way in, and come back by every way out.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{
    Server, new_home, now, output_of, python_tool, repository, sketchd, wait_until, with_query,
};

/// Counters that sanitising would merge, cut short or refuse, each with its name and tags.
fn awkward() -> Vec<(&'static str, &'static str, Value)> {
    vec![
        ("v:1|c|#city:東京", "v", json!({ "city": "東京" })),
        ("v:1|c|#city:大阪", "v", json!({ "city": "大阪" })),
        ("v:1|c|#path:/api/v1 ", "v", json!({ "path": "/api/v1" })),
        ("v:1|c|#path:-api-v1", "v", json!({ "path": "-api-v1" })),
        ("v:1|c|#addr:10.0.0.1:443", "v", json!({ "addr": "10.0.0.1:443" })),
        (
            "e:1|c|#c:out|80||cart.svc,zone:a|c:id",
            "e",
            json!({ "c": "out|80||cart.svc", "zone": "a" }),
        ),
        ("i,host=,app=x:1|c", "i", json!({ "app": "x", "host": "" })),
        ("вход.время:1|c", "вход.время", json!({})),
        (
            r#"=a "b" 'c'\*{d}(<i>:1|c|#k;!:~x;y=\"#,
            r#"=a "b" 'c'\*{d}(<i>"#,
            json!({ "k;!": r"~x;y=\" }),
        ),
    ]
}

/// Checks that `server` has just the awkward series, and that each one's selector gives its total alone.
#[track_caller]
fn assert_has_awkward(server: &Server, total: f64) {
    let listing = server.get("/api/v1/series").json();
    let listed = listing["series"].as_array().unwrap();
    assert_eq!(listed.len(), awkward().len(), "{listing}");
    for (line, name, tags) in awkward() {
        let series = listed.iter().find(|it| it["name"] == name && it["tags"] == tags);
        let series = series.unwrap_or_else(|| panic!("{line} is not in {listing}"));
        assert_eq!(server.total(series["selector"].as_str().unwrap()), total, "{line}");
    }
}

#[test]
fn every_way_in_keeps_names_as_sent() {
    let args = ["--tcp", "127.0.0.1:0", "--unix-datagram", "datagram", "--unix-stream", "stream"];
    let server = Server::start(&args);
    let lines: String = awkward().iter().map(|(line, ..)| format!("{line}\n  \n")).collect();
    let path = |name| server.home.path().join(name);
    server.send(&lines);
    TcpStream::connect(server.address("tcp")).unwrap().write_all(lines.as_bytes()).unwrap();
    UnixDatagram::unbound().unwrap().send_to(lines.as_bytes(), path("datagram")).unwrap();
    UnixStream::connect(path("stream")).unwrap().write_all(lines.as_bytes()).unwrap();
    server.write(&lines.replace('\n', "\r"));
    std::fs::write(path("lines"), &lines).unwrap();
    output_of(sketchd().args(["import", "--server", &server.url("")]).arg(path("lines")));
    server.wait_for_lines(6 * awkward().len() as u64);

    let home = new_home();
    let mut command = Server::daemon("agent", home.path(), &["--server", &server.url("")]);
    let agent = Server::launch(&mut command, home);
    agent.write(&lines);
    wait_until("the agent's batch", || server.status()["agents"]["batches"] == 1);
    assert_has_awkward(&server, 7.0);

    let copy = Server::start(&[]);
    output_of(sketchd().args(["export", "--server", &server.url("")]).arg(path("archive")));
    output_of(sketchd().args(["import", "--server", &copy.url("")]).arg(path("archive")));
    assert_has_awkward(&Server::start_in(copy.stop(), &[]), 7.0);
}

#[test]
fn grafanas_variables_and_csv_keep_any_text() {
    let server = Server::start(&[]);
    let (name, value) = ("it's \"q[0]\"", "~Mozilla/5.0 (X11; Linux)");
    server.write(&format!("{name}:1|c|#agent:{value}\n{name}:2|c|#agent:東京"));
    let post = |path, body: Value| server.post(path, "application/json", body.to_string()).json();
    let choices =
        post("/grafana/variable", json!({ "payload": { "target": "tag_values(agent)" } }));
    assert_eq!(choices, json!([value, "東京"]));
    let chosen = &post("/grafana/metrics", json!({}))[0]["value"];
    let (written_name, written_value) = (r#"it's "q\[0\]""#, r"~Mozilla\/5\.0 \(X11; Linux\)");
    for (target, expected) in [
        (chosen.as_str().unwrap().to_owned(), 2),
        (format!("fetch(\"{written_name};agent={written_value}\")"), 1),
        (format!("fetch(\"*;agent=(東京|{written_value})\")"), 2),
    ] {
        let variables = json!({ "name": { "value": name }, "agent": { "value": [value, "東京"] } });
        let body =
            json!({ "targets": [{ "refId": "A", "target": target }], "scopedVars": variables });
        let answer = post("/grafana/query", body);
        assert_eq!(answer.as_array().unwrap().len(), expected, "{target}: {answer}");
    }
    let csv = server.get(&with_query("/api/v1/query", &[("q", "fetch(\"*\")"), ("format", "csv")]));
    assert!(
        csv.text.contains(r#""it's ""q[0]""",agent=~Mozilla/5.0 (X11\; Linux),"#),
        "{}",
        csv.text
    );
}

#[test]
fn either_spelling_finds_a_series() {
    let server = Server::start(&[]);
    server.write("GET /x:1|c|#path:/api/v1,k8s/app:a\nu:1|c|#name:José\nu:2|c|#name:Jos");
    for selector in
        ["GET /x;path=/api/v1", "GET_-x;path=-api-v1;k8s-app", "=GET_-x;path=-api-v1;k8s-app=a"]
    {
        assert_eq!(server.total(selector), 1.0, "{selector}");
    }
    assert_eq!([server.total("u;name=Jos"), server.total("=u;name=Jos")], [3.0, 2.0]);
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Python: run scripts/test")]
fn a_real_clients_tagged_series_answer_by_the_same_tags_across_restarts() {
    let (mut server, from) = (Server::start(&[]), now() / 10 * 10);
    let mut all = BTreeMap::<String, (Vec<f64>, f64, f64)>::new();
    for seed in [1, 2] {
        let arguments = [server.address("udp").port(), seed].map(|number| number.to_string());
        let script = repository("tests/server/send_tagged.py");
        let printed = output_of(python_tool("python").arg(script).args(arguments));
        for sent in serde_json::from_str::<Vec<Value>>(&printed).unwrap() {
            let tags = sent["tags"].as_object().unwrap().iter();
            let tags = tags.map(|(key, value)| format!(";{key}={}", value.as_str().unwrap()));
            let (timings, hits, depth) = all.entry(tags.collect()).or_default();
            timings.extend(sent["timings"].as_array().unwrap().iter().filter_map(Value::as_f64));
            timings.sort_by(f64::total_cmp);
            *hits += sent["hits"].as_f64().unwrap();
            *depth = sent["depth"].as_f64().unwrap();
        }
        server.wait_for_lines(12 * 71);
        for _ in ["before a restart", "after it"] {
            for (tags, (timings, hits, depth)) in &all {
                let of = |statistic: &str, name: &str, more: &str| {
                    let fetch = format!("fetch(\"web.{name}{tags}\")");
                    server.value(&format!("{statistic}(coalesce(combine({fetch})){more})")).unwrap()
                };
                assert_eq!(of("quantile", "time", ", 0.9"), timings[timings.len() * 9 / 10 - 1]);
                assert_eq!([of("sum", "hits", ""), of("last", "depth", "")], [*hits, *depth]);
            }
            server = Server::start_in(server.stop(), &[]);
        }
    }
    assert_eq!(all.len(), 12);
    // A range that is over has a rate that does not depend on when it is asked for.
    let (tags, start) = (all.keys().next().unwrap(), from - 7200);
    server.write(&format!("web.hits:90|c|T{start}|#{}", tags.replace(';', ",")));
    let fetch = format!("fetch(\"web.hits{tags}\", {start}, {})", start + 10);
    assert_eq!(server.value(&format!("rate(coalesce({fetch}))")), Some(9.0));
}

#[test]
fn a_store_that_format_1_began_goes_on_adding_to_its_series() {
    let (home, retention) = (new_home(), ["--retention", "10s:500y,1m:500y,1h:500y"]);
    let fixture = repository("tests/server/store-format-1.tar.gz");
    output_of(Command::new("tar").arg("-xzf").arg(fixture).current_dir(home.path()));
    let server = Server::start_in(home, &retention);
    server.write("hits!:1|c\nv:1|c|#path:/a\nv:1|c|#path:-a");
    assert_eq!([server.total("=hits"), server.total("=v;path=-a")], [8.5, 2.0]);
    let ingest = &server.status()["ingest"];
    assert_eq!(
        ingest["merged_names"],
        json!([{ "stored": "v;path=-a", "sent": ["v;path=/a", "v;path=-a"] }])
    );

    for selector in ["v;path=/a", "v;path=/*", "v;path=~/a.*", "=v;path=/a", "{hits,v!}"] {
        let answer = server.query(&format!("fetch(\"{selector}\")"));
        let warning = answer["warnings"][0].as_str().unwrap_or_default();
        assert!(warning.contains("sanitised") && warning.contains("v;path=-a"), "{answer}");
    }
    assert_eq!(server.query("fetch(\"v;path=-a\")")["warnings"], Value::Null);

    let home = new_home();
    let mut command = Server::daemon("agent", home.path(), &["--server", &server.url("")]);
    let agent = Server::launch(&mut command, home);
    agent.write("hits!:1|c");
    wait_until("the agent's batch", || server.status()["agents"]["batches"] == 1);
    assert_eq!(server.total("=hits"), 9.5);

    let server =
        Server::start_in(server.stop(), &[retention[0], retention[1], "--sanitize-names=false"]);
    server.write("v:5|c|#path:/a");
    assert_eq!([server.total("v;path=/a"), server.total("v;path=-a")], [5.0, 7.0]);
}

#[test]
fn lists_hold_only_series_with_data_in_the_range() {
    let (server, now) = (Server::start(&[]), now());
    let (long_ago, lately) = (now - 7200, now - 600);
    server.write(&format!(
        "dead:1|c|#k:d|T{long_ago}\ngap:1|c|#k:g|T{long_ago}\nlive:1|c|#k:l|T{lately}\ngap:1|c|#k:g"
    ));
    server.send(format!("unwritten:1|c|#k:u|T{long_ago}"));
    server.wait_for_lines(5);
    let range = [("from", "-1h"), ("to", "-5m")];
    let listing = server.get(&with_query("/api/v1/series", &range)).json();
    assert_eq!((&listing["total"], &listing["series"][0]["name"]), (&json!(1), &json!("live")));
    let search = with_query("/api/v1/query", &[("q", "search(\"*\")"), range[0], range[1]]);
    assert_eq!(server.get(&search).json()["names"], json!(["live"]));
    for (target, expected) in [("*", "live"), ("tag_values(k)", "l")] {
        let body =
            json!({ "payload": { "target": target }, "range": { "from": "-1h", "to": "-5m" } });
        let choices = server.post("/grafana/variable", "application/json", body.to_string()).json();
        assert_eq!(choices, json!([expected]));
    }
}
