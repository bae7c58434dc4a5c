//! `sketchd load`: demo data, load of three kinds, and a receiver to compare servers with.

mod demo;
mod drain;
mod mixed;
mod pace;
mod queries;
mod sketches;
mod udp;

use std::f64::consts::TAU;
use std::io::{self, Write};

use rand::RngExt;
use serde_json::Value;

use super::client::ServerArgs;
pub use mixed::push_mixed_line;

/// A named generator, so that a seed means the same on every platform.
type Random = rand::rngs::Xoshiro256PlusPlus;

/// The log-normal distribution of the values in generated load, in milliseconds.
const MEDIAN: f64 = 20.0;
const SIGMA: f64 = 1.0;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    kind: Kind,
}

#[derive(Debug, clap::Subcommand)]
enum Kind {
    /// Fill a server with a day of a made-up shop's history
    Demo(demo::Args),
    /// Send statsd lines over UDP
    Udp(udp::Args),
    /// Receive datagrams and discard them, to see what receiving alone costs
    Drain(drain::Args),
    /// Insert ready-made sketches over HTTP
    Sketches(sketches::Args),
    /// Send queries, and time the answers
    Queries(queries::Args),
}

/// The arguments of every kind of load that goes over HTTP.
#[derive(Debug, clap::Args)]
struct HttpArgs {
    /// Requests in flight at most
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256))]
    connections: u16,

    #[command(flatten)]
    pace: pace::PaceArgs,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.kind {
        Kind::Demo(args) => demo::run(&args),
        Kind::Udp(args) => udp::run(&args),
        Kind::Drain(args) => drain::run(&args),
        Kind::Sketches(args) => sketches::run(&args),
        Kind::Queries(args) => queries::run(&args),
    }
}

/// A log-normal value with three decimals, by the Box-Muller transform.
fn log_normal(random: &mut Random, median: f64, sigma: f64) -> f64 {
    let radius = (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt();
    let normal = radius * (TAU * random.random::<f64>()).cos();
    thousandths(median * (sigma * normal).exp())
}

fn thousandths(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

/// Prints a flat object as JSON, or as a line for each statistic.
fn print_report(report: &Value, as_json: bool) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    if as_json {
        return Ok(writeln!(out, "{report}")?);
    }
    for (name, statistic) in report.as_object().into_iter().flatten() {
        writeln!(out, "{:<22}{statistic}", name.replace('_', " "))?;
    }
    Ok(())
}
