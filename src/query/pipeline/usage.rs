//! Every operator, as errors and editors show it.

use serde::Serialize;

use crate::query::error::quoted;
use crate::query::{QueryError, Result};

/// Each operator's usage line and what it gives. `x` stands for windows and `y` for results.
#[rustfmt::skip]
const USAGES: [(&str, &str); 25] = [
    (r#"fetch("api.*;region=us" [, from [, to]] [, type="timer"])"#, "the windows of each series that matches"),
    ("coalesce(x)", "each stream as one window"),
    (r#"combine(x, … [, by="region"])"#, "the streams merged into one, or one for each value of a tag"),
    (r#"group("hours", x [, tz="Europe/Paris"])"#, "a window for each bucket of time"),
    (r#"shift("1d", x)"#, "an earlier range, drawn on this one"),
    (r#"rolling("5m", x)"#, "at each step, the merge of the time before its end"),
    ("quantile(x, 0.5, 0.99)", "a timer's percentiles"),
    (r#"count(x) or count(y [, by="region"])"#, "how many values were sent, or how many series have a result"),
    (r#"sum(x) or sum(y [, by="region"])"#, "the total of the values, or of results across series"),
    (r#"mean(x) or mean(y [, by="region"])"#, "the mean of the values, or of results across series"),
    (r#"min(x) or min(y [, by="region"])"#, "the least value, or the least result across series"),
    (r#"max(x) or max(y [, by="region"])"#, "the greatest value, or the greatest result across series"),
    ("stddev(x)", "the standard deviation of the values"),
    ("rate(x)", "a counter's total or a timer's count, per second"),
    ("last(x)", "a gauge's latest value"),
    ("unique(x)", "a set's distinct members"),
    ("rank(x, 250)", "the share of a timer's values at or below a limit"),
    ("histogram(x, 10, 100)", "a timer's counts between edges"),
    ("trimmed_mean(x, 0.05, 0.95)", "a timer's mean between two quantiles"),
    ("above(quantile(x, 0.99), 250)", "the series with any result over a threshold"),
    ("below(rank(x, 250), 0.99)", "the series with any result under a threshold"),
    ("top(5, quantile(x, 0.99))", "the series with the highest results"),
    ("bottom(5, rank(x, 250))", "the series with the lowest results"),
    (r#"alias(y, "{{region}} p99")"#, "the same results under another name"),
    (r#"search("api.*" [, from [, to]] [, type="timer"])"#, "the names that have data"),
];

/// What other query languages call our operators.
const SYNONYMS: [(&str, &str); 12] = [
    ("avg", "mean"),
    ("average", "mean"),
    ("percentile", "quantile"),
    ("median", "quantile"),
    ("merge", "combine"),
    ("summarize", "group"),
    ("timeshift", "shift"),
    ("distinct", "unique"),
    ("moving", "rolling"),
    ("sliding", "rolling"),
    ("legend", "alias"),
    ("rename", "alias"),
];

/// One operator, as `/api/v1/operators` lists it.
#[derive(Serialize)]
pub struct Usage {
    name: &'static str,
    usage: &'static str,
    summary: &'static str,
}

/// Every operator.
pub fn operators() -> impl Iterator<Item = Usage> {
    USAGES.into_iter().map(|(usage, summary)| Usage {
        name: usage.split_once('(').map_or(usage, |(name, _)| name),
        usage,
        summary,
    })
}

/// The usage line of the operator `name`, or an error that offers the nearest one.
pub fn usage_of(name: &str) -> Result<&'static str> {
    let operator = operators().find(|operator| operator.name == name);
    operator.map(|operator| operator.usage).ok_or_else(|| unknown_operator(name))
}

fn unknown_operator(name: &str) -> QueryError {
    let typed: String = name.chars().take(32).collect::<String>().to_lowercase();
    let spellings = operators().map(|Usage { name, .. }| (name, name)).chain(SYNONYMS);
    let nearest = spellings
        .min_by_key(|(spelling, _)| strsim::damerau_levenshtein(spelling, &typed))
        .map_or("fetch", |(_, operator)| operator);
    QueryError::invalid(format!("unknown operator {}", quoted(name)))
        .advise(format!("did you mean {nearest}?"))
}
