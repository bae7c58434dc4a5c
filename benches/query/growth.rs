//! How a dashboard's queries grow with the number of series and with the range.

use crate::data::{self, Dataset, WINDOW};
use crate::{DEFAULT_RETENTION, peak, time_query};

/// Tagged timers with twenty long-tailed values every ten seconds.
pub fn dashboards() {
    println!("| series | hours | query | ms | peak growth, MiB |\n|--:|--:|---|--:|--:|");
    for (series, hours) in [(300, 2), (3000, 2), (300, 20)] {
        let name = format!("growth-{series}-{hours}");
        let windows = hours * 3600 / WINDOW;
        let dataset = Dataset { name: &name, retention: DEFAULT_RETENTION, windows };
        let tags = Vec::from_iter((0..series).map(|it| [it % 50, it / 50].map(|n| n.to_string())));
        let mut random = data::random(1);
        let engine = dataset.open(|_, add| {
            for [host, route] in &tags {
                add("time", &[("host", host), ("route", route)], &data::timings(&mut random));
            }
        });
        let queries = ["30s", "10m"].map(|step| {
            let query =
                format!(r#"quantile(group({step}, combine(fetch("time", -{hours}h))), 0.99)"#);
            (step, time_query(&engine, &query).1, query)
        });
        drop(engine);
        for (step, milliseconds, query) in queries {
            let growth = peak::growth_of(&dataset, &query) as f64 / 1024.0;
            println!(
                "| {series} | {hours} | p99 of all by {step} | {milliseconds:.0} | {growth:.1} |"
            );
        }
    }
}

/// One timer with twenty values every ten minutes, for a year.
pub fn year() {
    let dataset = Dataset { name: "year", retention: DEFAULT_RETENTION, windows: 364 * 8640 };
    let mut random = data::random(1);
    let engine = dataset.open(|start, add| {
        if start % 600 == 0 {
            add("time", &[], &data::timings(&mut random));
        }
    });
    println!("| query | ms |\n|---|--:|");
    for windows in [r#"coalesce(X)"#, r#"group("days", X)"#, r#"group("hours", X)"#] {
        let query = format!("quantile({}, 0.99)", windows.replace('X', r#"fetch("time", -364d)"#));
        println!("| `{query}` | {:.1} |", time_query(&engine, &query).1);
    }
}
