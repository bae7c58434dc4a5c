//! Lines such as a fleet of DogStatsD clients sends: all four types, five tags, a few busy series and a long tail.

use std::io::{self, Write};

use rand::RngExt;

use super::{MEDIAN, Random, SIGMA, log_normal};

/// Each pod reports this many metrics for each of its endpoints.
const METRICS: u32 = 20;
const ENDPOINTS: u32 = 50;

/// Appends a line, with its line feed, for one of `series` series. The last tag ends in the pod's number.
pub fn push_mixed_line(out: &mut Vec<u8>, series: u32, random: &mut Random) -> io::Result<()> {
    // Half of the lines follow Zipf's law, and half are spread evenly.
    let number = match random.random() {
        true => f64::from(series).powf(random.random()) as u32 - 1,
        false => random.random_range(0..series),
    };
    let (metric, endpoint, pod) =
        (number % METRICS, number / METRICS % ENDPOINTS, number / METRICS / ENDPOINTS);
    let timing = log_normal(random, MEDIAN, SIGMA);
    write!(out, "store.orders.stage{metric}.")?;
    match metric {
        0..7 => write!(out, "calls:1|c"),
        7..11 => write!(out, "latency:{timing:.3}|d"),
        11..13 => write!(out, "latency:{timing:.0}|ms|@0.5"),
        13 => write!(out, "seconds:{:.15}|h", timing / 997.0),
        14..19 => write!(out, "queued:{}|g", random.random_range(0..200)),
        _ => write!(out, "visitors:v{}|s", random.random_range(0..5000)),
    }?;
    let (service, zone) = (pod % 8, pod % 3);
    write!(out, "|#env:live,service:orders-{service},endpoint:path_{endpoint},zone:us-{zone}")?;
    writeln!(out, ",pod:orders-5c66d7b9f-{pod:05}")
}
