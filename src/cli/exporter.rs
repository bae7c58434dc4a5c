//! `sketchd exporter`: a server in statsd_exporter's place.

use std::io::{self, Write};

use crate::daemon;
use crate::daemon::config::{ExporterFlags, Flags};
use crate::format::table::text::counted;

#[derive(clap::Args)]
#[command(version, mut_args = fit_flag_of_serve)]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
    #[command(flatten)]
    exporter: ExporterFlags,
}

/// Every flag of `serve` works too. Those that statsd_exporter has in another spelling are hidden, and do not read
/// their variables, which a container image may set for `serve`.
fn fit_flag_of_serve(flag: clap::Arg) -> clap::Arg {
    match flag.get_id().as_str() {
        "udp" | "tcp" | "unix_datagram" | "exporter" | "mapping" => flag.env(None).hide(true),
        "statsd_config" | "admin" | "store" | "read_only" => flag.hide(true),
        "data_dir" => {
            flag.env(None).help("Also stores the metrics here, and answers queries on --http")
        }
        "http" => {
            flag.help("The API and the page [default: off, or 127.0.0.1:8127 with --data-dir]")
        }
        _ => flag,
    }
}

impl Args {
    pub fn log_level(&self) -> Option<&str> {
        self.exporter.log_level.as_deref()
    }
}

pub fn run(Args { mut flags, exporter }: Args) -> anyhow::Result<()> {
    exporter.log_ignored();
    let only_checks = exporter.check_config;
    flags.as_exporter = Some(exporter);
    if only_checks {
        let rules = daemon::check(&flags)?;
        return Ok(writeln!(
            io::stdout(),
            "the configuration is valid: {}",
            counted(rules as u64, "rule")
        )?);
    }
    daemon::run(&flags, None)
}
