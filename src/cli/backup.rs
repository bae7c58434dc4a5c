//! `sketchd backup`: has a running server copy its store.

use std::io::Write;

use serde::Deserialize;

use super::client::{ServerArgs, inert};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "The server must run with --backup-dir DIR. The copy is a new folder there, on the \
server's machine, and its path is printed. To restore it, serve it: sketchd serve --data-dir PATH"
)]
pub struct Args {
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Deserialize)]
struct Backup {
    path: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Backup { path } = args.server.connect()?.post("/api/v1/backup", &[])?;
    Ok(writeln!(std::io::stdout(), "{}", inert(&path))?)
}
