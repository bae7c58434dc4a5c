//! Archives, out of one store and into another.

use std::fs;
use std::path::Path;

use crate::support::{Server, failure_of, now, output_of, repository};
use crate::{against, assert_mentions, piping, total};

/// Enough for an archive of several chunks.
fn filled() -> Server {
    let (server, now) = (Server::start(&[]), now());
    let timers = (0..3000).map(|n| {
        format!("t:{}.25|ms|@0.5|#dc:{}|T{}\n", n * 37 % 1009, n % 2, now - n % 3 * 200_000)
    });
    let sets = (0..300).map(|n| format!("s.{n}{}:a|s\n", "x".repeat(4000)));
    server.write(&(timers.chain(sets).collect::<String>() + "c:5|c\ng:7|g\n_e{6,0}:deploy|"));
    server
}

/// The name, size and time of change of everything under `folder`.
fn listing(folder: &Path) -> Vec<String> {
    let describe = |entry: fs::DirEntry| match entry.metadata().unwrap() {
        found if found.is_dir() => listing(&entry.path()),
        found => {
            vec![format!("{:?} {} {:?}", entry.path(), found.len(), found.modified().unwrap())]
        }
    };
    let mut files: Vec<_> =
        fs::read_dir(folder).unwrap().map(Result::unwrap).flat_map(describe).collect();
    files.sort();
    files
}

#[test]
fn a_copy_through_a_pipe_answers_as_the_original() {
    let (source, copy) = (filled(), Server::start(&[]));
    let export = against(&source, &["export"]).output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&export.stderr),
        "exported 308 windows of 304 series, and 1 events\n"
    );
    let outcome = piping(&mut against(&copy, &["import"]), export.stdout);
    assert_eq!(outcome.stdout, "windows and events: 309 accepted, 0 rejected\n");
    assert_eq!(copy.query(r#"fetch("**")"#), source.query(r#"fetch("**")"#));
    copy.write("g:+1|g");
    assert_eq!(total(&copy, "last", "g"), Some(8.0));
}

#[test]
fn a_stopped_store_exports_the_same_and_is_not_touched() {
    let server = filled();
    let part = ["export", "--series", "t;dc=1", "--from", "-3d", "--to", "-1h"];
    let online = against(&server, &part).output().unwrap();
    assert_mentions(
        &String::from_utf8_lossy(&online.stderr),
        "1 windows of 1 series, and 0 events",
    );
    let [mut offline, mut nowhere] = ["data", "nowhere"]
        .map(|folder| against(&server, &[&part[..], &["--data-dir", folder, "out"]].concat()));
    let home = server.stop();
    let before = listing(&home.path().join("data"));
    output_of(&mut offline);
    assert_eq!(listing(&home.path().join("data")), before);

    let before = listing(home.path());
    assert_mentions(&failure_of(&mut nowhere), "not a sketchd store");
    assert!(listing(home.path()) == before && !home.path().join("nowhere").exists());
    assert_eq!(fs::read(home.path().join("out")).unwrap(), online.stdout);
}

#[test]
fn nothing_of_a_damaged_archive_is_imported() {
    let (archive, server) =
        (against(&filled(), &["export"]).output().unwrap().stdout, Server::start(&[]));
    let mut flipped = archive.clone();
    flipped[archive.len() - 100] ^= 1;
    for (damaged, message) in [(&archive[..archive.len() - 1], "cut short"), (&flipped, "checksum")]
    {
        fs::write(server.home.path().join("in"), damaged).unwrap();
        assert_mentions(&failure_of(&mut against(&server, &["import", "in"])), message);
        assert_mentions(
            &server.post("/api/v1/import", "application/octet-stream", damaged).error(400),
            message,
        );
    }
    assert_eq!(server.query(r#"search("**")"#)["names"], serde_json::json!([]));
}

#[test]
fn a_bad_selection_is_refused() {
    let server = Server::start(&[]);
    for (parameters, message) in [
        ("serie=a", "serie"),
        ("from=soon", "not a time"),
        ("series=%7B", "series"),
        ("from=9&to=1", "after"),
    ] {
        assert_mentions(&server.get(&format!("/api/v1/export?{parameters}")).error(400), message);
    }
}

/// The file was written by the first release, and must never be regenerated.
#[test]
fn format_1_stays_readable() {
    let server = Server::start(&["--retention", "10s:500y"]);
    let report =
        output_of(against(&server, &["import"]).arg(repository("tests/commands/format-1.sketchd")));
    assert_eq!(report, "windows and events: 7 accepted, 0 rejected\n");
    for (statistic, pattern, value) in [
        ("count", "busy;dc=eu", 3000.0),
        ("sum", "busy", 4_501_500.0),
        ("count", "sampled", 11.0),
        ("max", "sampled", 12.3),
        ("sum", "hits", 7.0),
        ("last", "depth", 4.0),
        ("unique", "users", 2.0),
    ] {
        assert_eq!(total(&server, statistic, pattern), Some(value), "{statistic} of {pattern}");
    }
}

#[test]
fn a_failed_export_through_a_link_keeps_the_earlier_archive() {
    let server = Server::start(&[]);
    let [archive, link] = ["archive", "latest"].map(|name| server.home.path().join(name));
    fs::write(&archive, "earlier").unwrap();
    std::os::unix::fs::symlink("archive", &link).unwrap();
    failure_of(&mut against(&server, &["export", "--series", "{", "latest"]));
    assert_eq!(fs::read(&archive).unwrap(), b"earlier");
    output_of(&mut against(&server, &["export", "latest"]));
    assert!(link.is_symlink() && fs::read(&archive).unwrap() != b"earlier");
}
