//! Times queries from their text to their JSON, on stores that are kept between runs.
//!
//! `cargo bench --bench query -- [thesis] [memory] [million] [fleet] [growth] [year] [writes]` runs some parts,
//! or all.

mod baseline;
mod data;
mod growth;
mod peak;
mod thesis;
mod writes;

use std::time::{Duration, Instant};

use sketchd::internals::query::{Answer, Engine, Format, Options, Output, evaluate};
use sketchd::internals::store::short_duration;

use data::{Dataset, NOW};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const DEFAULT_RETENTION: &str = "10s:1d,1m:7d,10m:28d,1h:365d";

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    if let [mode, name, retention, query] = &arguments[..]
        && mode == peak::MODE
    {
        return peak::print_growth(name, retention, query);
    }
    let parts: [(&str, fn()); 7] = [
        ("thesis", thesis::race),
        ("memory", thesis::memory),
        ("million", million),
        ("fleet", fleet),
        ("growth", growth::dashboards),
        ("year", growth::year),
        ("writes", writes::hour),
    ];
    for (name, part) in parts {
        if arguments.is_empty() || arguments.iter().any(|wanted| wanted == name) {
            println!("\n## {name}\n");
            part();
        }
    }
}

/// A million series, of which each pattern and tag picks a hundred.
fn million() {
    let dataset = Dataset { name: "million", retention: DEFAULT_RETENTION, windows: 1 };
    let engine = dataset.open(|_, add| {
        for index in 0..1_000_000 {
            let (site, service, route) = (index / 10_000, index / 100 % 100, index % 100);
            let name = format!("site{site}.service{service}.route{route}.time");
            let (pod, zone) = (format!("p{}", index % 10_000), format!("z{}", index % 4));
            add(&name, &[("pod", &pod), ("zone", &zone)], &[f64::from(index % 977)]);
        }
    });
    println!("| query | series read | ms |\n|---|--:|--:|");
    for query in [
        r#"count(fetch("site7.service42.*.time"))"#,
        r#"count(fetch("*.service42.route7.time"))"#,
        r#"count(fetch("site7.*.route7.*"))"#,
        r#"count(fetch("**;pod=p4242"))"#,
        r#"count(fetch("**;pod=~p424[2]"))"#,
        r#"quantile(combine(fetch("site1?.**")), 0.99)"#,
    ] {
        let (answer, milliseconds) = time_query(&engine, query);
        let series = answer.explanation.map_or(0, |plan| plan.fetches[0].series);
        println!("| `{query}` | {series} | {milliseconds:.2} |");
    }
}

/// A day of a thousand hosts, each with twenty long-tailed values every ten seconds.
fn fleet() {
    let dataset = Dataset { name: "fleet", retention: DEFAULT_RETENTION, windows: 8640 + 360 };
    let hosts: Vec<_> = (0..1000).map(|host| format!("web{host}")).collect();
    let mut random = data::random(1);
    let engine = dataset.open(|_, add| {
        for host in &hosts {
            add("api.time", &[("host", host)], &data::timings(&mut random));
        }
    });
    println!("| query | windows read | ms |\n|---|---|--:|");
    for query in [
        r#"quantile(coalesce(combine(fetch("api.time", -1d))), 0.99)"#,
        r#"quantile(group("hours", combine(fetch("api.time", -1d))), 0.99)"#,
        r#"quantile(group("10m", combine(fetch("api.time", -1d))), 0.99)"#,
        r#"top(5, quantile(coalesce(fetch("api.time", -1d)), 0.99))"#,
        r#"quantile(combine(fetch("api.time", -1h)), 0.99)"#,
    ] {
        let (answer, milliseconds) = time_query(&engine, query);
        let tiers = answer.explanation.into_iter().flat_map(|plan| plan.reads.stored);
        let tiers = tiers.map(|(length, read)| format!("{read} of {}", short_duration(length)));
        println!("| `{query}` | {} | {milliseconds:.0} |", tiers.collect::<Vec<_>>().join(", "));
    }
}

fn run_query(engine: &Engine, query: &str) -> Answer {
    let answer = engine.run_here(|context| {
        assert_eq!(context.now, NOW);
        let answer = evaluate(context, query, &Options::default())?;
        std::hint::black_box(answer.render(Format::Json, &context.budget)?);
        Ok(answer)
    });
    let answer = answer.unwrap_or_else(|error| panic!("{query}: {error}"));
    assert!(matches!(&answer.output, Output::Series(series) if !series.is_empty()), "{query}");
    answer
}

fn time_query(engine: &Engine, query: &str) -> (Answer, f64) {
    time(|| run_query(engine, query))
}

/// The result of a first run, and the median milliseconds of at least three more.
fn time<T>(mut run: impl FnMut() -> T) -> (T, f64) {
    let (result, started) = (run(), Instant::now());
    let mut times = Vec::new();
    while times.len() < 3 || started.elapsed() < Duration::from_millis(100) {
        let start = Instant::now();
        std::hint::black_box(run());
        times.push(start.elapsed());
    }
    times.sort();
    (result, times[times.len() / 2].as_secs_f64() * 1e3)
}
