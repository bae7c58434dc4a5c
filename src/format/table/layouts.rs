//! The layouts that are read without options.

use super::heading::{self, KIND, SERIES, TIME, VALUE};
use super::k6;
use super::number::{is_missing, is_number};
use super::series::Kind;
use super::shape::{Column, Shape};
use super::syntax::Syntax;
use super::time;
use super::time_columns::TimeColumns;
use super::unit::Quantity;

/// Who wrote a table.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Origin {
    #[default]
    Unknown,
    /// Time, series, value and perhaps type, in that order and with no header.
    Plain,
    Jmeter,
    K6,
    Grafana,
    Graphite,
}

/// What a table's own layout says of its columns. Anything may be left open.
#[derive(Default)]
pub struct Layout {
    pub origin: Origin,
    pub time: Option<TimeColumns>,
    pub values: Vec<Column>,
    pub series: Option<Column>,
    pub tags: Vec<Column>,
    pub kind: Option<Column>,
}

impl Layout {
    pub fn of(shape: &Shape) -> Self {
        let layouts = [k6, jmeter, grafana, long, headerless];
        layouts.iter().find_map(|layout| layout(shape)).unwrap_or_else(|| {
            let is_kind = |it: &&Column| shape.cells(it).any(|cell| Kind::named(cell).is_some());
            Self {
                values: shape.known(VALUE).into_iter().cloned().collect(),
                series: shape.known(SERIES).cloned(),
                kind: shape.known(KIND).filter(is_kind).cloned(),
                ..Self::default()
            }
        })
    }

    fn new(origin: Origin, shape: &Shape, time: &Column, values: Vec<Column>) -> Self {
        Self { origin, time: Some(TimeColumns::around(time, shape)), values, ..Self::default() }
    }
}

fn k6(shape: &Shape) -> Option<Layout> {
    let used = k6::columns(shape)?;
    let others = shape.columns.iter().filter(|it| it.index.is_some() && !used.contains(it));
    let tags = others.cloned().collect();
    let [time, metric, value] = used;
    Some(Layout {
        series: Some(metric),
        tags,
        ..Layout::new(Origin::K6, shape, &time, vec![value])
    })
}

fn jmeter(shape: &Shape) -> Option<Layout> {
    let (time, value) = (shape.known(&["timestamp"])?, shape.known(&["elapsed"])?);
    shape.known(&["label"])?;
    let tags = ["label", "responsecode", "success"].iter().filter_map(|name| shape.known(&[name]));
    let tags = tags.cloned().collect();
    Some(Layout { tags, ..Layout::new(Origin::Jmeter, shape, time, vec![value.clone()]) })
}

/// A column headed `Time`, and either a column for each series, or labels beside the values.
fn grafana(shape: &Shape) -> Option<Layout> {
    let (header, time) = (shape.header.as_ref()?, shape.known(&["time"])?);
    if !shape.cells(time).any(time::is_plausible) {
        return None;
    }
    let is_used = |it: &&Column| !it.heading.is_empty() || shape.cells(it).next().is_some();
    let others = || shape.columns.iter().filter(|&column| column != time).filter(is_used);
    let is_value = |it: &&Column| it.heading == "Value" || it.heading.starts_with("Value #");
    let has_value = others().any(|it| is_value(&it));
    let (values, mut tags): (Vec<Column>, Vec<Column>) = others().cloned().partition(|column| {
        if has_value {
            return is_value(&column);
        }
        shape.is_numeric(column) && !heading::is_about_codes(&column.heading)
    });
    let named = shape.column("__name__").or(shape.known(SERIES).cloned());
    let series = named.filter(|named| has_value || tags.contains(named));
    tags.retain(|column| Some(column) != series.as_ref());

    // Other programs' text columns may hold ids, so they become tags only on request.
    let has_own_header = header.text.starts_with("\"Time\"");
    let is_grafana = match &series {
        _ if shape.known(KIND).is_some() && series.is_some() => false,
        None if has_value => time.heading == "Time",
        None => has_own_header || (tags.is_empty() && shape.known(SERIES).is_none()),
        // Before version 7, the columns were `Series;Time;Value`.
        Some(series) => {
            has_own_header || (has_value && tags.is_empty() && series.index < time.index)
        }
    };
    (is_grafana && !values.is_empty()).then(|| Layout {
        series,
        tags,
        ..Layout::new(Origin::Grafana, shape, time, values)
    })
}

/// Headings for the time, the series and the value, in any order.
fn long(shape: &Shape) -> Option<Layout> {
    let (time, series, value) = (shape.known(TIME)?, shape.known(SERIES)?, shape.known(VALUE)?);
    let layout = Layout::new(Origin::Unknown, shape, time, vec![value.clone()]);
    Some(Layout { series: Some(series.clone()), kind: shape.known(KIND).cloned(), ..layout })
}

/// Our own order of columns, or Graphite's: `name,time,value` in CSV, and `name value time` for Carbon.
fn headerless(shape: &Shape) -> Option<Layout> {
    let is_split = matches!(shape.syntax, Syntax::Marked(_) | Syntax::Spaced);
    if !is_split || shape.columns.iter().any(|column| !column.heading.is_empty()) {
        return None;
    }
    let at = |index: usize| Column { heading: String::new(), index: Some(index) };
    // Names that are all numbers are more likely another measurement.
    let has_names = |index| shape.cells(&at(index)).any(|cell| !is_number(cell));
    let is_value = |cell: &str| Quantity::is_one(cell) || is_missing(cell);
    let is_plain = shape.sample.iter().any(|row| {
        let is_typed = Kind::named(row.cell(3)).is_some();
        time::is_one(row.cell(0))
            && (row.cells.len() == 3 && is_value(row.cell(2)) || row.cells.len() == 4 && is_typed)
    });
    if is_plain && has_names(1) && shape.syntax != Syntax::Spaced {
        let layout = Layout::new(Origin::Plain, shape, &at(0), vec![at(2)]);
        return Some(Layout { series: Some(at(1)), kind: Some(at(3)), ..layout });
    }
    let (time, value) = [(1, 2), (2, 1)].into_iter().find(|&(time, value)| {
        let mut rows = shape.sample.iter().filter(|row| row.width == 3 || row.cells.len() == 3);
        rows.any(|row| time::is_plausible(row.cell(time)) && is_value(row.cell(value)))
    })?;
    let layout = Layout::new(Origin::Graphite, shape, &at(time), vec![at(value)]);
    (has_names(0) && !shape.cells(&at(0)).any(time::is_plausible))
        .then(|| Layout { series: Some(at(0)), ..layout })
}
