//! The systemd unit, and what it relies on in the binary.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::{Server, failure_of, new_home, repository};

fn read(path: &str) -> String {
    fs::read_to_string(repository(path)).unwrap()
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs systemd: run scripts/test")]
fn systemd_has_no_complaint_about_the_unit() {
    let (home, unit) = (new_home(), read("config/sketchd.service"));
    let unit = unit.replace("/usr/bin/sketchd", env!("CARGO_BIN_EXE_sketchd"));
    fs::write(home.path().join("sketchd.service"), unit).unwrap();
    let mut verify = Command::new("systemd-analyze");
    verify.args(["verify", "--man=no", "./sketchd.service"]).current_dir(home.path());
    let output = verify.output().expect("systemd-analyze is missing: scripts/test installs it");
    // A setting that it ignores is only a warning.
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !complaints.contains("sketchd.service"), "{complaints}");
}

#[test]
fn the_package_allows_the_default_receive_buffer() {
    let value = |path, key: &str| {
        read(path).lines().find_map(|line| Some(line.strip_prefix(key)?.to_owned())).unwrap()
    };
    let wanted = value("config/sketchd.toml", "#receive_buffer = ");
    let wanted: bytesize::ByteSize = wanted.trim_matches('"').parse().unwrap();
    assert_eq!(value("config/debian/sysctl.conf", "net.core.rmem_max = "), wanted.0.to_string());
}

#[test]
fn sockets_in_the_runtime_directory_are_open_to_all_users_unless_a_mode_is_set() {
    for (setting, expected) in [("", 0o666), ("unix_mode = 0o660", 0o660)] {
        let home = new_home();
        let (run, other) = (home.path().join("run"), home.path().join("other.sock"));
        fs::create_dir(&run).unwrap();
        let sockets = "unix_datagram = ['run/d.sock', 'other.sock']\nunix_stream = 'run/s.sock'";
        fs::write(home.path().join("c.toml"), format!("[listen]\n{sockets}\n{setting}")).unwrap();
        let mut command = Server::command(home.path(), &["--config", "c.toml"]);
        let _server = Server::launch(command.env("RUNTIME_DIRECTORY", &run), home.clone());

        let mode = |path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        assert_eq!([mode(run.join("d.sock")), mode(run.join("s.sock"))], [expected; 2]);
        // The directory shows what the umask leaves.
        assert_eq!(mode(other), if setting.is_empty() { mode(run) } else { expected });
    }
}

/// The unit passes a line break in place of a file that is missing.
#[test]
fn a_blank_credential_stops_the_start() {
    let home = new_home();
    fs::write(home.path().join("blank"), "\n").unwrap();
    for (role, args, words) in [
        ("serve", &["--read-token-file", "blank"][..], "is empty"),
        ("serve", &["--write-token-file", "blank"], "is empty"),
        ("serve", &["--tls-cert", "blank", "--tls-key", "blank"], "cannot read the TLS"),
        ("agent", &["--server", "127.0.0.1:1", "--token-file", "blank"], "is empty"),
    ] {
        assert!(
            failure_of(&mut Server::daemon(role, home.path(), args)).contains(words),
            "{args:?}"
        );
    }
}
