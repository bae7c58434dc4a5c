//! What a heading says about its column.

use std::sync::LazyLock;

use regex::Regex;

/// The headings of each column, best first, as [`plain`] leaves them.
pub const TIME: &[&str] = &["time", "timestamp", "datetime", "ts", "date"];
pub const SERIES: &[&str] = &["series", "seriesname", "metric", "metricname", "name"];
pub const VALUE: &[&str] = &["value", "metricvalue"];
pub const KIND: &[&str] = &["type", "metrictype", "kind"];

/// A heading without its case, its punctuation or a unit in brackets.
pub fn plain(heading: &str) -> String {
    let name = heading.split(['(', '[', '（']).next().unwrap_or_default();
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Whether the user's `name` means `heading`. It may have a space for a line break, and doubled quotes.
pub fn is_named(heading: &str, name: &str) -> bool {
    let typed = |text: &str| text.trim().to_lowercase().replace('\n', " ").replace("\"\"", "\"");
    typed(heading) == typed(name)
}

/// The words of `response_time`, `Response Time` or `responseTime`, in lower case.
pub fn words(heading: &str) -> Vec<String> {
    let (mut spaced, mut follows_lower) = (String::new(), false);
    for character in heading.chars() {
        if follows_lower && character.is_uppercase() {
            spaced.push(' ');
        }
        follows_lower = character.is_lowercase();
        spaced.push(if character.is_alphanumeric() { character } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}

/// Whether one of a heading's [`words`] suggests timings.
pub fn is_about_timing(word: &str) -> bool {
    let known =
        "latency latencies duration elapsed took taken time ttime delay rt rtt wait value ms";
    known.split(' ').any(|known| known == word)
}

/// Whether a column's numbers are labels, such as HTTP statuses, and not measurements.
pub fn is_about_codes(heading: &str) -> bool {
    let is_code = |word: &String| ["status", "code", "id", "port", "seq"].contains(&&**word);
    words(heading).last().is_some_and(is_code)
}

fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("the pattern is well formed")
}

static PERCENTILE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?ix) percentile | quantile | median | percentage\ served
        | (?: ^ | [^a-z0-9] ) (?: (?: t?p | pct | upper ) [(_]? (?: 50 | 75 | 9\d+ ) | \d\d th )
        | ^ \d\d [\d.]* \ ? %",
    )
});
static AVERAGE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?ix) (?: ^ | [^a-z] ) (?: (?: mean | avg | average ) (?: [^a-z] | $ ) | (?: max | min | upper | lower ) $ )",
    )
});

pub fn is_percentile(name: &str) -> bool {
    PERCENTILE.is_match(name)
}

/// A note, if the values of a column or series seem to be statistics that were computed already.
pub fn computed_note(name: &str) -> Option<String> {
    (is_percentile(name) || AVERAGE.is_match(name)).then(|| {
        format!(
            "{} suggests percentiles or averages that were already computed. They are taken as raw values, and their percentiles are not those of the requests behind them",
            super::text::excerpt(name)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn computed_values_are_told_from_raw_ones() {
        let computed =
            "p99|api.P99_9|p(95)|99.9%|95th pct|a.upper_90|a.mean|Avg ms|Max|a{quantile=\"0.5\"}";
        for name in computed.split('|') {
            assert!(computed_note(name).is_some(), "{name}");
        }
        for name in ["latency_ms", "http2", "shop99", "meaning", "admin", "cpu %", "p2p"] {
            assert_eq!(computed_note(name), None, "{name}");
        }
    }
}
