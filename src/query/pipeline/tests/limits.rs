//! Each limit refuses what passes it, and nothing else.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytesize::ByteSize;
use tokio::task::{JoinHandle, yield_now};

use super::*;

/// Forty counters with forty windows each.
fn limited(settings: Settings) -> Bench {
    let bench = Bench::on(Fixture::new(), &settings);
    bench.fixture.advance_to(START + 3600);
    let lines = (0..1600).map(|index| format!("c{}:{index}|c@T{} ", index % 40, index / 40 * 10));
    bench.write(&lines.collect::<String>());
    bench
}

#[track_caller]
fn assert_too_large(bench: &Bench, query: &str, mention: &str) {
    let error = bench.error(query);
    assert!(error.fault == QueryFault::TooLarge && error.to_string().contains(mention), "{error}");
    assert_eq!(bench.engine.status().memory_bytes, 0);
}

#[test]
fn the_text_of_a_query() {
    let bench = Bench::with("a:1|ms");
    let nested = |depth| format!("{}'a'{}", "coalesce(".repeat(depth), ")".repeat(depth));
    assert_eq!(bench.series(&nested(32)).len(), 3);
    assert_too_large(&bench, &nested(20_000), "nested more than 32 deep at column 289");
    assert_too_large(&bench, &" ".repeat(300_000), "262144 bytes");
    let quantiles = |count| format!("quantile('a'{})", ", 0.5".repeat(count));
    assert_eq!(bench.series(&quantiles(1000)).len(), 1000);
    assert_too_large(&bench, &quantiles(1001), "1000 numbers");
}

#[test]
fn series() {
    let bench = limited(Settings { max_series: 10, ..Settings::default() });
    assert_eq!(bench.series("sum('c?')").len(), 10);
    for query in ["sum(combine('c?', 'c10'))", "search('*')"] {
        assert_too_large(&bench, query, "query.max_series");
    }
}

#[test]
fn points_count_only_while_they_may_be_in_the_answer() {
    let bench = limited(Settings { max_points: 1599, ..Settings::default() });
    assert_too_large(&bench, "sum('*')", "query.max_points");
    for query in ["top(1, sum('*'))", "above(sum('*'), 1598)", "sum(combine('*'))"] {
        assert_eq!(bench.series(query).len(), 1);
    }
}

#[test]
fn memory_counts_accumulators_but_not_windows_that_stream_past() {
    let bench = limited(Settings { max_memory: ByteSize::kib(32), ..Settings::default() });
    bench.write(&String::from_iter((40..240).map(|index| format!("c0:1|c@T{} ", index * 10))));
    assert_too_large(&bench, "sum(group(10s, combine('*')))", "query.max_memory");
    assert_eq!(bench.series("count(coalesce(combine('*')))")[0].points[0].value, 1800.0);
}

#[test]
fn memory_counts_compiled_patterns_and_each_level_of_a_plan() {
    let bench = limited(Settings { max_memory: ByteSize::kib(64), ..Settings::default() });
    assert_eq!(bench.series("coalesce(shift(1, '*;a!~x'))").len(), 40);
    let deep = format!("{}'*'{}", "coalesce(shift(1, ".repeat(15), "))".repeat(15));
    let long = format!("'{}'", "{a,b}".repeat(200));
    let regexes = format!("'c1{}'", r";a!~\w{60}".repeat(20));
    for query in [deep, long, regexes] {
        assert_too_large(&bench, &query, "query.max_memory");
    }
}

#[test]
fn a_costly_pattern_finds_the_same_series() {
    let bench = limited(Settings::default());
    let costly = format!("'c1{};a!~x{{2}}'", "{,z}".repeat(100));
    assert_eq!(bench.series(&costly), bench.series("'c1'"));
}

/// Starts a query that runs until it is stopped, and then reports why.
fn endless(
    engine: &Arc<Engine>,
    report: &mpsc::Sender<String>,
) -> JoinHandle<Result<(), QueryError>> {
    let (engine, report) = (engine.clone(), report.clone());
    let work = move |context: &QueryContext<'_>| loop {
        if let Err(error) = context.budget.check() {
            report.send(error.to_string()).unwrap();
            return Err(error);
        }
        std::thread::yield_now();
    };
    tokio::spawn(async move { engine.run(work).await })
}

#[tokio::test]
async fn a_full_queue_refuses_and_a_client_that_leaves_frees_its_turn() {
    let settings = Settings { max_concurrent: 1, max_queued: 1, ..Settings::default() };
    let Bench { engine, fixture: _fixture } = Bench::on(Fixture::new(), &settings);
    let (engine, (report, reports)) = (Arc::new(engine), mpsc::channel());
    let running = endless(&engine, &report);
    yield_now().await;
    let waiter = engine.clone();
    let queued = tokio::spawn(async move { waiter.run(|_| Ok(7)).await });
    while engine.status().queued == 0 {
        yield_now().await;
    }
    assert_eq!(engine.run(|_| Ok(())).await.unwrap_err().fault, QueryFault::Busy);

    running.abort();
    assert_eq!(queued.await.unwrap(), Ok(7));
    assert_eq!(reports.recv().unwrap(), "the client left");
    let status = engine.status();
    assert_eq!((status.running, status.answered, status.refused, status.stopped), (0, 1, 1, 1));
}

#[tokio::test]
async fn time() {
    let settings = Settings { timeout: Duration::from_millis(20), ..Settings::default() };
    let Bench { engine, fixture: _fixture } = Bench::on(Fixture::new(), &settings);
    let (report, reports) = mpsc::channel();
    let error = endless(&Arc::new(engine), &report).await.unwrap().unwrap_err();
    assert_eq!(error.to_string(), "the query took more than 20ms (query.timeout)");
    assert_eq!(reports.recv().unwrap(), error.to_string());
}

#[test]
fn series_are_reduced_as_they_are_measured() {
    let bench = limited(Settings { max_points: 3000, ..Settings::default() });
    let lines = (0..4000).map(|index| format!("g{}:1|g@T{} ", index % 200, index / 200 * 10));
    bench.write(&lines.collect::<String>());
    assert_too_large(&bench, "last('g*')", "query.max_points");
    assert_too_large(&bench, "sum('c*') + sum('c*')", "query.max_points");
    assert_eq!(bench.series("sum(last('g*'))")[0].points[0].value, 200.0);
}
