//! Settles which column of a table is which, from its layout and the user's options.

use std::collections::HashSet;

use super::heading;
use super::k6;
use super::layouts::{Layout, Origin};
use super::options::Options;
use super::rows::Row;
use super::series::Series;
use super::shape::{Column, Shape};
use super::text::excerpt;
use super::time_columns::TimeColumns;
use super::unit::Unit;

/// The name of values that have no heading, no series column and no `--name`.
const UNNAMED: &str = "value";

pub struct ValueColumn {
    pub column: Column,
    /// The heading, without a unit in brackets.
    name: String,
    /// The unit that the heading gives.
    pub unit: Option<Unit>,
}

impl ValueColumn {
    fn new(column: Column) -> Self {
        let unit = Unit::of_heading(Series::parse(&column.heading).name);
        let bracket = column.heading.rfind(['(', '[']).filter(|_| unit.is_some());
        let bracket = bracket.filter(|_| column.heading.ends_with([')', ']']));
        let name = column.heading[..bracket.unwrap_or(column.heading.len())].trim_end().to_owned();
        Self { column, name, unit }
    }
}

pub struct Columns {
    pub origin: Origin,
    pub time: Option<TimeColumns>,
    /// At least one.
    pub values: Vec<ValueColumn>,
    pub series: Option<Column>,
    pub kind: Option<Column>,
    /// Each tag's key and column.
    tags: Vec<(String, Column)>,
    has_k6_tags: bool,
    name: Option<String>,
}

impl Columns {
    /// An error says what is missing, and [`refusal`](super::refusal) can then say what to do.
    pub fn find(shape: &Shape, options: &Options) -> Result<Self, String> {
        let find = |name: &String| {
            shape.column(name).ok_or_else(|| format!("there is no column {}", excerpt(name)))
        };
        let values = options.value_column.iter().map(find).collect::<Result<Vec<_>, _>>()?;
        let tags = options.tags().map(find).collect::<Result<Vec<_>, _>>()?;
        let time = options.time_column.as_ref().map(find).transpose()?;
        let series = options.series_column.as_ref().map(find).transpose()?;

        // Whatever the options leave open comes from the layout, unless they use it for something else.
        let given: Vec<&Column> = values.iter().chain(&tags).chain(&time).chain(&series).collect();
        let is_free = |column: &Column| !given.contains(&column);
        let mut layout = Layout::of(shape);
        layout.values.retain(is_free);
        layout.tags.retain(is_free);
        let taken: Vec<&Column> = values.iter().chain(&series).collect();
        layout.time = match &time {
            Some(time) => Some(TimeColumns::around(time, shape)),
            None => (layout.time.filter(|time| time.0.iter().all(|part| !taken.contains(&part))))
                .or_else(|| TimeColumns::find(shape, &taken)),
        };
        layout.series = series.clone().or(layout.series.filter(is_free));
        layout.kind = layout.kind.filter(is_free);
        if options.tag_columns.is_some() {
            layout.tags = tags;
        }
        if !values.is_empty() {
            layout.values = values;
        } else if layout.time.is_none() && options.name.is_none() {
            return Err("it is not clear which columns hold the times and the values".to_owned());
        }

        let key = |column: &Column| match column.heading.is_empty() {
            true => format!("column{}", column.name()),
            false if layout.origin == Origin::K6 => heading::words(&column.heading).join("_"),
            false => column.heading.clone(),
        };
        let mut columns = Self {
            origin: layout.origin,
            time: layout.time,
            values: layout.values.into_iter().map(ValueColumn::new).collect(),
            series: layout.series,
            kind: layout.kind,
            tags: layout.tags.into_iter().map(|column| (key(&column), column)).collect(),
            has_k6_tags: layout.origin == Origin::K6 && options.tag_columns.is_none(),
            name: options.name.clone(),
        };
        if columns.values.is_empty() {
            let is_named = |it: &Column| !it.heading.is_empty() || options.name.is_some();
            let only = match columns.unused(shape)[..] {
                [only]
                    if shape.is_numeric(only) && (is_named(only) || columns.series.is_some()) =>
                {
                    only
                }
                _ => return Err("it is not clear which column holds the values".to_owned()),
            };
            columns.values.push(ValueColumn::new(only.clone()));
        }
        Ok(columns)
    }

    fn used(&self) -> impl Iterator<Item = &Column> {
        let times = self.time.iter().flat_map(|time| &time.0);
        let values = self.values.iter().map(|value| &value.column);
        let tags = self.tags.iter().map(|(_, column)| column);
        times.chain(values).chain(&self.series).chain(&self.kind).chain(tags)
    }

    /// The columns with a heading or a cell that have no part in the result.
    pub fn unused<'a>(&self, shape: &'a Shape) -> Vec<&'a Column> {
        let used: HashSet<_> = self.used().map(|it| (it.index, &it.heading)).collect();
        let unused = shape.columns.iter().filter(|it| !used.contains(&(it.index, &it.heading)));
        unused.filter(|it| !it.heading.is_empty() || shape.cells(it).next().is_some()).collect()
    }

    /// The heading of a used column that another has too, so that either could be meant.
    pub fn repeated_heading(&self, shape: &Shape) -> Option<String> {
        let mut seen = HashSet::new();
        let headings = shape.columns.iter().map(|column| column.heading.to_lowercase());
        let repeated: HashSet<_> = headings
            .filter(|heading| !heading.is_empty() && !seen.insert(heading.clone()))
            .collect();
        self.used().map(|it| it.heading.to_lowercase()).find(|heading| repeated.contains(heading))
    }

    /// Whether the values have no better name than `value`.
    pub fn is_unnamed(&self) -> bool {
        let is_vague = |value: &ValueColumn| {
            ["", UNNAMED].contains(&&*heading::plain(Series::parse(&value.name).name))
        };
        self.values.iter().all(is_vague) && self.series.is_none() && self.name.is_none()
    }

    /// A note, if a heading suggests that the values are statistics and not measurements.
    pub fn computed_note(&self, shape: &Shape) -> Option<String> {
        let own = self.values.iter().find_map(|it| heading::computed_note(&it.column.heading));
        own.or_else(|| shape.computed_note())
    }

    /// Whether a row is k6's description of a metric.
    pub fn is_declaration(&self, row: &Row) -> bool {
        self.origin == Origin::K6 && k6::is_declaration(row)
    }

    /// The series that a row's cell in the column `value` belongs to.
    pub fn series<'a>(&'a self, row: &'a Row, value: &'a ValueColumn) -> Series<'a> {
        let mut tags: Vec<_> = self.tags.iter().map(|(key, it)| (&**key, it.cell(row))).collect();
        if self.has_k6_tags {
            k6::finish_tags(row, &mut tags);
        }
        tags.retain(|(_, value)| !value.is_empty());

        let is_one_of_several = self.values.len() > 1;
        let mut series =
            Series::parse(self.series.as_ref().map_or(&*value.name, |it| it.cell(row)));
        series.tags.append(&mut tags);
        if self.series.is_some() && is_one_of_several {
            series.tags.push(("column", &value.name));
        } else if self.series.is_none() && series.name.is_empty() {
            series.name = UNNAMED;
        }
        if let Some(name) = &self.name {
            let given = Series::parse(name);
            if self.series.is_some() || is_one_of_several {
                series.tags.push(("series", series.name));
            }
            series.name = given.name;
            series.tags.extend(given.tags);
        }
        series
    }
}
