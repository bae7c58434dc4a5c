//! Sketches inserted over HTTP, past the statsd parser.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::bail;
use clap::value_parser;
use parking_lot::Mutex;
use rand::SeedableRng;
use serde_json::json;

use super::{HttpArgs, MEDIAN, Random, SIGMA, log_normal, print_report};
use crate::base::{Clock, TimeRange};
use crate::cli::client::{Client, all_accepted, inert};
use crate::format::archive::{self, Chunk};
use crate::format::delivery::{self, Envelope};
use crate::input::WriteReport;
use crate::model::{Aggregate, BatchId, BatchWindow, MetricType, SeriesRef, Timer, Unit};
use crate::sketch::SketchSpec;

/// How many different sketches are made ahead and sent in turn. A prime, so that each series gets them
/// all, and so many that compression never meets one twice.
const PREPARED: u64 = 509;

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

    /// Deliver as agents do, one for each connection, and not as imports
    #[arg(long)]
    as_agents: bool,

    #[command(flatten)]
    http: HttpArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let client = args.http.server.connect()?;
    let aggregates = prepare(args);
    let (idle_agents, bytes) = (Mutex::new(Vec::new()), AtomicU64::new(0));
    let insert = |numbers: Range<u64>| {
        let (now, mut chunk) = (Clock::default().seconds(), Chunk::default());
        for number in numbers {
            let name = format!("load.sketch{}.time", number % args.series);
            chunk.push_encoded(BatchWindow {
                series: SeriesRef { text: &name, kind: MetricType::Timer },
                unit: Unit::Milliseconds,
                span: TimeRange { from: now, to: now + 1 },
                aggregate: &aggregates[(number % PREPARED) as usize],
            });
        }
        let mut body = archive::wrap(&chunk)?;
        if args.as_agents {
            body = delivery::compress(&body);
        }
        bytes.fetch_add(body.len() as u64, Ordering::Relaxed);
        if !args.as_agents {
            return all_accepted(&client.post::<WriteReport>("/api/v1/import", &body)?);
        }
        let latest = idle_agents.lock().pop().unwrap_or_else(BatchId::start_of_stream);
        let id = BatchId { number: latest.number + 1, ..latest };
        deliver(&client, id, &body)?;
        idle_agents.lock().push(id);
        Ok(())
    };
    let outcome = args.http.pace.plan(1000).run(args.http.connections, args.batch, insert)?;
    let report = json!({
        "sketches": outcome.count,
        "values": outcome.count * u64::from(args.values),
        "bytes": bytes.into_inner(),
        "seconds": outcome.seconds(),
        "sketches_per_second": outcome.per_second(1),
        "values_per_second": outcome.per_second(args.values),
    });
    print_report(&report, args.http.pace.json)
}

fn deliver(client: &Client, id: BatchId, body: &[u8]) -> anyhow::Result<()> {
    let agent = format!("load-{:08x}", id.stream as u32).parse().map_err(anyhow::Error::msg)?;
    let sent_ms = Clock::default().now().millis();
    let envelope = Envelope { agent, id: Some(id), sent_ms, waited_ms: 0, waiting: 0 };
    let receipt: delivery::Receipt = client.post(&envelope.target(), body)?;
    receipt.reason.map_or(Ok(()), |reason| bail!("the server rejected {}", inert(&reason)))
}

fn prepare(args: &Args) -> Vec<Vec<u8>> {
    let mut random = Random::seed_from_u64(args.http.pace.seed);
    let encoded = |seed| {
        let values: Vec<f64> =
            (0..args.values).map(|_| log_normal(&mut random, MEDIAN, SIGMA)).collect();
        let (mut timer, mut bytes) = (Timer::new(SketchSpec::default(), seed), Vec::new());
        timer.extend(&values, 1.0);
        Aggregate::Timer(timer).encode(&mut bytes);
        bytes
    };
    (0..PREPARED).map(encoded).collect()
}
