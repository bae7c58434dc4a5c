//! Writes answers as JSON, as CSV, or as flat rows for Grafana's Infinity plugin.

use std::borrow::Cow;
use std::io::{self, Write};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value, json};

use super::answer::{Explanation, PlannedFetch};
use super::error::quoted;
use super::metadata::Listed;
use super::rendered::{Metered, Rendered, render, write_json};
use super::{Answer, Budget, Output, Point, QueryContext, QueryError, Result, Series, Unit};
use crate::base::{Seconds, short_duration};
use crate::model::{MetricType, Selector, SeriesKey, SeriesRef};
use crate::store::Resolution;

/// Every whole number up to this one is exact as a float.
const LARGEST_WHOLE: f64 = (1_u64 << 53) as f64;

/// The form of a reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// Series with their points.
    #[default]
    Json,
    /// A line for each point.
    Csv,
    /// A JSON object for each point, in order of time.
    Rows,
}

impl FromStr for Format {
    type Err = QueryError;

    fn from_str(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().as_str() {
            "json" => Ok(Self::Json),
            "csv" => Ok(Self::Csv),
            "rows" => Ok(Self::Rows),
            _ => Err(QueryError::invalid(format!("unknown format {}", quoted(text)))
                .advise("use json, csv or rows")),
        }
    }
}

impl Answer {
    /// The body of the reply.
    pub fn render(&self, format: Format, budget: &Budget) -> Result<Rendered> {
        render(budget, |out| match (format, &self.output) {
            (Format::Json, _) => write_json(out, self),
            (Format::Csv, output) => write_csv(out, output),
            (Format::Rows, Output::Series(series)) => write_rows(out, series),
            (Format::Rows, Output::Names(names)) => {
                write_json(out, &LazySeq(|| names.iter().map(|name| json!({ "name": name }))))
            }
        })
    }
}

impl Listed {
    /// The body of the reply, as JSON.
    pub fn render(&self, warnings: &[String], context: &QueryContext<'_>) -> Result<Rendered> {
        #[derive(Serialize)]
        struct Reply<'a, S> {
            series: S,
            total: usize,
            truncated: bool,
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            warnings: &'a [String],
        }
        let describe = |key: &SeriesKey| {
            let series = key.as_ref();
            let (name, tags, selector) =
                (series.name(), tags_of(series), Selector::text_for(series));
            json!({ "name": name, "tags": tags, "type": series.kind, "selector": selector })
        };
        let series = LazySeq(|| self.series.iter().map(describe));
        let truncated = self.total > self.series.len();
        context.json(&Reply { series, total: self.total, truncated, warnings })
    }
}

/// Writes rows in order of time across all series, which Infinity needs in order to tell them apart.
fn write_rows(out: &mut Metered<'_>, series: &[Series]) -> io::Result<()> {
    #[derive(Serialize)]
    struct Row<'a> {
        time: i64,
        series: &'a str,
        value: Number,
    }
    let count: usize = series.iter().map(|series| series.points.len()).sum();
    // Sorting takes as much again.
    let _memory = out.budget.reserve(2 * count * size_of::<Row<'_>>()).map_err(io::Error::other)?;
    let labels: Vec<_> = series.iter().map(Series::label).collect();
    let mut rows: Vec<_> = (series.iter().zip(&labels))
        .flat_map(|(series, label)| {
            let row =
                |p: &Point| Row { time: p.start * 1000, series: label, value: Number(p.value) };
            series.points.iter().map(row)
        })
        .collect();
    rows.sort_by_key(|row| row.time);
    write_json(out, &rows)
}

fn write_csv(out: &mut Metered<'_>, output: &Output) -> io::Result<()> {
    let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(out);
    write_records(&mut writer, output).map_err(|error| match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    })?;
    writer.flush()
}

fn write_records(writer: &mut csv::Writer<impl Write>, output: &Output) -> csv::Result<()> {
    let all_series = match output {
        Output::Series(series) => series,
        Output::Names(names) => {
            writer.write_record(["name"])?;
            return names.iter().try_for_each(|name| writer.write_record([defused(name)]));
        }
    };
    writer.write_record("name,tags,type,stat,start,end,count,value,lower,upper".split(','))?;
    for series @ Series { key, stat, points, .. } in all_series {
        let key = key.as_ref();
        let escape = |tag: &str| tag.replace('\\', r"\\").replace(';', r"\;");
        let tags = key.tag_texts().map(escape).collect::<Vec<_>>().join(";");
        let identity = (defused(series.name()), defused(&tags), key.kind.name(), defused(stat));
        for point in points {
            let (lower, upper) = point.ends();
            let (count, value) = (Number(point.count), Number(point.value));
            writer.serialize((&identity, point.start, point.end, count, value, lower, upper))?;
        }
    }
    Ok(())
}

/// Puts an apostrophe before what a spreadsheet would run as a formula. In some locales it starts
/// a new cell after each semicolon.
pub(super) fn defused(text: &str) -> String {
    let cells = text.split(';').map(|cell| {
        let is_formula = cell.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
        format!("{}{cell}", if is_formula { "'" } else { "" })
    });
    cells.collect::<Vec<_>>().join(";")
}

/// The tags as a JSON object. The values of a key that repeats are joined by commas.
pub fn tags_of(series: SeriesRef<'_>) -> Map<String, Value> {
    let mut tags = Map::new();
    for (key, value) in series.tags() {
        match tags.get_mut(key) {
            Some(Value::String(values)) => values.extend([",", value]),
            _ => drop(tags.insert(key.to_owned(), value.into())),
        }
    }
    tags
}

/// A sequence that is made while it is written.
pub struct LazySeq<F>(pub F);

impl<F: Fn() -> I, I: Iterator<Item: Serialize>> Serialize for LazySeq<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0())
    }
}

/// A number that is written without a decimal point if it is whole.
pub struct Number(pub f64);

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let whole = self.0 as i64;
        if whole as f64 == self.0 && self.0.abs() <= LARGEST_WHOLE {
            serializer.serialize_i64(whole)
        } else {
            serializer.serialize_f64(self.0)
        }
    }
}

impl Point {
    fn ends(&self) -> (Option<Number>, Option<Number>) {
        self.bounds.map(|(lower, upper)| (Number(lower), Number(upper))).unzip()
    }
}

/// JSON has `null` for a number that is not finite.
impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(Option::deserialize(deserializer)?.unwrap_or(f64::NAN)))
    }
}

/// An [`Answer`] as the server writes it and the command line reads it. `S` is a list of series.
#[derive(Serialize, Deserialize)]
pub struct JsonAnswer<'a, S = Vec<JsonSeries<'a>>> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub series: Option<S>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub names: Option<Cow<'a, [String]>>,
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub warnings: Cow<'a, [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    explain: Option<Value>,
}

#[derive(Serialize, Deserialize)]
pub struct JsonSeries<'a> {
    pub name: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alias: Option<Cow<'a, str>>,
    pub tags: Map<String, Value>,
    #[serde(rename = "type")]
    pub kind: MetricType,
    pub stat: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<Unit>,
    pub points: Cow<'a, [Point]>,
}

#[derive(Serialize, Deserialize)]
struct JsonPoint {
    start: Seconds,
    end: Seconds,
    count: Number,
    value: Number,
    lower: Option<Number>,
    upper: Option<Number>,
}

impl Serialize for Point {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (lower, upper) = self.ends();
        let (count, value) = (Number(self.count), Number(self.value));
        JsonPoint { start: self.start, end: self.end, count, value, lower, upper }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Point {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let JsonPoint { start, end, count, value, lower, upper } =
            JsonPoint::deserialize(deserializer)?;
        let bounds = lower.zip(upper).map(|(lower, upper)| (lower.0, upper.0));
        Ok(Self { start, end, count: count.0, value: value.0, bounds })
    }
}

impl Serialize for Series {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let key = self.key.as_ref();
        let series = JsonSeries {
            name: self.name().into(),
            alias: self.alias.as_deref().map(Cow::from),
            tags: tags_of(key),
            kind: key.kind,
            stat: Cow::from(&self.stat),
            unit: self.unit,
            points: Cow::from(&self.points),
        };
        series.serialize(serializer)
    }
}

impl Serialize for Answer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (series, names) = match &self.output {
            Output::Series(series) => (Some(series), None),
            Output::Names(names) => (None, Some(names.into())),
        };
        let (warnings, explain) =
            (Cow::from(&self.warnings), self.explanation.as_ref().map(explain));
        JsonAnswer { series, names, warnings, explain }.serialize(serializer)
    }
}

fn explain(Explanation { fetches, reads, elapsed }: &Explanation) -> Value {
    let fetch = |PlannedFetch { selector, series, range, resolution }: &PlannedFetch| {
        let resolution = match *resolution {
            Resolution::Finest => "finest".to_owned(),
            Resolution::Within(seconds) => short_duration(seconds),
            Resolution::Coarsest => "coarsest".to_owned(),
        };
        let (from, to) = (range.from, range.to);
        json!({ "fetch": selector, "series": series, "from": from, "to": to, "resolution": resolution })
    };
    let tiers = reads.stored.iter().map(|(&length, &read)| (short_duration(length), read.into()));
    json!({
        "fetches": fetches.iter().map(fetch).collect::<Value>(),
        "windows_read": tiers.collect::<Map<_, _>>(),
        "windows_in_memory": reads.unwritten,
        "milliseconds": elapsed.as_micros() as f64 / 1000.0,
    })
}
