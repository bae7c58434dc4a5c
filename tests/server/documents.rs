//! The OpenAPI file against the routes.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::support::{Server, output_of, python_tool, repository, request};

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
