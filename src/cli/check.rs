//! `sketchd check`: verifies a store.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use bytesize::ByteSize;

use crate::base::short_duration;
use crate::daemon::process::raise_file_limit;
use crate::store::{Store, StoreError};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The data directory, or a backup. The same as --data-dir
    #[arg(value_name = "DIR")]
    directory: Option<PathBuf>,

    /// The data directory
    #[arg(long, env = "SKETCHD_DATA_DIR", value_name = "DIR", default_value = "data")]
    data_dir: PathBuf,

    /// Rewrite the store from all that can be read, and keep the damaged files in DIR/lost. No server may be using it
    #[arg(long)]
    repair: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    raise_file_limit();
    let data_dir = args.directory.unwrap_or(args.data_dir);
    if args.repair {
        Store::open_for_repair(&data_dir)?.repair()?;
    }
    let report = match Store::open_read_only(&data_dir) {
        Err(error @ StoreError::Directory { .. }) => return Err(error.into()),
        opened => opened
            .context("the store does not open; `sketchd check --repair` keeps what can be read")?
            .check()?,
    };

    let mut out = Vec::new();
    writeln!(out, "{} series, {} events", report.series, report.events)?;
    for (&length, &(count, bytes)) in &report.windows {
        writeln!(out, "{count} windows of {} in {}", short_duration(length), ByteSize(bytes))?;
    }
    if report.nameless_windows > 0 {
        let count = report.nameless_windows;
        writeln!(
            out,
            "{count} of them belong to series that were deleted, or whose names are lost"
        )?;
    }
    if let Some(lost) = &report.lost {
        writeln!(
            out,
            "data may be missing: {} shows what earlier repairs could not use",
            lost.display()
        )?;
    }
    if report.damaged == 0 {
        writeln!(out, "ok")?;
    }
    // A reader that has left must not hide the verdict.
    let printed = std::io::stdout().write_all(&out);
    ensure!(
        report.damaged == 0,
        "the store is damaged in {} place(s); `sketchd check --repair` keeps the rest",
        report.damaged
    );
    Ok(printed?)
}
