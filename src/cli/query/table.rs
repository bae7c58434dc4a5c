//! An answer as a table for people.

use std::collections::BTreeMap;

use comfy_table::{CellAlignment, Table, presets};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::base::TimeRange;
use crate::cli::client::inert;

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const SPARKLINE_CELLS: i64 = 30;
/// An answer about one series lists its windows too, if they fit on a screen.
const MAX_LISTED_WINDOWS: usize = 60;

/// The JSON reply to a query.
#[derive(Deserialize)]
pub struct Answer {
    #[serde(default)]
    series: Vec<Series>,
    #[serde(default)]
    names: Vec<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Deserialize)]
struct Series {
    name: String,
    tags: Map<String, Value>,
    #[serde(rename = "type")]
    kind: String,
    stat: String,
    points: Vec<Point>,
}

#[derive(Deserialize)]
struct Point {
    start: i64,
    end: i64,
    count: f64,
    value: Option<f64>,
    lower: Option<f64>,
    upper: Option<f64>,
}

impl Series {
    fn label(&self) -> String {
        let tags = self.tags.iter().map(|(key, value)| match value.as_str() {
            Some("") => format!(";{key}"),
            Some(text) => format!(";{key}={text}"),
            None => format!(";{key}={value}"),
        });
        std::iter::once(self.name.clone()).chain(tags).collect()
    }
}

impl Point {
    fn value(&self) -> String {
        self.value.map_or("-".to_owned(), number)
    }

    fn bounds(&self) -> String {
        match (self.lower, self.upper) {
            (Some(lower), Some(upper)) if lower == upper => "exact".to_owned(),
            (Some(lower), Some(upper)) => format!("{}..{}", number(lower), number(upper)),
            _ => "unknown".to_owned(),
        }
    }
}

/// Times are shown in `zone`.
pub fn render(answer: &Answer, zone: &TimeZone) -> String {
    let series = &answer.series;
    let spans = series
        .iter()
        .flat_map(|series| &series.points)
        .map(|point| TimeRange { from: point.start, to: point.end });
    let Some(span) = spans.reduce(TimeRange::union) else {
        let names: Vec<_> = answer.names.iter().map(|name| inert(name)).collect();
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

fn single_values(series: &[Series]) -> String {
    let rows = series.iter().filter_map(|series| {
        let point = series.points.first()?;
        Some(vec![
            series.label(),
            series.kind.clone(),
            series.stat.clone(),
            point.value(),
            point.bounds(),
            number(point.count),
        ])
    });
    table(&["series", "type", "stat", "value", "bounds", "count"], 3, rows)
}

fn trends(series: &[Series], span: TimeRange) -> String {
    let rows = series.iter().filter_map(|series| {
        let values = series.points.iter().filter_map(|point| point.value);
        let extreme = |pick| values.clone().reduce(pick).map_or("-".to_owned(), number);
        let last = series.points.last()?;
        Some(vec![
            series.label(),
            series.kind.clone(),
            series.stat.clone(),
            sparkline(&series.points, span),
            extreme(f64::min as fn(f64, f64) -> f64),
            extreme(f64::max),
            last.value(),
            last.bounds(),
        ])
    });
    table(&["series", "type", "stat", "trend", "min", "max", "last", "bounds"], 4, rows)
}

/// A row for each window of one series, and a column for each statistic.
fn windows(stats: &[Series], zone: &TimeZone) -> Option<String> {
    let mut rows = BTreeMap::new();
    for (column, series) in stats.iter().enumerate() {
        for point in &series.points {
            let row = rows.entry(point.start).or_insert_with(|| {
                [
                    vec![time(point.start, zone), number(point.count)],
                    vec![String::new(); 2 * stats.len()],
                ]
                .concat()
            });
            (row[2 * column + 2], row[2 * column + 3]) = (point.value(), point.bounds());
            if rows.len() > MAX_LISTED_WINDOWS {
                return None;
            }
        }
    }
    let columns = stats.iter().flat_map(|series| [series.stat.as_str(), "bounds"]);
    Some(table(
        &["start", "count"].into_iter().chain(columns).collect::<Vec<_>>(),
        1,
        rows.into_values(),
    ))
}

/// The first `text_columns` are aligned left, and the rest right.
fn table(header: &[&str], text_columns: usize, rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header.iter().map(|cell| inert(cell)));
    for row in rows {
        table.add_row(row.iter().map(|cell| inert(cell)));
    }
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index >= text_columns {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// How many cells of a terminal `text` takes.
pub fn width(text: &str) -> usize {
    let widths = Table::new().add_row([text]).column_max_content_widths();
    if text.is_empty() { 0 } else { widths[0].into() }
}

/// Each cell has the highest value in its part of `span`, so no spike is lost. A gap is a space.
fn sparkline(points: &[Point], span: TimeRange) -> String {
    let seconds = span.to as f64 - span.from as f64;
    let cell_at =
        |time: i64| ((time as f64 - span.from as f64) * SPARKLINE_CELLS as f64 / seconds) as usize;
    let mut cells = [None::<f64>; SPARKLINE_CELLS as usize];
    for point in points {
        let first = cell_at(point.start);
        for cell in cells.iter_mut().take(cell_at(point.end).max(first + 1)).skip(first) {
            *cell = cell.iter().copied().chain(point.value).reduce(f64::max);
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

/// Six significant digits, and every digit before the point.
fn number(value: f64) -> String {
    if value != 0.0 && !(1e-6..1e15).contains(&value.abs()) {
        return format!("{value:.5e}");
    }
    let decimals = (5.0 - value.abs().log10().floor()).clamp(0.0, 12.0) as usize;
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

fn time(seconds: i64, zone: &TimeZone) -> String {
    Timestamp::from_second(seconds).map_or(seconds.to_string(), |instant| {
        instant.to_zoned_datetime(zone.clone()).strftime("%Y-%m-%d %H:%M:%S %Z").to_string()
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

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

    #[test]
    fn numbers_are_short_but_never_wrong_in_size() {
        let values = [0.0, 100.0, 12.3, -1.234_567_89, 1_234_567.8, 0.000_123_456_78, 1e100];
        assert_eq!(
            values.map(number),
            ["0", "100", "12.3", "-1.23457", "1234568", "0.000123457", "1.00000e100"]
        );
    }
}
