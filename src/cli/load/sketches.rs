//! Sketches inserted over HTTP, past the statsd parser.

use std::ops::Range;

use clap::value_parser;
use rand::SeedableRng;
use serde_json::json;

use super::{HttpArgs, MEDIAN, Random, SIGMA, log_normal, print_report};
use crate::cli::client::Receipt;
use crate::model::archive::{self, Chunk};
use crate::model::{BatchWindow, Clock, MetricType, SeriesRef, Summary, TimeRange, Timer};
use crate::sketch::SketchSpec;

/// How many different sketches are made ahead and sent in turn. A prime, so that each series gets them all.
const PREPARED: u64 = 61;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many timers take turns
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u64).range(1..))]
    series: u64,

    /// Values in each sketch
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    values: u32,

    /// Sketches in each request
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(1..=10_000))]
    batch: u32,

    #[command(flatten)]
    http: HttpArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let client = args.http.server.connect()?;
    let summaries = prepare(args);
    let insert = |numbers: Range<u64>| {
        let (now, mut chunk) = (Clock::default().seconds(), Chunk::default());
        for number in numbers {
            let name = format!("load.sketch{}.time", number % args.series);
            chunk.push_encoded(BatchWindow {
                series: SeriesRef { text: &name, kind: MetricType::Timer },
                span: TimeRange { from: now, to: now + 1 },
                summary: &summaries[(number % PREPARED) as usize],
            });
        }
        client.post::<Receipt>("/api/v1/import", &archive::wrap(&chunk)?)?.all_accepted()
    };
    let outcome = args.http.pace.plan(1000).run(args.http.connections, args.batch, insert)?;
    let report = json!({
        "sketches": outcome.count,
        "values": outcome.count * u64::from(args.values),
        "seconds": outcome.seconds(),
        "sketches_per_second": outcome.per_second(1),
        "values_per_second": outcome.per_second(args.values),
    });
    print_report(&report, args.http.pace.json)
}

fn prepare(args: &Args) -> Vec<Vec<u8>> {
    let mut random = Random::seed_from_u64(args.http.pace.seed);
    let encoded = |seed| {
        let values: Vec<f64> =
            (0..args.values).map(|_| log_normal(&mut random, MEDIAN, SIGMA)).collect();
        let (mut timer, mut bytes) = (Timer::new(SketchSpec::default(), seed), Vec::new());
        timer.extend(&values, 1.0);
        Summary::Timer(timer).encode(&mut bytes);
        bytes
    };
    (0..PREPARED).map(encoded).collect()
}
