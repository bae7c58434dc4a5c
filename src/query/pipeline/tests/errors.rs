//! What a faulty query is told.

use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use super::*;

#[test]
fn errors_name_the_cause_and_the_column() {
    let bench = Bench::with("a:1|ms");
    #[rustfmt::skip]
    let cases = [
        (r#"quantil(fetch("a"), 0.5)"#, r#"unknown operator "quantil" at column 1: did you mean quantile?"#),
        (r#"count(FECTH("a"))"#, "at column 7: did you mean fetch?"),
        (r#"avg("a")"#, "did you mean mean?"),
        (r#"quantile("é", 99)"#, r#""99" is not a share from 0 to 1 at column 15"#),
        (r#"quantile("a")"#, "quantile needs a share at column 13: write quantile(x, 0.5, 0.99)"),
        (r#"quantile(0.5, "a")"#, "quantile needs series at column 10"),
        (r#"quantile("a", NaN)"#, "is not a number at column 15"),
        (r#"count(fetch("a")"#, "the query ends at column 17: expected a comma or a closing"),
        (r#"count("a"))"#, r#"unexpected ")" at column 11"#),
        (r#"count("a\")"#, "no closing quote starts at column 7"),
        ("count(“a”)", r#"unexpected "“" at column 7"#),
        (r#"count("é.{a")"#, "lacks a closing } at column 10"),
        (r#"count("a", "b")"#, "an argument too many at column 12"),
        ("fetch(a.b)", "needs a pattern in quotes at column 7"),
        ("a.b", r#"found "a.b" at column 1"#),
        ("", "the query ends at column 1"),
        (r#"fetch("a", typ="timer")"#, r#"option "typ" at column 12"#),
        (r#"fetch("a", type="time")"#, "counter, gauge or set at column 17"),
        (r#"fetch("a", "soon")"#, "is not a time at column 12"),
        (r#"fetch("a", now, -1h)"#, "from is after to at column 1"),
        (r#"group("ages", "a")"#, "is not a bucket at column 7"),
        (r#"group("a")"#, "is not a bucket"),
        (r#"group("0s", "a")"#, "is not a bucket"),
        (r#"group("days", "a", tz="Mars/Base")"#, "unknown time zone \"Mars/Base\" at column 23"),
        (r#"shift("-1d", "a")"#, "is not a duration at column 7"),
        (r#"coalesce(count("a"))"#, "count gives results, but windows are needed at column 10"),
        (r#"top(5, fetch("a"))"#, "top needs a statistic at column 8"),
        (r#"top(0, max("a"))"#, "is not a count from 1 at column 5"),
        (r#"top(1, search("a"))"#, "search gives names"),
        (r#"histogram("a", 5, 5)"#, "edges in rising order at column 16"),
        (r#"trimmed_mean("a", 0.9, 0.1)"#, "the lower share first"),
        (r#"combine("a", by="")"#, "by needs 1 to 16"),
        ("1 + 2", "the query has numbers but no series at column 1"),
        (r#"sum("a") /"#, "the query ends at column 11"),
        (r#"sum("a") * * 2"#, r#"unexpected "*" at column 12"#),
        (r#"sum("a") sum("a")"#, "at column 10: expected the end of the query, or a sign such as +"),
        (r#"(sum("a") + 1"#, "at column 14: expected a closing parenthesis"),
        (r#"sum("a") / b"#, r#"found "b" at column 12"#),
        (r#"quantile("a" + "a", 0.5)"#, "arithmetic gives results, but windows are needed at column 10"),
        (r#"sum("a", by="dc")"#, r#"write sum(combine(x, by="region"))"#),
        (r#"sum(1 + 2)"#, "sum needs series at column 5"),
        (r#"alias(5, "a")"#, "alias needs series at column 7"),
        (r#"alias(sum("a"))"#, "alias needs a name at column 15"),
        (r#"bottom(5, "a")"#, "bottom needs a statistic at column 11"),
        (r#"below(sum("a"), 1 / 2)"#, "below needs a threshold at column 17"),
        (r#"coalesce(rolling(5m, "a"))"#, "coalesce of a rolling would count values many times"),
        (r#"rolling(1h, shift(1d, rolling(5m, "a")))"#, "rolling of a rolling"),
        (r#"rolling(5m, coalesce("a"))"#, "rolling needs steps"),
        (r#"combine(rolling(5m, "a"), "a")"#, "combine's inputs differ in their rolling"),
    ];
    for (query, expected) in cases {
        let error = bench.error(query);
        assert_eq!(error.fault, QueryFault::Invalid, "{query}");
        assert!(error.to_string().contains(expected), "{query}: {error}");
    }
}

#[test]
fn no_mix_of_operators_and_extreme_arguments_panics() {
    #[rustfmt::skip]
    let words = prop::sample::select(vec![
        "0", "1", "0.5", "-1", "1e308", "-1e308", "5e-324", "253402128000", "100y", "-100y", "7s",
        "now", "now+100y", "\"weeks\"", "\"é\"", "'*'",
    ]);
    let leaves = (words.clone(), words.clone())
        .prop_flat_map(|(a, b)| prop_oneof![3 => Just("'*'".to_owned()), 1 => Just(format!("fetch('*', {a}, {b})"))]);
    let lengths = prop::sample::select(vec!["1", "7s", "90m", "1w", "100y"]);
    let sources = leaves.prop_recursive(6, 16, 2, move |inner| {
        (inner.clone(), inner, lengths.clone(), 0..5).prop_map(
            |(x, y, length, which)| match which {
                0 => format!("coalesce({x})"),
                1 => format!("combine({x}, {y}, by={length})"),
                2 => format!("shift({length}, {x})"),
                3 => format!("group({length}, {x})"),
                _ => format!("group({length}, {x}, tz='Pacific/Apia')"),
            },
        )
    });
    let shapes = prop::sample::select(vec![
        "X",
        "rate(X)",
        "quantile(X, W)",
        "rank(X, W)",
        "histogram(X, W)",
        "trimmed_mean(X, 0, W)",
        "above(stddev(X), W)",
        "top(W, sum(X))",
        "rate(rolling(1m, X))",
        "mean(quantile(X, 0.5) * W) / sum(rate(X))",
        "bottom(W, X / (W - X))",
    ]);
    let bench = Bench::with("a:1:1e15|ms a:-3|h|@0.3@T10 a:1|c@T7000 a:2|g b:x|s");
    let config = crate::testing::repeatable(1000);
    let outcome =
        TestRunner::new(config).run(&(shapes, sources, words), |(shape, source, word)| {
            let query = shape.replace('X', &source).replace('W', word);
            match bench.try_with(&query, &Options::default()).map(|answer| answer.output) {
                Ok(Output::Series(all)) => {
                    for Series { points, .. } in all {
                        prop_assert!(points.iter().all(|p| p.start < p.end && p.value.is_finite()));
                        prop_assert!(points.is_sorted_by(|a, b| a.end <= b.start), "{query}");
                    }
                }
                other => prop_assert!(other.is_err_and(|error| error.column.is_some()), "{query}"),
            }
            Ok(())
        });
    outcome.unwrap();
}
