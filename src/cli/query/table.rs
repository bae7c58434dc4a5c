//! An answer as a table for people.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;

use crate::base::{Seconds, TimeRange};
use crate::cli::client::inert;
use crate::cli::client::layout::{number, table, time};
use crate::query::{JsonAnswer, JsonSeries, Point};

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const SPARKLINE_CELLS: i64 = 30;
/// An answer about one series lists its windows too, if they fit on a screen.
const MAX_LISTED_WINDOWS: usize = 60;

/// The name, type and statistic of a series, then `cells`.
fn row(series: &JsonSeries, cells: impl IntoIterator<Item = String>) -> Vec<String> {
    let tags = series.tags.iter().map(|(key, value)| match value.as_str() {
        Some("") => format!(";{key}"),
        Some(text) => format!(";{key}={text}"),
        None => format!(";{key}={value}"),
    });
    let tags = tags.filter(|_| series.alias.is_none());
    let label = std::iter::once(series.name.to_string()).chain(tags).collect();
    [label, series.kind.name().to_owned(), series.stat.to_string()]
        .into_iter()
        .chain(cells)
        .collect()
}

fn bounds(point: &Point) -> String {
    match point.bounds {
        Some((lower, upper)) if lower == upper => "exact".to_owned(),
        Some((lower, upper)) => format!("{}..{}", number(lower), number(upper)),
        None => "unknown".to_owned(),
    }
}

pub fn render(answer: &JsonAnswer, zone: &TimeZone) -> String {
    let series = answer.series.as_deref().unwrap_or_default();
    let spans = series
        .iter()
        .flat_map(|series| series.points.iter())
        .map(|point| TimeRange { from: point.start, to: point.end });
    let Some(span) = spans.reduce(TimeRange::union) else {
        let names: Vec<_> =
            answer.names.as_deref().unwrap_or_default().iter().map(|name| inert(name)).collect();
        return if names.is_empty() { "no data".to_owned() } else { names.join("\n") };
    };
    let has_trend = series.iter().any(|series| series.points.len() > 1);
    let mut parts = vec![if has_trend { trends(series, span) } else { single_values(series) }];
    if has_trend
        && series.iter().all(|other| {
            (&other.name, &other.tags, &other.kind)
                == (&series[0].name, &series[0].tags, &series[0].kind)
        })
    {
        parts.extend(windows(series, zone));
    }
    parts.push(format!("{} to {}", time(span.from, zone), time(span.to, zone)));
    parts.join("\n\n")
}

fn single_values(series: &[JsonSeries]) -> String {
    let rows = series.iter().filter_map(|series| {
        let point = series.points.first()?;
        Some(row(series, [number(point.value), bounds(point), number(point.count)]))
    });
    table(&["series", "type", "stat", "value", "bounds", "count"], 3, rows)
}

fn trends(series: &[JsonSeries], span: TimeRange) -> String {
    let rows = series.iter().filter_map(|series| {
        let values = series.points.iter().map(|point| point.value);
        let extreme = |pick| number(values.clone().fold(f64::NAN, pick));
        let last = series.points.last()?;
        let (min, max) = (extreme(f64::min as fn(f64, f64) -> f64), extreme(f64::max));
        let trend = sparkline(&series.points, span);
        Some(row(series, [trend, min, max, number(last.value), bounds(last)]))
    });
    table(&["series", "type", "stat", "trend", "min", "max", "last", "bounds"], 4, rows)
}

/// A row for each window of one series, and a column for each statistic.
fn windows(stats: &[JsonSeries], zone: &TimeZone) -> Option<String> {
    let mut rows = BTreeMap::new();
    for (column, series) in stats.iter().enumerate() {
        for point in series.points.iter() {
            let row = rows.entry(point.start).or_insert_with(|| {
                [
                    vec![time(point.start, zone), number(point.count)],
                    vec![String::new(); 2 * stats.len()],
                ]
                .concat()
            });
            (row[2 * column + 2], row[2 * column + 3]) = (number(point.value), bounds(point));
            if rows.len() > MAX_LISTED_WINDOWS {
                return None;
            }
        }
    }
    let columns = stats.iter().flat_map(|series| [series.stat.as_ref(), "bounds"]);
    Some(table(
        &["start", "count"].into_iter().chain(columns).collect::<Vec<_>>(),
        1,
        rows.into_values(),
    ))
}

/// A line of bars. Each cell has the highest value in its part of `span`, so no spike is lost. A gap is a space.
fn sparkline(points: &[Point], span: TimeRange) -> String {
    let seconds = span.to as f64 - span.from as f64;
    let cell_at = |time: Seconds| {
        ((time as f64 - span.from as f64) * SPARKLINE_CELLS as f64 / seconds) as usize
    };
    let mut cells = [None::<f64>; SPARKLINE_CELLS as usize];
    for point in points.iter().filter(|point| !point.value.is_nan()) {
        let first = cell_at(point.start);
        for cell in cells.iter_mut().take(cell_at(point.end).max(first + 1)).skip(first) {
            *cell = Some(cell.map_or(point.value, |highest| highest.max(point.value)));
        }
    }
    let (low, high) = (cells.iter().flatten())
        .fold((f64::MAX, f64::MIN), |(low, high), &value| (low.min(value), high.max(value)));
    // A flat line divides zero by zero, which converts to the lowest bar.
    let bar = |value: f64| {
        BARS[((value - low) / (high - low) * (BARS.len() - 1) as f64).round() as usize]
    };
    cells.iter().map(|cell| cell.map_or(' ', bar)).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn point(start: i64, value: f64) -> Value {
        json!({"start": start, "end": start + 10, "count": 5, "value": value, "lower": value - 1.0, "upper": value})
    }

    fn rendered(name: &str, points: Vec<Value>) -> String {
        let series = json!({"name": name, "tags": {"dc": "eu"}, "type": "timer", "stat": "p99", "points": points});
        render(&serde_json::from_value(json!({ "series": [series] })).unwrap(), &TimeZone::UTC)
    }

    #[test]
    fn one_value_has_its_bounds_and_a_hostile_name_stays_text() {
        let expected = "\
series              type   stat  value      bounds  count
a\\u{1b}[2J\\n;dc=eu  timer  p99    41.5  40.5..41.5      5

1970-01-01 00:00:00 UTC to 1970-01-01 00:00:10 UTC";
        assert_eq!(rendered("a\x1b[2J\n", vec![point(0, 41.5)]), expected);
    }

    #[test]
    fn a_sparkline_keeps_gaps_and_a_single_spike() {
        let starts = (0..3000).filter(|index| !(1000..1200).contains(index));
        let points = starts.map(|index| point(index * 10, if index == 2950 { 90.0 } else { 2.0 }));
        let text = rendered("a", points.collect());
        assert!(text.contains(&format!("{}  {}█", "▁".repeat(10), "▁".repeat(17))), "{text}");
        assert!(!text.contains("start"), "{text}");
    }
}
