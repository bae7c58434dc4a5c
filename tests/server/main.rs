//! The real binary's main job, and the promises of `docs/operations.md`.

mod access;
mod crash;
mod damage;
mod disk;
mod documents;
mod examples;
mod faults;
#[path = "../support/fixture.rs"]
mod fixture;
mod formats;
mod limits;
mod main_job;
mod names;
mod process;
mod retention;
mod service;
#[path = "../support/mod.rs"]
mod support;
mod warnings;

use support::Server;

/// Timings that do not compress: about 1.6 kB stored for each of `windows` windows of each series.
fn bulky_lines(series: std::ops::Range<u32>, windows: i64) -> String {
    let (now, mut lines) = (support::now(), String::new());
    for (series, window) in
        series.flat_map(|series| (0..windows).map(move |window| (series, window)))
    {
        let values: String = (1..=200)
            .map(|n| format!(":{}", (f64::from(n + 200 * series) + 0.3 * window as f64).sqrt()))
            .collect();
        lines += &format!("bulk.{series}{values}|ms|T{}\n", now - 10 * window);
    }
    lines
}

/// How many values the `bulk` series hold.
#[track_caller]
fn bulk_count(server: &Server) -> f64 {
    server.value("count(coalesce(combine(fetch(\"bulk.*\"))))").unwrap_or(0.0)
}
