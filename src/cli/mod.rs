//! The commands.

mod backup;
mod check;
mod client;
mod compare;
mod diff;
mod export;
mod exporter;
mod import;
mod load;
mod quantile;
mod query;
mod status;
mod text_file;

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser};
#[cfg(any(test, fuzzing))]
pub use import::fuzz_csv;
pub use load::push_mixed_line;

use crate::daemon;
use crate::daemon::config::{AgentFlags, Flags};

/// The libraries behind shared storage report every retry, which sketchd sums up in a line.
const QUIET_LIBRARIES: &str = "slatedb=error,object_store=error";

/// A statsd-compatible metrics daemon whose percentiles can be merged and asked for later
#[derive(Parser)]
#[command(name = "sketchd", version, max_term_width = 100)]
enum Command {
    /// Receive statsd metrics, store them and answer queries
    Serve(Box<Flags>),
    /// Receive statsd metrics on one host, and ship their summaries to a server
    #[command(mut_args = hide_from_agents)]
    Agent {
        #[command(flatten)]
        servers: AgentFlags,
        #[command(flatten)]
        flags: Box<Flags>,
    },
    /// Receive statsd metrics for Prometheus to scrape, with statsd_exporter's flags and defaults
    Exporter(Box<exporter::Args>),
    /// Show a server's health, rates, losses, disk use and latest bad lines
    Status(status::Args),
    /// Ask a server a question, or open a prompt
    Query(query::Args),
    /// Say what changed between two ranges, and which name or tag explains it
    Diff(diff::Args),
    /// Print percentiles of the numbers in a file or a pipe
    Quantile(quantile::Args),
    /// Run every algorithm on your numbers, and recommend one
    Compare(compare::Args),
    /// Send a load test's results, a log, CSV, statsd lines or an export to a server
    Import(import::Args),
    /// Write a server's data to a file, without loss
    Export(export::Args),
    /// Have a running server copy its store
    Backup(backup::Args),
    /// Verify every record of a store, and repair it if asked
    Check(check::Args),
    /// Generate load, or a day of demo data
    Load(load::Args),
    /// Print a shell's completion script
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    Man {
        /// The folder that they go to. It is created if need be
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

/// An agent takes every flag of `serve`, but its help leaves out those that need a store.
fn hide_from_agents(flag: clap::Arg) -> clap::Arg {
    let needs_store = ["store", "read_only", "s3_endpoint", "allow_delete", "backup_dir"];
    let is_hidden = needs_store.contains(&flag.get_id().as_str());
    flag.hide(is_hidden)
}

/// Runs the command in the process's arguments, as the `sketchd` binary does.
pub fn run() -> ExitCode {
    crate::base::avoid_huge_pages();
    let command = Command::parse();
    let level = if let Command::Exporter(args) = &command { args.log_level() } else { None };
    let filter = format!("{},{QUIET_LIBRARIES}", level.unwrap_or("info"));
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("SKETCHD_LOG", filter))
        .format_target(false)
        .init();
    let result = match command {
        Command::Serve(flags) => daemon::run(&flags, None),
        Command::Agent { flags, servers } => daemon::run(&flags, Some(&servers)),
        Command::Exporter(args) => exporter::run(*args),
        Command::Status(args) => status::run(&args),
        Command::Query(args) => query::run(args),
        Command::Diff(args) => diff::run(&args),
        Command::Quantile(args) => quantile::run(args),
        Command::Compare(args) => compare::run(args),
        Command::Import(args) => import::run(args),
        Command::Export(args) => export::run(args),
        Command::Backup(args) => backup::run(args),
        Command::Check(args) => check::run(args),
        Command::Load(args) => load::run(args),
        Command::Completions { shell } => print_completions(shell),
        Command::Man { directory } => write_man_pages(&directory),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads the output, such as `head`, has seen enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "sketchd: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "sketchd", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn write_man_pages(directory: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Command::command(), directory))
        .with_context(|| format!("cannot write to {}", directory.display()))
}
