//! Importing text.

use std::io::Read;

use flate2::Compression;
use flate2::read::GzEncoder;

use crate::support::{Server, failure_of, now, output_of};
use crate::{against, assert_mentions, piping, total};

#[test]
fn rejected_lines_keep_their_numbers_across_requests() {
    let server = Server::start(&[]);
    let lines =
        format!("\r\nbad\r\n{}late:1|c|T5\n", "some.long.series.name:2|ms\n".repeat(60_000));
    let outcome = piping(&mut against(&server, &["import"]), lines);
    assert_eq!(
        (outcome.succeeded, &*outcome.stdout),
        (false, "lines: 60000 accepted, 2 rejected\n")
    );
    assert_mentions(&outcome.stderr, "line 2: no value");
    assert_mentions(&outcome.stderr, "line 60003: the timestamp is older");
    assert_eq!(total(&server, "sum", "some.**"), Some(120_000.0));
}

#[test]
fn statsd_lines_may_have_stray_spaces_and_any_ending() {
    let outcome =
        piping(&mut against(&Server::start(&[]), &["import"]), " a:1|c|@0.5 \ra:2|c|@0.5\t\r");
    assert_eq!(outcome.stdout, "lines: 2 accepted, 0 rejected\n");
}

#[test]
fn a_spreadsheets_utf16_imports_with_every_type() {
    let (server, time) = (Server::start(&[]), (now() - 600) * 1000);
    let text = format!(
        "\u{feff}Report\r\nVALUE;Type;Series;Time\r\n-12,5;;\"t;dc=eu\";{time}\r\n1.234;Counter;c;{time}\r\n\
         7;gauge;g;{time}\r\n-3;gauge;g;{time}\r\nann;set;s;{time}\r\n5;;a:1|c;{time}\r\n"
    );
    let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let outcome = piping(&mut against(&server, &["import"]), bytes);
    assert!(outcome.succeeded, "{outcome:?}");
    assert_mentions(&outcome.stderr, r#""a:1|c" becomes "a_1_c""#);
    for (statistic, pattern, value) in [
        ("min", "t;dc=eu", -12.5),
        ("sum", "c", 1234.0),
        ("last", "g", -3.0),
        ("unique", "s", 1.0),
        ("max", "a*", 5.0),
    ] {
        assert_eq!(total(&server, statistic, pattern), Some(value), "{pattern}");
    }
    let start = server.query(r#"sum(fetch("c"))"#)["series"][0]["points"][0]["start"].as_i64();
    assert_eq!(start, Some(time / 10_000 * 10));
}

#[test]
fn a_doubt_at_the_end_of_a_long_file_stops_it_before_anything_is_sent() {
    let server = Server::start(&[]);
    let rows = format!("{},{},1\n", now(), "long".repeat(100)).repeat(4000);
    std::fs::write(server.home.path().join("in.csv"), rows + "2026-01-05 10:00,a,1").unwrap();
    assert_mentions(&failure_of(&mut against(&server, &["import", "in.csv"])), "line 4001");
    assert_eq!(server.status()["ingest"]["lines_received"], 0);
}

#[test]
fn other_files_are_named_and_not_sent() {
    let server = Server::start(&[]);
    for (input, message) in [
        (&b"\x1f\x8b\x08"[..], "zcat"),
        (b"\n", "it is empty"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"{\"a\":1}", "no statsd line"),
    ] {
        let outcome = piping(&mut against(&server, &["import"]), input);
        assert!(!outcome.succeeded);
        assert_mentions(&outcome.stderr, message);
    }
}

#[test]
fn a_store_keeps_its_own_retention() {
    let server = Server::start(&["--retention", "1m:10y"]);
    let (mut import, old) =
        (against(&server, &["import", "in.csv", "--data-dir", "data"]), now() - 5 * 365 * 86_400);
    server.write(&format!("c:1|c|T{old}"));
    std::fs::write(server.home.path().join("in.csv"), format!("{old},c,2,counter")).unwrap();
    assert_mentions(&failure_of(&mut import), "locked");
    let home = server.stop();
    assert_eq!(output_of(&mut import), "rows: 1 accepted, 0 rejected\n");
    assert_eq!(total(&Server::start_in(home, &["--retention", "1m:10y"]), "sum", "c"), Some(3.0));
}

fn gzipped(text: &str) -> Vec<u8> {
    let mut packed = Vec::new();
    GzEncoder::new(text.as_bytes(), Compression::none()).read_to_end(&mut packed).unwrap();
    packed
}

#[test]
fn gzip_is_read_from_files_and_pipes_unless_it_is_cut_short() {
    let server = Server::start(&[]);
    // Longer than the start that is looked at first, and joined as by `cat`.
    let packed = gzipped(&format!("{},{},2\n", now(), "t".repeat(400)).repeat(1500)).repeat(2);
    let write = |bytes: &[u8]| std::fs::write(server.home.path().join("in.gz"), bytes).unwrap();
    write(&packed[..packed.len() - 9]);
    assert_mentions(&failure_of(&mut against(&server, &["import", "in.gz"])), "cut short");
    assert_eq!(server.status()["ingest"]["lines_received"], 0);

    write(&packed);
    let from_file = output_of(&mut against(&server, &["import", "in.gz"]));
    let from_pipe = piping(&mut against(&server, &["import"]), &packed).stdout;
    assert_eq!([from_file, from_pipe], ["rows: 3000 accepted, 0 rejected\n"; 2]);
    assert_eq!(total(&server, "sum", "t*"), Some(12_000.0));
    assert_mentions(&piping(&mut against(&server, &["quantile"]), &packed).stdout, "count   3000");
    let lines = piping(&mut against(&server, &["import"]), gzipped("a:1|c"));
    assert_eq!(lines.stdout, "lines: 1 accepted, 0 rejected\n");
}

#[test]
fn a_refusal_lists_the_columns_and_its_command_works() {
    let (server, time) = (Server::start(&[]), (now() - 60) * 1_000_000_000);
    let text = format!("{time},200,8000000,0,GET\n{time},503,25000000,1,GET\n");
    std::fs::write(server.home.path().join("in.csv"), text).unwrap();
    let refusal = failure_of(&mut against(&server, &["import", "in.csv"]));
    assert_mentions(&refusal, "3  \"8000000\"");
    let command = refusal.lines().find_map(|line| line.strip_prefix("  sketchd ")).unwrap();
    output_of(&mut against(&server, &command.split(' ').collect::<Vec<_>>()));
    assert_eq!(total(&server, "sum", "latency"), Some(33.0));
}

#[test]
fn a_load_tests_results_end_in_a_link_to_their_chart() {
    let (server, time) = (Server::start(&["--retention", "1s:10y"]), (now() - 86_400) * 1000);
    let text = format!(
        "timeStamp,elapsed,label,success\n{time},80,Sign in,true\n{},900,Pay,true\n{time},,Pay,false\n",
        time + 5000
    );
    let outcome = piping(&mut against(&server, &["import"]), text);
    assert_mentions(&outcome.stderr, "skipped 1 missing value");
    assert_eq!(total(&server, "max", "elapsed;label=Sign in"), Some(80.0));

    let link = format!("chart: {}?", server.url("/"));
    let parameters = outcome.stderr.lines().find_map(|line| line.strip_prefix(&link)).unwrap();
    let answer = server.get(&format!("/api/v1/query?{parameters}")).json();
    let points = answer["series"][0]["points"].as_array().unwrap();
    assert_eq!(
        points.iter().map(|it| it["value"].as_f64()).collect::<Vec<_>>(),
        [Some(80.0), Some(900.0)]
    );
}
