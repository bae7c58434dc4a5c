//! Imports a table. Each of its values becomes a statsd line.

mod series;
mod survey;
#[cfg(test)]
mod tests;

use std::io::BufRead;

use anyhow::Result;
use jiff::tz::TimeZone;

use super::chart::Chart;
use super::destination::Upload;
use crate::base::Seconds;
use crate::cli::client::quoted;
use crate::format::table::convention::settled;
use crate::format::table::number::{Decimal, is_missing};
use crate::format::table::rows::Row;
use crate::format::table::series::{Kind, Series};
use crate::format::table::text::counted;
use crate::format::table::time::{self, DateOrder};
use crate::format::table::unit::{Quantity, Unit};
use crate::format::table::{self, Origin, Remarks, Syntax, Table, ValueColumn, k6};
use crate::model::MetricType;
use series::Renamings;

const NOT_UNICODE: &str = "the text is neither UTF-8 nor UTF-16: save the file as UTF-8";
const DATE_ORDER_NEEDED: &str =
    "the day or the month could come first: give --date-order dmy or --date-order mdy";
const DECIMAL_NEEDED: &str =
    "the decimal mark could be a point or a comma: give --decimal point or --decimal comma";

/// What a table may leave unsaid.
#[derive(Debug, Default, clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub table: table::Options,

    /// The zone of times that have no offset, such as UTC or Europe/Paris
    #[arg(long, value_name = "ZONE", value_parser = time::parse_zone, help_heading = "Tables")]
    time_zone: Option<TimeZone>,

    /// Whether 01/02/2026 has the day or the month first [default: as other rows show]
    #[arg(long, value_name = "ORDER", help_heading = "Tables")]
    date_order: Option<DateOrder>,

    /// The type of rows that name none: timer, counter, gauge or set [default: timer]
    #[arg(long = "type", value_name = "TYPE", help_heading = "Tables")]
    kind: Option<MetricType>,
}

/// How one table is to be read.
pub struct Reading {
    table: Table,
    zone: Option<TimeZone>,
    date_order: Option<DateOrder>,
    decimal: Option<Decimal>,
    unit: Option<Unit>,
    kind: Kind,
}

/// One value of a row, not yet read.
struct Cell<'a> {
    column: &'a ValueColumn,
    text: &'a str,
    kind: Kind,
}

/// A value that is ready to send.
struct Line<'a> {
    text: String,
    series: Series<'a>,
    kind: Kind,
    time: Option<Seconds>,
}

impl Reading {
    pub fn new(table: Table, options: &Options) -> Self {
        Self {
            table,
            zone: options.time_zone.clone(),
            date_order: options.date_order,
            decimal: options.table.mark(),
            unit: options.table.unit,
            kind: options.kind.map_or(Kind::Timing, Kind::from),
        }
    }

    /// What the totals count.
    pub fn noun(&self) -> &'static str {
        if self.table.columns.values.len() > 1 { "values" } else { "rows" }
    }

    pub fn send(&self, text: impl BufRead, upload: &mut Upload) -> Result<()> {
        let mut renamings = Renamings::default();
        let (remarks, missing) = self.each_cell(text, |row, cell| {
            let line = match cell.and_then(|cell| self.line(row, &cell)) {
                Ok(line) => line,
                Err(reason) => {
                    upload.reject(row.number, row.text.as_bytes(), reason);
                    return Ok(());
                }
            };
            if let Some(note) = renamings.note(&line.series, &line.text) {
                upload.tell(format_args!("note: line {}: {note}", row.number));
            }
            if let Some(time) = line.time {
                let name = series::name(&line.series);
                let chart = upload.chart.get_or_insert_with(|| Chart::new(&name, line.kind, time));
                chart.add(&name, line.kind, time);
            }
            upload.push_line(row.number, line.text.as_bytes(), row.text.as_bytes())
        })?;
        let missing =
            (missing > 0).then(|| format!("skipped {}", counted(missing, "missing value")));
        for note in missing.into_iter().chain(remarks.notes()) {
            upload.tell(format_args!("note: {note}"));
        }
        Ok(())
    }

    /// Calls `take` with each value that is not missing, or with why a row has none. Also gives how many were missing.
    fn each_cell(
        &self,
        text: impl BufRead,
        mut take: impl for<'a> FnMut(&'a Row, Result<Cell<'a>, String>) -> Result<()>,
    ) -> Result<(Remarks, u64)> {
        let (columns, mut k6_kinds, mut missing) = (&self.table.columns, k6::Kinds::default(), 0);
        let remarks = self.table.read(text, |row, fault| {
            if columns.is_declaration(row) {
                k6_kinds.declare(row);
                return Ok(());
            }
            let kind = match fault.map_or_else(|| self.kind_of(row, &k6_kinds), Err) {
                Ok(kind) => kind,
                Err(reason) => return take(row, Err(reason)),
            };
            for column in &columns.values {
                let text = column.column.cell(row);
                if column.column.index.is_some_and(|index| index >= row.width) {
                    take(row, Err(format!("it has only {}", counted(row.width as u64, "cell"))))?;
                } else if text.is_empty() || (kind != Kind::Set && is_missing(text)) {
                    missing += 1;
                } else {
                    take(row, Ok(Cell { column, text, kind }))?;
                }
            }
            Ok(())
        })?;
        Ok((remarks, missing))
    }

    fn kind_of(&self, row: &Row, k6_kinds: &k6::Kinds) -> Result<Kind, String> {
        let columns = &self.table.columns;
        let k6_metric = columns.series.as_ref().filter(|_| columns.origin == Origin::K6);
        match columns.kind.as_ref().map_or("", |column| column.cell(row)) {
            "" => Ok(k6_metric.and_then(|it| k6_kinds.get(it.cell(row))).unwrap_or(self.kind)),
            cell => Kind::named(cell).ok_or_else(|| {
                format!("the type {} is not timer, counter, gauge or set", quoted(cell))
            }),
        }
    }

    fn has_lossy_series(&self, row: &Row, cell: &Cell<'_>) -> bool {
        let is_header_lossy = self.table.shape.header.as_ref().is_some_and(|it| it.is_lossy);
        let series = || self.table.columns.series(row, cell.column).to_string();
        (row.is_lossy || is_header_lossy) && series().contains(char::REPLACEMENT_CHARACTER)
    }

    fn line<'a>(&'a self, row: &'a Row, cell: &Cell<'a>) -> Result<Line<'a>, String> {
        let is_lossy = row.is_lossy && cell.text.contains(char::REPLACEMENT_CHARACTER);
        if is_lossy || self.has_lossy_series(row, cell) {
            return Err(NOT_UNICODE.to_owned());
        }
        let time = self.table.columns.time.as_ref().map(|columns| self.time(&columns.text(row)));
        let time = time.transpose()?;
        let sample = match cell.kind {
            Kind::Set => series::member(cell.text)?,
            _ => self.sample(cell)?,
        };
        let series = self.table.columns.series(row, cell.column);
        Ok(Line { text: series::line(&series, &sample, time)?, series, kind: cell.kind, time })
    }

    fn time(&self, text: &str) -> Result<Seconds, String> {
        let read = |order| time::parse(text, order, self.zone.as_ref());
        let time = settled(self.date_order, DateOrder::BOTH, read).ok_or(DATE_ORDER_NEEDED)?;
        time.map_err(|fault| format!("the time {fault}"))
    }

    fn sample(&self, cell: &Cell<'_>) -> Result<String, String> {
        let read = |mark| self.quantity(cell.text, mark).ok_or(());
        let quantity = (settled(self.decimal, Decimal::BOTH, read).ok_or(DECIMAL_NEEDED)?)
            .map_err(|()| format!("the value {} is not a number", quoted(cell.text)))?;
        let unit = match cell.kind {
            Kind::Timing | Kind::Distribution => self.unit.or(cell.column.unit),
            Kind::Gauge => self.unit,
            Kind::Counter | Kind::Set => None,
        };
        let kind = match (cell.kind, quantity) {
            (Kind::Timing, Quantity::Other(_)) => Kind::Distribution,
            (kind, _) => kind,
        };
        Ok(series::sample(kind, quantity.value(unit)))
    }

    /// Reads a value. Only the separators that spreadsheets use with a decimal comma put a lone point in doubt.
    fn quantity(&self, cell: &str, mark: Decimal) -> Option<Quantity> {
        let is_from_a_program = !matches!(self.table.shape.syntax, Syntax::Marked(';' | '\t'))
            || self.table.shape.is_w3c;
        let has_lone_point = is_from_a_program && cell.contains('.') && !cell.contains(',');
        if mark == Decimal::Comma && has_lone_point { None } else { Quantity::parse(cell, mark) }
    }
}
