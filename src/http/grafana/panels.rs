//! `/query`: the series and tables of a panel.

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::annotations::{self, MAX_EVENTS};
use super::request::{Format, Request, Target, arguments};
use crate::base::{Seconds, TimeRange, align_down, align_up};
use crate::model::Event;
use crate::query::{
    EventQuery, LazySeq, Length, Options, Output, Point, QueryContext, QueryError, Rendered,
    Result, Series, Unit, parse_length, step_for, tags_of,
};

const MAX_TARGETS: usize = 256;
/// The most points in a line, for a request that gives neither an interval nor a limit.
const USUAL_POINTS: usize = 1000;

const POINT_COLUMNS: [(&str, &str); 7] = [
    ("Time", "time"),
    ("Series", "string"),
    ("Statistic", "string"),
    ("Value", "number"),
    ("Lower", "number"),
    ("Upper", "number"),
    ("Count", "number"),
];

/// Those of [`POINT_COLUMNS`] that are in the result's unit.
const VALUE_COLUMNS: std::ops::Range<usize> = 3..6;

pub fn query(context: &QueryContext<'_>, request: &Request) -> Result<Rendered> {
    if request.targets.len() > MAX_TARGETS {
        return Err(QueryError::invalid(format!("a panel is limited to {MAX_TARGETS} queries")));
    }
    let range = request.range(context)?;
    let step =
        calendar_step(request).or_else(|| step(context, request, range).map(Length::Seconds));
    let options = Options { range, step, filters: request.filters()?, ..Options::default() };
    let mut answers = Vec::new();
    for target in &request.targets {
        answers.extend(answer(context, target, &options).map_err(|error| {
            // One failure fails the whole panel, so it says which query to mend.
            let Some(name) = target.ref_id.as_str().filter(|_| request.targets.len() > 1) else {
                return error;
            };
            let column = error.column;
            let mut named = error.in_parameter(&format!("query {name}"));
            named.column = column;
            named
        })?);
    }
    context.json(&LazySeq(|| answers.iter().flat_map(Answer::elements)))
}

/// An interval such as `1M` or `1y`, whose milliseconds are only those of 30 or 365 days.
fn calendar_step(request: &Request) -> Option<Length> {
    let length = parse_length(request.interval.as_str()?).ok()?;
    matches!(length, Length::Months(_)).then_some(length)
}

/// The panel's interval in whole windows, or longer if that would make too many points.
fn step(context: &QueryContext<'_>, request: &Request, range: TimeRange) -> Option<Seconds> {
    let range = TimeRange { from: range.from.max(context.snapshot.min_time()), ..range };
    if range.to == TimeRange::ALL.to && request.interval_ms.is_none() {
        return None;
    }
    let resolution = context.snapshot.finest_length_at(range.from).unwrap_or(1);
    let interval = request.interval_ms.unwrap_or(0.0) / 1000.0;
    let step = align_up(interval.ceil().clamp(1.0, 1e9) as i64, resolution);
    let hinted =
        request.max_data_points.filter(|&points| points >= 1.0).map(|points| points as usize);
    let Some(max_points) = hinted.or(request.interval_ms.is_none().then_some(USUAL_POINTS)) else {
        return Some(step);
    };
    let fits = |step: &i64| {
        (align_up(range.to, *step) - align_down(range.from, *step)) / step <= max_points as i64
    };
    // A range that starts inside a step touches one more.
    let round = |points| align_up(step_for(range, points), resolution).max(step);
    Some([step, round(max_points)].into_iter().find(fits).unwrap_or_else(|| round(max_points - 1)))
}

/// What one query found.
struct Answer<'a> {
    ref_id: &'a Value,
    content: Content,
    /// The unit that the query asks for in place of its results' own.
    unit: Option<String>,
    warnings: Vec<String>,
}

enum Content {
    Series(Vec<Series>, Format),
    Names(Vec<String>),
    Events(Vec<Event>),
}

fn answer<'a>(
    context: &QueryContext<'_>,
    target: &'a Target,
    options: &Options,
) -> Result<Option<Answer<'a>>> {
    let Some(text) = target.text() else { return Ok(None) };
    let ref_id = &target.ref_id;
    if let Some(words) = arguments("events", &text) {
        let content =
            Content::Events(EventQuery::parse(words)?.run(context, options.range, MAX_EVENTS)?);
        return Ok(Some(Answer { ref_id, content, unit: None, warnings: Vec::new() }));
    }
    let (format, unit) = (target.format()?, target.unit()?);
    let (mut series, mut warnings) = (Vec::new(), Vec::new());
    for form in target.forms(&text)? {
        let mut found = form.evaluate(context, options)?;
        found.warnings.retain(|warning| !warnings.contains(warning));
        warnings.append(&mut found.warnings);
        match found.output {
            Output::Series(mut more) => series.append(&mut more),
            Output::Names(names) => {
                return Ok(Some(Answer { ref_id, content: Content::Names(names), unit, warnings }));
            }
        }
    }
    Ok(Some(Answer { ref_id, content: Content::Series(series, format), unit, warnings }))
}

/// One item of the reply.
struct Element<'a> {
    answer: &'a Answer<'a>,
    /// `None` for a table of the whole answer.
    line: Option<(&'a Series, Side)>,
}

/// Which number of each point a line draws, and what that adds to its name.
type Side = (&'static str, fn(&Point) -> Option<f64>);

const SIDES: [Side; 3] = [
    ("", |point| Some(point.value)),
    (" lower", |point| Some(point.bounds?.0)),
    (" upper", |point| Some(point.bounds?.1)),
];

impl Answer<'_> {
    /// Grafana's name for the unit that all of `list` have.
    fn unit_of(&self, list: &[Series]) -> Option<&str> {
        let shared = list.first()?.unit.filter(|&unit| list.iter().all(|it| it.unit == Some(unit)));
        self.unit.as_deref().or(shared.map(|unit| match unit {
            Unit::Milliseconds => "ms",
            Unit::PerSecond => "cps",
            Unit::Share => "percentunit",
        }))
    }
    fn elements(&self) -> Vec<Element<'_>> {
        let lines = match &self.content {
            // An empty table carries the warnings, since the reply has no other place for them.
            Content::Series(list, _) if list.is_empty() && !self.warnings.is_empty() => vec![None],
            Content::Series(list, format) if *format != Format::Table => {
                let sides = &SIDES[..if *format == Format::Bounds { 3 } else { 1 }];
                let lines_of = |series| sides.iter().map(move |&side| Some((series, side)));
                list.iter().flat_map(lines_of).collect()
            }
            _ => vec![None],
        };
        lines.into_iter().map(|line| Element { answer: self, line }).collect()
    }
}

impl Serialize for Element<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Answer { ref_id, content, warnings, .. } = self.answer;
        let mut map = serializer.serialize_map(None)?;
        match (self.line, content) {
            (Some((series, side)), _) => {
                write_line(&mut map, series, side)?;
                if let Some(unit) = self.answer.unit_of(std::slice::from_ref(series)) {
                    map.serialize_entry("unit", unit)?;
                }
            }
            (None, Content::Series(list, _)) => {
                let mut columns = columns(&POINT_COLUMNS);
                if let Some(unit) = self.answer.unit_of(list) {
                    for column in &mut columns[VALUE_COLUMNS] {
                        column["unit"] = unit.into();
                    }
                }
                write_table(&mut map, columns, || point_rows(list))?
            }
            (None, Content::Names(names)) => {
                let columns = columns(&[("Series", "string")]);
                write_table(&mut map, columns, || names.iter().map(|name| [name]))?
            }
            (None, Content::Events(events)) => {
                write_table(&mut map, columns(&annotations::COLUMNS), || {
                    events.iter().map(annotations::row)
                })?
            }
        }
        if !ref_id.is_null() {
            map.serialize_entry("refId", ref_id)?;
        }
        if !warnings.is_empty() {
            let notices =
                warnings.iter().map(|text| json!({ "severity": "warning", "text": text }));
            map.serialize_entry("meta", &json!({ "notices": notices.collect::<Value>() }))?;
        }
        map.end()
    }
}

fn write_line<M: SerializeMap>(
    map: &mut M,
    series: &Series,
    (suffix, number): Side,
) -> Result<(), M::Error> {
    let label = series.label() + suffix;
    map.serialize_entry("target", &label)?;
    let tags = tags_of(series.key.as_ref());
    if !tags.is_empty() {
        map.serialize_entry("tags", &tags)?;
        // Without it, the legend shows only the tags.
        map.serialize_entry("title", &label)?;
    }
    let datapoints = || {
        series.points.iter().enumerate().flat_map(|(index, point)| {
            let next = series.points.get(index + 1);
            let gap = next.filter(|next| next.start > point.end).map(|_| (None, point.end * 1000));
            [(number(point), point.start * 1000)].into_iter().chain(gap)
        })
    };
    map.serialize_entry("datapoints", &LazySeq(datapoints))
}

fn columns(names_and_types: &[(&str, &str)]) -> Vec<Value> {
    names_and_types.iter().map(|(text, kind)| json!({ "text": text, "type": kind })).collect()
}

fn write_table<M: SerializeMap, I: Iterator<Item: Serialize>>(
    map: &mut M,
    columns: Vec<Value>,
    rows: impl Fn() -> I,
) -> Result<(), M::Error> {
    map.serialize_entry("type", "table")?;
    map.serialize_entry("columns", &columns)?;
    map.serialize_entry("rows", &LazySeq(rows))
}

/// A row for each point, in order of time across all series.
fn point_rows(list: &[Series]) -> impl Iterator<Item: Serialize> {
    let points =
        list.iter().flat_map(|series| series.points.iter().map(move |point| (series, point)));
    let mut points: Vec<_> = points.collect();
    points.sort_by_key(|(_, point)| point.start);
    points.into_iter().map(|(series, point)| {
        let (lower, upper) = point.bounds.unzip();
        (
            point.start * 1000,
            series.alias.clone().unwrap_or_else(|| series.key.to_string()),
            &series.stat,
            point.value,
            lower,
            upper,
            point.count,
        )
    })
}
