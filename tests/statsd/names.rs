//! Where statsd's names are shown, series that were stored as sent look as statsd would have made them.

use serde_json::json;

use crate::support::{Server, with_query};
use crate::{Graphite, admin};

const LINES: &str = "hits:1|c|#city:東京\nhits:2|c|#city:大阪\nGET /x:4|c|#addr:10.0.0.1:443,p:/a;b\n\
    t:1|ms|#city:東京\nt:5|ms|#city:大阪\nt:3|ms|#city\nu:a|s|#city:東京\nu:a|s|#city:大阪\nu:b|s|#city:大阪\n\
    level:5|g|#city:東京\nlevel:+1|g|#city:大阪\nlevel:+1|g|#city:東京\n\
    last:1|g|#city:東京\nlast:2|g|#city:東京\nlast:3|g|#city:大阪\na\tb:1|c";

#[test]
fn graphite_receives_what_it_does_when_names_are_sanitised_on_arrival() {
    let flush_with = |flag: &str, lines: &str| {
        let graphite = Graphite::start();
        let address = graphite.address.to_string();
        let server = Server::start(&["--graphite", &address, "--flush-interval", "1h", flag]);
        server.send(lines);
        server.wait_for_lines(lines.lines().count() as u64);
        server.stop();
        let mut flush = graphite.flushes_from("hits", 1).remove(0);
        flush.retain(|path, _| !path.contains("statsd."));
        flush
    };
    let as_sent = flush_with("--sanitize-names=false", &format!("{LINES}\n東京:1|c"));
    assert_eq!(as_sent, flush_with("--sanitize-names=true", LINES));
    for (path, value) in [
        ("stats_counts.hits;city", "3"),
        ("stats_counts.GET_-x;addr=10.0.0.1443;p=-a_b", "4"),
        ("stats_counts.a_b", "1"),
        ("stats.timers.t.median;city", "3"),
        ("stats.sets.u.count;city", "2"),
        ("stats.gauges.level;city", "7"),
        ("stats.gauges.last;city", "3"),
    ] {
        assert_eq!(as_sent[path], value, "{path}");
    }
}

#[test]
fn the_admin_port_shows_and_deletes_by_statsds_names() {
    let server = Server::start(&["--flush-interval", "1h", "--retention", "1h:1d"]);
    server.send(LINES);
    server.wait_for_lines(16);
    let ask = |command| admin(server.address("admin"), command);
    assert!(ask("counters").contains("'hits;city': 3"), "{}", ask("counters"));
    assert!(ask("gauges").contains("'level;city': 7"), "{}", ask("gauges"));
    assert!(ask("delgauges level;city").starts_with("deleted: level;city\n"));
    assert!(ask("delcounters hits;city").starts_with("deleted: hits;city\n"));
    assert!(!ask("gauges").contains("level") && !ask("counters").contains("hits"));
}

#[test]
fn the_graphite_api_merges_series_that_share_a_path() {
    let (server, time) = (Server::start(&[]), crate::support::now() / 10 * 10 - 60);
    server.write(&LINES.lines().map(|line| format!("{line}|T{time}\n")).collect::<String>());
    let (from, until) = (time.to_string(), (time + 10).to_string());
    for (target, name, value) in [
        ("stats_counts.hits;city", "stats_counts.hits;city", 3),
        ("seriesByTag('name=stats.timers.t.median', 'city=')", "stats.timers.t.median;city", 3),
        (
            "seriesByTag('addr=10.0.0.1443', 'name=~stats_c')",
            "stats_counts.GET_-x;addr=10.0.0.1443;p=-a_b",
            4,
        ),
        ("stats_counts.a_*", "stats_counts.a_b", 1),
    ] {
        let request = [("target", target), ("from", &from), ("until", &until), ("format", "json")];
        let answer = server.get(&with_query("/graphite/render", &request)).json();
        assert_eq!(answer.as_array().unwrap().len(), 1, "{answer}");
        assert_eq!(answer[0]["target"], json!(name));
        assert_eq!(answer[0]["datapoints"][0][0].as_f64(), Some(value.into()), "{answer}");
    }
}
