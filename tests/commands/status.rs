//! `sketchd status`.

use serde_json::Value;

use crate::support::{Server, failure_of, output_of};
use crate::{against, assert_mentions};

#[test]
fn it_shows_bad_lines_and_fails_only_if_the_server_is_unwell_or_away() {
    let server = Server::start(&[]);
    server.send("a:1|c\nb:slow|ms");
    server.wait_for_lines(2);
    let mut status = against(&server, &["status", "--interval", "0s"]);
    let screen = output_of(&mut status);
    for part in [": healthy, up ", "1 open", " free", "\"b:slow|ms\": the value is not a number"] {
        assert_mentions(&screen, part);
    }
    let json: Value = serde_json::from_str(&output_of(status.arg("--json"))).unwrap();
    assert_eq!(json["ingest"]["lines_rejected"], 1);
    assert_eq!(json["per_second"]["ingest.lines_accepted"], 0.0);
    let _home = server.stop();
    assert_mentions(&failure_of(&mut status), "is `sketchd serve` running?");

    let full = Server::with_config("store.min_free = '1000 PB'", &[]);
    let message = failure_of(&mut against(&full, &["status", "--interval", "0s"]));
    assert_mentions(&message, "not healthy");
    assert_mentions(&message, "min_free");
    let (_, unread) = std::io::pipe().unwrap();
    let unheard = against(&full, &["status", "--interval", "0s"]).stdout(unread).output().unwrap();
    assert_eq!(unheard.status.code(), Some(1));
}
