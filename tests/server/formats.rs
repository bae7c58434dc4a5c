//! The stores of released formats against this build.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::fixture::assert_holds_six_hosts;
use crate::support::{Server, new_home, output_of, repository, sketchd, wait_until};

const RETENTION: [&str; 2] = ["--retention", "10s:500y,1m:500y,1h:500y"];

/// A fixture was written by the release that brought its format, and must never be made again.
///
/// `1` and `2` hold the values 1 to 2,000 in each kind of sketch. Format 1 has half of them in a table file and half in
/// the log. Format 2 has them packed, and a counter and a gauge with runs of every form of column, and late data.
fn unpack(format: &str) -> Arc<TempDir> {
    let (home, fixture) = (new_home(), format!("tests/server/store-format-{format}.tar.gz"));
    output_of(Command::new("tar").arg("-xzf").arg(repository(&fixture)).current_dir(home.path()));
    home
}

fn check(home: &TempDir) -> String {
    output_of(sketchd().arg("check").current_dir(home.path()))
}

fn files_of(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let listing = output_of(Command::new("find").arg(folder).args(["-type", "f"]));
    let mut files: Vec<_> =
        listing.lines().map(|it| (it.to_owned(), fs::read(it).unwrap())).collect();
    files.sort();
    files
}

#[track_caller]
fn assert_whole(server: &Server) {
    let of = |statistic: &str, pattern: &str, more: &str| {
        server.value(&format!("{statistic}(coalesce(fetch(\"{pattern}\")){more})")).unwrap()
    };
    for kind in ["kll", "req", "ddsketch", "tdigest", "moments", "iq", "exact"] {
        let name = format!("timer.{kind};region=us");
        assert_eq!(
            [of("count", &name, ""), of("sum", &name, ""), of("max", &name, "")],
            [2000.0, 2_001_000.0, 2000.0],
            "{kind}"
        );
        assert!((of("quantile", &name, ", 0.9") - 1800.0).abs() < 40.0, "{kind}");
        let finest = &server.query(&format!("count(fetch(\"{name}\"))"))["series"][0]["points"];
        assert_eq!(
            [&finest[0]["start"], &finest[1]["start"], &finest[2]],
            [&json!(1_767_607_200), &json!(1_767_607_270), &Value::Null]
        );
    }
    assert_eq!(
        [of("count", "sampled", ""), of("quantile", "sampled", ", 0.5"), of("sum", "hits", "")],
        [11.0, 12.3, 7.5]
    );
    assert_eq!(of("unique", "few", ""), 2.0);
    assert!((of("unique", "many", "") - 3000.0).abs() < 75.0);
    assert_eq!(server.get("/api/v1/events").json()["events"][0]["title"], "deploy");
}

#[test]
fn a_store_of_format_1_is_converted_and_keeps_every_byte_of_its_windows() {
    let home = unpack("1");
    let (before, report) = (files_of(home.path()), check(&home));
    assert!(report.starts_with("12 series, 1 events"), "{report}");
    let reader = Server::start_in(home, &["--read-only"]);
    assert_whole(&reader);
    assert!(reader.status()["store"]["periods_to_convert"].as_u64() > Some(0));
    let every_window =
        |server: &Server| server.query("fetch('**', 0, 1767700000)")["series"].take();
    let windows = every_window(&reader);
    let home = reader.stop();
    assert!(files_of(home.path()) == before, "a read-only store was changed");

    // The kill comes at some point of the conversion.
    let home = Server::start_in(home, &RETENTION).kill();
    let server = Server::start_in(home, &RETENTION);
    assert_whole(&server);
    wait_until("the conversion", || server.status()["store"]["periods_to_convert"] == 0);
    assert_whole(&server);
    assert_eq!(every_window(&server), windows);
    server.write("level:+1|g");
    assert_eq!(server.value("last(coalesce('level'))"), Some(43.0));
    let home = server.stop();
    assert!(check(&home).starts_with("12 series, 1 events"));
    let format = fs::read_to_string(home.path().join("data/FORMAT")).unwrap();
    assert_eq!(format, "sketchd store format 2\n");
}

#[test]
fn blocks_and_rice_codes_of_format_2_are_read() {
    let home = unpack("2-blocks");
    assert!(check(&home).starts_with("18 series"));
    let reader = Server::start_in(home, &["--read-only"]);
    assert_holds_six_hosts(&reader);
    assert_holds_six_hosts(&Server::start_in(reader.stop(), &RETENTION));
}

#[test]
fn a_store_of_format_2_opens_whole() {
    let home = unpack("2");
    assert!(check(&home).starts_with("15 series, 1 events"));
    let server = Server::start_in(home, &RETENTION);
    assert_whole(&server);
    let values = |query: &str| -> Vec<f64> {
        let points = server.query(query)["series"][0]["points"].take();
        points.as_array().unwrap().iter().map(|point| point["value"].as_f64().unwrap()).collect()
    };
    // Every seventh window is missing.
    let windows = || (0..500).filter(|window| window % 7 != 3).map(f64::from);
    let late = |window: f64| if window == 100.0 { 1000.0 } else { 0.0 };
    assert_eq!(
        values("sum('run.counter')"),
        Vec::from_iter(windows().map(|it| it * it % 23.0 + late(it)))
    );
    assert_eq!(
        values("last('run.gauge')"),
        Vec::from_iter(windows().map(|it| (5000.0 + it) / 100.0))
    );
    assert_eq!(values("last('run.root')"), Vec::from_iter(windows().map(f64::sqrt)));
    // Rollups: the first minute has 50.00, 50.01, 50.02, 50.04 and 50.05.
    let minute = |statistic: &str| values(&format!("{statistic}(group(1m, 'run.gauge'))"))[0];
    assert_eq!([minute("min"), minute("max"), minute("count")], [50.0, 50.05, 5.0]);
    assert!((minute("stddev") - 0.000344_f64.sqrt()).abs() < 1e-9);
}
