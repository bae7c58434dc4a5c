//! Queries, timed from the request to the last byte of the answer.

use std::io;
use std::ops::Range;
use std::time::Instant;

use anyhow::{Context, anyhow};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::{HttpArgs, Random, print_report, thousandths};
use crate::sketch::{Sketch, SketchSpec};

const DEMO_QUERIES: [&str; 3] = [
    r#"quantile(coalesce(fetch("api.*.time")), 0.5, 0.99)"#,
    r#"quantile(group("hours", combine(fetch("api.*.time"), by="region")), 0.99)"#,
    r#"sum(group("10m", fetch("api.requests")))"#,
];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Each request is one of these, picked at random [default: three about the demo's series]
    #[arg(value_name = "EXPR", default_values = DEMO_QUERIES, hide_default_value = true)]
    expressions: Vec<String>,

    #[command(flatten)]
    http: HttpArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let client = args.http.server.connect()?;
    let latencies = Mutex::new(Sketch::new(SketchSpec::default(), args.http.pace.seed));
    let ask = |numbers: Range<u64>| {
        let mut random = Random::seed_from_u64(args.http.pace.seed.rotate_left(32) ^ numbers.start);
        let expression = &args.expressions[random.random_range(0..args.expressions.len())];
        let started = Instant::now();
        let mut answer = (client.post_form("/api/v1/query", &[("q", expression)]))
            .with_context(|| expression.clone())?;
        io::copy(answer.body_mut(), &mut io::sink())
            .map_err(|error| anyhow!("an answer broke off: {error}"))?;
        let milliseconds = thousandths(started.elapsed().as_secs_f64() * 1000.0);
        latencies.lock().insert(milliseconds);
        Ok(())
    };
    let outcome = args.http.pace.plan(20).run(args.http.connections, 1, ask)?;
    let latencies = latencies.into_inner();
    let latency = |q| latencies.quantile(q).map(|estimate| estimate.value);
    let report = json!({
        "queries": outcome.count,
        "seconds": outcome.seconds(),
        "queries_per_second": outcome.per_second(1),
        "p50_ms": latency(0.5),
        "p90_ms": latency(0.9),
        "p99_ms": latency(0.99),
        "max_ms": latency(1.0),
    });
    print_report(&report, args.http.pace.json)
}
