//! `sketchd quantile`: percentiles of a stream of numbers, in bounded memory.

mod list;
mod numbers;
#[cfg(test)]
mod tests;
mod values;

use std::fmt;
use std::io::Write;
use std::str::FromStr;

use anyhow::{Context, Result};
use serde_json::json;

use crate::estimator::{Algorithm, Estimator};
use crate::sketch::Estimate;
pub(super) use numbers::Source;

/// Values are passed to the estimator in batches of this many.
const BATCH: usize = 1_024;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,

    #[arg(long, short, value_name = "NAME", default_value_t, help = algorithm_help("The algorithm"))]
    algorithm: Algorithm,

    /// The percentiles to estimate, from 0 to 100
    #[arg(long, short, value_name = "P,P", value_delimiter = ',', default_value = DEFAULT_PERCENTILES)]
    percentiles: Vec<Percentile>,

    /// Weigh each value by this column (stored kinds, gk-kg and rss). With rss, a negative weight deletes
    #[arg(long, value_name = "COLUMN", help_heading = "Tables")]
    weight_column: Option<String>,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(super) const DEFAULT_PERCENTILES: &str = "50,90,99,99.9";

pub(super) fn algorithm_help(start: &str) -> String {
    let names: Vec<&str> = Algorithm::names().collect();
    format!("{start}, with any parameters, as in 'gk(epsilon=0.01)': {}", names.join(", "))
}

/// A percentile as the user writes it, such as `99.9` or `p99.9`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Percentile(f64);

impl Percentile {
    /// The quantile from 0 to 1. The decimal point is moved, since 99.9 / 100 is not 0.999.
    pub fn q(self) -> f64 {
        format!("{}e-2", self.0).parse().unwrap_or(self.0 / 100.0)
    }
}

impl FromStr for Percentile {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number =
            text.trim().trim_start_matches(['p', 'P']).trim_end_matches('%').parse::<f64>().ok();
        let valid = number.filter(|number| (0.0..=100.0).contains(number));
        valid
            .map(|number| Self(number + 0.0))
            .ok_or("a percentile is a number from 0 to 100, such as 99.9")
    }
}

impl fmt::Display for Percentile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("p{}", self.0))
    }
}

pub fn run(args: Args) -> Result<()> {
    let qs: Vec<f64> = args.percentiles.iter().map(|percentile| percentile.q()).collect();
    let mut estimator = Estimator::new(args.algorithm, &qs, 0);
    let count = feed(&args, &mut estimator)?;
    let estimates = estimator
        .quantiles(&qs)
        .context("no values are left: the weights add up to zero or less")?;
    let output = if args.json {
        as_json(&args, count, &estimates)
    } else {
        as_text(&args, count, &estimates)
    };
    print(&output)
}

/// Writes a line to standard output. A reader that has left, such as `head`, is no error.
pub(super) fn print(output: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{output}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Reads the input into `estimator`. Returns how many values there were.
fn feed(args: &Args, estimator: &mut Estimator) -> Result<u64> {
    let (mut batch, mut count) = (Vec::with_capacity(BATCH), 0);
    args.source.read(args.weight_column.as_deref(), |value, weight| {
        count += 1;
        if args.weight_column.is_some() {
            return Ok(estimator.insert_weighted(value, weight)?);
        }
        batch.push(value);
        if batch.len() == BATCH {
            estimator.extend(&batch);
            batch.clear();
        }
        Ok(())
    })?;
    estimator.extend(&batch);
    Ok(count)
}

fn as_json(args: &Args, count: u64, estimates: &[Estimate]) -> String {
    let entry = |(percentile, estimate): (&Percentile, &Estimate)| {
        let mut entry = json!({ "q": percentile.q(), "value": estimate.value });
        if let Some((lower, upper)) = estimate.bounds {
            (entry["lower"], entry["upper"]) = (lower.into(), upper.into());
        }
        entry
    };
    let quantiles: Vec<_> = args.percentiles.iter().zip(estimates).map(entry).collect();
    json!({ "algorithm": args.algorithm.to_string(), "count": count, "quantiles": quantiles })
        .to_string()
}

fn as_text(args: &Args, count: u64, estimates: &[Estimate]) -> String {
    let number = |value: f64| ryu_js::Buffer::new().format(value).to_owned();
    let line = |(percentile, estimate): (&Percentile, &Estimate)| {
        let bounds = estimate.bounds.filter(|(lower, upper)| lower < upper);
        let bounds =
            bounds.map(|(lower, upper)| format!("  ({} to {})", number(lower), number(upper)));
        format!("\n{percentile:<7} {}{}", number(estimate.value), bounds.unwrap_or_default())
    };
    format!("count   {count}")
        + &args.percentiles.iter().zip(estimates).map(line).collect::<String>()
}
