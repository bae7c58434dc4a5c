//! What `scripts/run` builds, with a stand-in for Cargo that only notes its arguments.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use crate::support::{new_home, repository};
use crate::{Outcome, assert_mentions, piping};

const CARGO: &str = r#"#!/bin/sh
mkdir -p "$CARGO_TARGET_DIR/release"
printf '#!/bin/sh\necho "[%s] $*"\n' "$5" >"$CARGO_TARGET_DIR/release/sketchd"
chmod +x "$CARGO_TARGET_DIR/release/sketchd"
"#;

/// Runs a shell command in `home`. The binary that it builds prints its features and its arguments.
fn run_in(home: &Path, command: &str) -> Outcome {
    fs::write(home.join("cargo"), CARGO).unwrap();
    fs::set_permissions(home.join("cargo"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(home.join("shared.toml"), "[store]\nlocation = 's3://metrics'").unwrap();
    let path = format!("{}:{}", home.display(), std::env::var("PATH").unwrap());
    let mut bash = Command::new("bash");
    bash.env_clear()
        .env("PATH", path)
        .env("HOME", home)
        .env("CARGO_TARGET_DIR", home.join("target"));
    bash.env("RUN", repository("scripts/run")).env("EXAMPLE", repository("config/sketchd.toml"));
    let outcome = piping(bash.args(["-c", command]).current_dir(home), "");
    assert!(outcome.succeeded, "{outcome:?}");
    outcome
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs the build's packages: run scripts/test")]
fn shared_storage_is_built_for_every_way_to_name_a_bucket() {
    for (command, features) in [
        (r#""$RUN""#, "[]"),
        (r#""$RUN" --config "$EXAMPLE""#, "[]"),
        (r#""$RUN" --config missing.toml"#, "[]"),
        (r#""$RUN" --store s3://metrics"#, "[s3]"),
        (r#""$RUN" exporter --store=s3://metrics"#, "[s3]"),
        (r#""$RUN" --config shared.toml"#, "[s3]"),
        (r#""$RUN" --config=shared.toml"#, "[s3]"),
        (r#""$RUN" --config <(cat shared.toml)"#, "[s3]"),
        (r#"SKETCHD_CONFIG=shared.toml "$RUN""#, "[s3]"),
        (r#"SKETCHD_STORE=s3://metrics "$RUN""#, "[s3]"),
    ] {
        let outcome = run_in(new_home().path(), command);
        assert!(outcome.stdout.starts_with(features), "{command}: {outcome:?}");
        assert!(outcome.stderr.starts_with("The first build should take about"), "{outcome:?}");
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs the build's packages: run scripts/test")]
fn once_built_it_stays() {
    let home = new_home();
    let run = |arguments: &str| run_in(home.path(), &format!(r#""$RUN" {arguments}"#));
    assert_eq!(run("--udp off").stdout, "[] serve --udp off\n");
    assert_mentions(&run("--store s3://metrics").stderr, "Adding shared storage");
    let later = run("status");
    assert_eq!(later.stdout, "[s3] status\n");
    assert!(!later.stderr.contains("should take"), "{later:?}");
}
