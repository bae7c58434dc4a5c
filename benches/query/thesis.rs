//! The data and queries of tables 6.1 and 6.2 in Daly's thesis, *Monitoring Application Response
//! Time With Quantile Sketches*.

use rand::RngExt;
use sketchd::internals::query::{Answer, Output};

use crate::baseline::Baseline;
use crate::data::{self, Add, Dataset, NOW, WINDOW};
use crate::{peak, time, time_query};

const WINDOWS: i64 = 100_000;
/// The default tiers, with every window of the data still there.
const TIERED: Dataset =
    Dataset { name: "tiered", retention: "10s:14d,1m:14d,10m:28d,1h:365d", windows: WINDOWS };
const FINEST: Dataset = Dataset { name: "finest", retention: "10s:14d", windows: WINDOWS };

/// Each window has 1,000 integers from 1 to 10,000.
fn fill(start: i64, add: &mut Add<'_>) {
    let mut random = data::random(start as u64);
    let sized = (1..=4).flat_map(|size| ["m", "n"].map(|name| (name, size, 10_i64.pow(size + 1))));
    for (prefix, number, windows) in sized.chain((1..=10).map(|number| ("c", number, 10))) {
        if start >= NOW - windows * WINDOW {
            let value = |_| f64::from(random.random_range(1..=10_000));
            add(&format!("{prefix}{number}"), &[], &std::array::from_fn::<_, 1000, _>(value));
        }
    }
}

/// Q0 to Q20: the text, then the series and the bucket length that ask the baseline the same.
fn queries() -> Vec<(String, Vec<String>, i64)> {
    let shapes = [
        ("X", WINDOW),
        ("coalesce(X)", i64::MAX),
        (r#"group("hours", X)"#, 3600),
        (r#"group("days", X)"#, 86_400),
    ];
    let single =
        shapes.into_iter().flat_map(|shape| (1..=4).map(move |n| (shape, vec![format!("m{n}")])));
    let pairs = (1..=4).map(|n| vec![format!("m{n}"), format!("n{n}")]);
    let combined = pairs.chain([(1..=10).map(|n| format!("c{n}")).collect()]);
    let query = |((shape, length), names): ((&str, i64), Vec<String>)| {
        let fetches: Vec<_> = names.iter().map(|name| format!("fetch({name:?})")).collect();
        (format!("quantile({}, 0.5)", shape.replace('X', &fetches.join(", "))), names, length)
    };
    single.chain(combined.map(|names| (("combine(X)", WINDOW), names))).map(query).collect()
}

pub fn race() {
    let (tiered, finest) = (TIERED.open(fill), FINEST.open(fill));
    let baseline = Baseline::open(&data::once("baseline", |directory| {
        let baseline = Baseline::open(directory);
        for start in (NOW - WINDOWS * WINDOW..NOW).step_by(WINDOW as usize) {
            fill(start, &mut |name, _, values| baseline.put(name, start, values));
        }
        baseline.compact();
    }));
    println!("| | query | sketchd, ms | finest tier only | every value | worst error |");
    println!("|---|---|--:|--:|--:|--:|");
    for (number, (query, names, length)) in queries().into_iter().enumerate() {
        let (answer, ours) = time_query(&tiered, &query);
        let (scanned, scan) = time_query(&finest, &query);
        let (truth, every_value) = time(|| baseline.medians(&names, length));
        let truth: Vec<_> = truth.into_values().collect();
        let error = worst_error(&answer, &truth);
        worst_error(&scanned, &truth);
        println!(
            "| Q{number} | `{query}` | {ours:.2} | {scan:.2} | {every_value:.2} | {error:.1}% |"
        );
    }
}

/// Checks the counts and the bounds, and gives the worst error as a percentage of the values' range.
fn worst_error(answer: &Answer, truth: &[(usize, u32)]) -> f64 {
    let Output::Series(series) = &answer.output else { unreachable!("no query is a search") };
    assert_eq!(series[0].points.len(), truth.len());
    let (mut worst, mut outside) = (0.0_f64, 0);
    for (point, &(count, median)) in series[0].points.iter().zip(truth) {
        assert_eq!(point.count, count as f64);
        let (lower, upper) = point.bounds.unwrap();
        outside += usize::from(!(lower..=upper).contains(&median.into()));
        worst = worst.max((point.value - f64::from(median)).abs() / 100.0);
    }
    assert!(outside <= truth.len().div_ceil(100), "{outside} medians are outside their bounds");
    worst
}

pub fn memory() {
    drop(FINEST.open(fill));
    println!("| windows merged | growth of peak resident memory, KiB |\n|--:|--:|");
    for size in 1..=4 {
        let query = format!(r#"quantile(coalesce(fetch("m{size}")), 0.5)"#);
        println!("| {} | {} |", 10_i64.pow(size + 1), peak::growth_of(&FINEST, &query));
    }
}
