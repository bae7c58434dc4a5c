//! `sketchd diff`, and its route.

use serde_json::Value;

use crate::support::{Server, failure_of, output_of};
use crate::{against, assert_mentions};

#[test]
fn it_finds_the_region_of_the_demos_slow_deploy() {
    let server = Server::start(&[]);
    output_of(&mut against(&server, &["load", "demo", "--history", "4h"]));
    let diff = |args: &[&str]| {
        against(&server, &[&["diff", "--from", "-175m", "--to", "-145m"], args].concat())
    };

    let table = output_of(&mut diff(&[]));
    let first: Vec<_> = table.lines().nth(1).unwrap().split_whitespace().take(2).collect();
    assert_eq!(first, ["api.checkout.time;region=eu", "timer"], "{table}");
    let reply: Value =
        serde_json::from_str(&output_of(&mut diff(&["api.*.time", "--format", "json"]))).unwrap();
    let change = &reply["changes"][0];
    assert_eq!((&change["tag"], &change["value"]), (&"region".into(), &"eu".into()));
    let (from, to) = (&reply["after"]["from"], &reply["after"]["to"]);
    let count = format!(r#"count(coalesce(fetch("api.checkout.time;region=eu", {from}, {to})))"#);
    assert_eq!(change["after"]["count"].as_f64(), server.value(&count));

    assert_mentions(
        &failure_of(&mut diff(&["--baseline", "soon"])),
        "baseline: \"soon\" is not a duration",
    );
}

#[test]
fn it_says_when_nothing_changed_and_refuses_bad_parameters() {
    let server = Server::start(&[]);
    server.write("api.login:1|ms");
    assert_mentions(&output_of(&mut against(&server, &["diff"])), "nothing changed");
    for (parameters, cause) in
        [("limit=0", "limit"), ("limit=201", "200"), ("from=now%2B1h", "future"), ("to=0", "empty")]
    {
        assert_mentions(&server.get(&format!("/api/v1/diff?{parameters}")).error(400), cause);
    }
    let reply = server.get("/api/v1/diff?basline=1d").json();
    assert_mentions(&reply["warnings"].to_string(), "baseline\\\"");
}
