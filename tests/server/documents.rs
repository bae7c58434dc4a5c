//! The OpenAPI file against the routes, and the stores of released formats against this build.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Server, output_of, python_tool, repository, request, sketchd};

/// The native paths that the source under `directory` gives to the router.
fn routed_paths(directory: &Path, paths: &mut BTreeSet<String>) {
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            routed_paths(&path, paths);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = fs::read_to_string(path).unwrap();
            let routes = source.split(".route(").skip(1).filter_map(|call| call.split('"').nth(1));
            paths.extend(routes.filter(|route| route.starts_with("/api/")).map(str::to_owned));
        }
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Python: run scripts/test")]
fn the_openapi_file_describes_every_route() {
    let server = Server::start(&["--allow-delete", "--backup-dir", "backups"]);
    server.write("api.login:12.3|ms|#region:us\n_e{2,1}:v2|x|#deploy");
    let files = ["tests/server/check_openapi.py", "docs/openapi.yaml"].map(repository);
    let checked = output_of(python_tool("python").args(files).arg(server.url("")));

    let mut routed = BTreeSet::from(["/healthz", "/metrics"].map(str::to_owned));
    routed_paths(&repository("src/http"), &mut routed);
    for (path, methods) in checked.lines().map(|line| line.split_once(' ').unwrap()) {
        assert!(routed.remove(path), "{path}");
        let refusal = request("PATCH", &server.url(path), &[], b"").unwrap();
        let allowed: BTreeSet<_> = refusal.headers["allow"]
            .to_str()
            .unwrap()
            .split(',')
            .filter(|method| *method != "HEAD")
            .collect();
        assert_eq!(allowed, methods.split(',').collect(), "{path}");
    }
    assert_eq!(routed, BTreeSet::new());
}

/// The fixture was written by the first release and must never be made again. It holds the values
/// 1 to 2,000 in each kind of sketch, half of them in a table file and half in the log.
#[test]
fn a_store_of_format_1_opens_whole() {
    let home = Arc::new(TempDir::new().unwrap());
    output_of(
        Command::new("tar")
            .arg("-xzf")
            .arg(repository("tests/server/store-format-1.tar.gz"))
            .current_dir(home.path()),
    );
    assert!(
        output_of(sketchd().arg("check").current_dir(home.path()))
            .starts_with("12 series, 1 events")
    );

    let server = Server::start_in(home, &["--retention", "10s:500y,1m:500y,1h:500y"]);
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
    server.write("level:+1|g");
    assert_eq!(of("last", "level", ""), 43.0);
    assert_eq!(server.get("/api/v1/events").json()["events"][0]["title"], "deploy");
}
