//! Deliveries made by hand from `docs/formats/batch.md`, and the spool of the first release.

use std::process::Command;

use serde_json::json;

use crate::support::{Reply, Server, new_home, now, output_of, repository};
use crate::{agent_in, drain};

const RETENTION: [&str; 2] = ["--retention", "10s:500y"];

/// An LZ4 block that is one run of literals, after its size.
fn body(archive: &[u8]) -> Vec<u8> {
    let more = archive.len() - 15;
    let length = [vec![0xf0], vec![255; more / 255], vec![(more % 255) as u8]].concat();
    [&(archive.len() as u32).to_le_bytes()[..], &length, archive].concat()
}

fn deliver(server: &Server, query: &str, body: &[u8]) -> Reply {
    let rest = format!("sent_ms={}&waited_ms=120000&waiting=12", (now() - 300) * 1000);
    server.post(&format!("/api/v1/batch?{query}&{rest}"), "application/octet-stream", body)
}

#[test]
fn a_batch_counts_once_and_the_status_shows_lag_and_skew() {
    let server = Server::start(&RETENTION);
    let body = body(&std::fs::read(repository("tests/commands/format-1.sketchd")).unwrap());
    let post = |id: &str| deliver(&server, &format!("format=1&agent=db-7&id={id}"), &body);
    let first = post("abc-5").json();
    assert_eq!([&first["duplicate"], &first["rejected"]], [&json!(false), &json!(0)]);
    let counts = || server.query("count(coalesce(fetch(\"**\")))");
    let once = counts();
    assert_eq!([&post("abc-5").json()["duplicate"], &post("abc-4").json()["duplicate"]], [true; 2]);
    assert_eq!(counts(), once);

    // Of copies that race, one is stored. The others are told so, or to ask again.
    let stored = std::thread::scope(|scope| {
        let copies = [(); 16].map(|()| scope.spawn(|| post("abc-6")));
        let replies = copies.map(|copy| copy.join().unwrap());
        replies.iter().filter(|it| it.status != 504 && it.json()["duplicate"] == false).count()
    });
    assert_eq!((stored, &server.status()["agents"]["batches"]), (1, &json!(2)));

    let agent = server.status()["agents"]["list"][0].take();
    assert_eq!([&agent["name"], &agent["waiting"]], [&json!("db-7"), &json!(12)]);
    assert!((120.0..180.0).contains(&agent["lag_seconds"].as_f64().unwrap()), "{agent}");
    assert!((-360.0..=-300.0).contains(&agent["skew_seconds"].as_f64().unwrap()), "{agent}");
}

#[test]
fn refusals_say_that_nothing_was_written() {
    let (server, forwarder) = (Server::start(&[]), Server::start(&["--store", "off"]));
    let sound = "format=1&agent=a&id=1-1";
    for (server, query, body, status, words) in [
        (&server, "format=2&later=field", &[][..], 501, "reads format 1"),
        (&server, "format=1&agent=%3Cb%3E", &[], 400, "a name is"),
        (&server, "format=1&agent=a&id=1-0", &[], 400, "a number from 1"),
        (&server, sound, b"\x20\0\0\0junk", 400, "not an LZ4 block"),
        (&server, sound, b"\xff\xff\xff\xffbomb", 413, "over the limit"),
        (&server, sound, &body(&[7; 40]), 400, "not a sketchd archive"),
        (&forwarder, "format=1&agent=a", &[], 409, "need a server with a store"),
    ] {
        let reply = deliver(server, query, body);
        assert!(reply.error(status).contains(words), "{}", reply.text);
        assert!(reply.headers.contains_key("sketchd-not-written"));
    }
}

/// The fixture was written by the first release and must never be made again.
#[test]
fn a_spool_of_format_1_is_delivered_whole() {
    let (server, home) = (Server::start(&RETENTION), new_home());
    let fixture = repository("tests/fleet/spool-format-1.tar.gz");
    output_of(Command::new("tar").arg("-xzf").arg(fixture).current_dir(home.path()));
    let agent = agent_in(home, &[server.url("")], &[]);
    agent.write("level:+1|g");
    drain(&agent);
    assert_eq!(server.total("hits"), 7.0);
    assert_eq!(server.value("quantile(coalesce(fetch(\"t;region=us\")), 0.5)"), Some(12.3));
    assert_eq!(server.value("last(coalesce(fetch(\"level\")))"), Some(43.0));
}
