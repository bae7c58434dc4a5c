//! `sketchd compare`: runs every algorithm on the user's numbers and recommends one.

mod plot;
mod report;
mod trial;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use indicatif::ProgressIterator;

use super::quantile::{DEFAULT_PERCENTILES, Percentile, Source, algorithm_help, print};
use crate::estimator::Algorithm;
use report::Report;
use trial::Trial;

/// The most values that are held, twice over, to know the exact answers: 160 MB.
const MAX_VALUES: usize = 10_000_000;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,

    #[arg(long, short, value_name = "NAME", help = algorithm_help("Compare only this algorithm (repeat for more)"))]
    algorithm: Vec<Algorithm>,

    /// The percentiles that matter to you, from 0 to 100
    #[arg(long, short, value_name = "P,P", value_delimiter = ',', default_value = DEFAULT_PERCENTILES)]
    percentiles: Vec<Percentile>,

    /// Cut the numbers into this many windows, sketch each and merge them, as a query does
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    split: u32,

    /// The value error, in percent, that the recommended setting may have
    #[arg(long, value_name = "PERCENT", default_value = "1", value_parser = parse_tolerance)]
    tolerance: f64,

    /// Run each algorithm with this many seeds, and report the worst error and the best time
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u64).range(1..=1_000))]
    runs: u64,

    /// Also draw the results in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// Reads a percentage as a fraction.
fn parse_tolerance(text: &str) -> Result<f64, &'static str> {
    let percent = text.parse::<Percentile>().map(Percentile::q);
    percent.map_err(|_| "a tolerance is a percentage from 0 to 100, such as 0.5")
}

pub fn run(args: Args) -> Result<()> {
    let mut values = Vec::new();
    args.source.read(None, |value, _| {
        ensure!(
            values.len() < MAX_VALUES,
            "compare holds at most {MAX_VALUES} values; pass it a part, with `head` for example"
        );
        values.push(value);
        Ok(())
    })?;
    let windows = args.split as usize;
    ensure!(windows <= values.len(), "cannot split {} values into {windows} windows", values.len());

    let trial =
        Trial::new(&values, args.percentiles.iter().map(|p| p.q()).collect(), windows, args.runs);
    let scores = contenders(&args)
        .iter()
        .progress()
        .map(|&algorithm| trial.score(algorithm))
        .collect::<Result<_>>()?;
    let report = Report {
        count: values.len(),
        windows,
        percentiles: args.percentiles,
        tolerance: args.tolerance,
        scores,
    };
    print(&if args.json { report.json() } else { report.text() })?;
    if let Some(path) = args.svg {
        std::fs::write(&path, plot::draw(&report))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// The algorithms asked for, or else every algorithm, with settings to either side of the default and one made for the tolerance.
fn contenders(args: &Args) -> Vec<Algorithm> {
    if !args.algorithm.is_empty() {
        return args.algorithm.clone();
    }
    let settings =
        ["kll(tail=0)", "kll(k=800,tail=256)", &format!("ddsketch(alpha={})", args.tolerance)]
            .map(str::parse::<Algorithm>);
    let with_settings = |default: Algorithm| {
        let others = settings
            .iter()
            .flatten()
            .copied()
            .filter(move |other| other.name() == default.name() && *other != default);
        [default].into_iter().chain(others)
    };
    Algorithm::all().flat_map(with_settings).collect()
}
