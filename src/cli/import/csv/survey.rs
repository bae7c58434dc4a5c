//! The first pass over a table, which finds whatever would stop its import.
//!
//! Where a file can be read in two ways, another of its rows or an option must decide.

use std::io::BufRead;

use anyhow::{Result, bail, ensure};
use jiff::tz::TimeZone;

use super::{Cell, DATE_ORDER_NEEDED, DECIMAL_NEEDED, NOT_UNICODE, Reading};
use crate::cli::client::quoted;
use crate::format::table::convention::Evidence;
use crate::format::table::number::Decimal;
use crate::format::table::rows::{Row, UnclosedQuote};
use crate::format::table::series::Kind;
use crate::format::table::time::{self, DateOrder, TimeFault};
use crate::format::table::{Origin, heading};

/// How many of the columns that are left out a note names.
const MAX_NAMED_COLUMNS: usize = 8;

#[derive(Default)]
struct Findings {
    orders: Evidence,
    marks: Evidence,
    values: u64,
    has_timer: bool,
    is_zone_assumed: bool,
    /// The note on the first series that seems to hold statistics.
    computed: Option<String>,
}

impl Reading {
    /// Settles what the options leave open from the rows of `text`, or says which option is needed.
    /// Gives notes on how the table will be read. Unless `is_whole`, `text` is only its start.
    pub fn survey(&mut self, text: impl BufRead, is_whole: bool) -> Result<Vec<String>> {
        if let Some(heading) = self.table.columns.repeated_heading(&self.table.shape) {
            bail!("two columns are named {}: rename one", quoted(&heading));
        }
        let mut findings = Findings::default();
        let reading = self.each_cell(text, |row, cell| match cell {
            Ok(cell) => self.examine(row, &cell, &mut findings),
            Err(_) => Ok(()),
        });
        match reading {
            Ok((remarks, missing)) if is_whole => {
                ensure!(findings.values > 0 || missing == 0, "every value is missing");
                // With times, a total is rejected for the lack of one.
                if self.table.columns.time.is_none() {
                    remarks.ensure_no_total()?;
                }
            }
            Err(error) if is_whole || !error.is::<UnclosedQuote>() => return Err(error),
            _ => {}
        }
        let notes = self.notes(&findings);
        if self.date_order.is_none() {
            self.date_order = findings.orders.verdict(DateOrder::BOTH, DATE_ORDER_NEEDED)?;
        }
        if self.decimal.is_none() {
            self.decimal = findings.marks.verdict(Decimal::BOTH, DECIMAL_NEEDED)?;
        }
        if findings.is_zone_assumed {
            self.zone = Some(TimeZone::UTC);
        }
        Ok(notes)
    }

    fn examine(&self, row: &Row, cell: &Cell<'_>, findings: &mut Findings) -> Result<()> {
        let columns = &self.table.columns;
        findings.values += 1;
        ensure!(!self.has_lossy_series(row, cell), "line {}: {NOT_UNICODE}", row.number);
        if let Some(text) = columns.time.as_ref().map(|time| time.text(row)) {
            let read = |zone: Option<&TimeZone>| {
                DateOrder::BOTH.map(|order| time::parse(&text, order, zone))
            };
            let mut times = read(self.zone.as_ref());
            if times.contains(&Err(TimeFault::NoZone)) {
                // These programs never write an offset, so its absence says nothing about the file.
                let is_usual = self.table.shape.is_w3c
                    || matches!(
                        columns.origin,
                        Origin::Grafana | Origin::Graphite | Origin::Jmeter
                    );
                ensure!(
                    is_usual,
                    "line {}: the time {} {}",
                    row.number,
                    quoted(&text),
                    TimeFault::NoZone
                );
                findings.is_zone_assumed = true;
                times = read(Some(&TimeZone::UTC));
            }
            findings.orders.note(times.map(Result::ok), row.number, &text);
        }
        if cell.kind != Kind::Set {
            let numbers = Decimal::BOTH.map(|mark| self.quantity(cell.text, mark));
            findings.marks.note(numbers, row.number, cell.text);
        }
        if cell.kind.is_timer() {
            findings.has_timer = true;
            if let (Some(series), None) = (&columns.series, &findings.computed) {
                findings.computed = heading::computed_note(series.cell(row));
            }
        }
        Ok(())
    }

    fn notes(&self, findings: &Findings) -> Vec<String> {
        let (shape, columns) = (&self.table.shape, &self.table.columns);
        let mut notes = Vec::from_iter(self.table.title_note());
        let unused = columns.unused(shape);
        if !unused.is_empty()
            && !matches!(columns.origin, Origin::Jmeter | Origin::K6 | Origin::Plain)
        {
            let named = unused.iter().take(MAX_NAMED_COLUMNS).map(|column| quoted(&column.name()));
            let more = if unused.len() > MAX_NAMED_COLUMNS { " and more" } else { "" };
            notes.push(format!(
                "ignoring the column{} {}{more}. Rows that differ only there are merged, unless --tag-columns makes it a tag",
                if unused.len() == 1 { "" } else { "s" },
                named.collect::<Vec<_>>().join(", "),
            ));
        }
        if columns.time.is_none() {
            notes.push("no column holds times, so every value counts as now".to_owned());
        } else if findings.is_zone_assumed && !shape.is_w3c {
            notes.push(
                "the times have no offset, and are read as UTC: --time-zone gives another zone"
                    .into(),
            );
        }
        if columns.is_unnamed() {
            notes.push(
                "the series has no better name than \"value\": --name gives it one".to_owned(),
            );
        }
        if findings.has_timer {
            let converted = columns.values.iter().filter(|_| self.unit.is_none());
            let mut converted = converted.filter_map(|value| Some((&value.column, value.unit?)));
            if let Some((column, unit)) = converted.find(|(_, unit)| unit.to_millis(1.0) != 1.0) {
                let (name, unit) = (quoted(&column.heading), unit.name());
                notes.push(format!("{name} is read as {unit}, and stored in milliseconds: --unit gives another unit"));
            }
            let computed = columns.computed_note(shape).or(findings.computed.clone());
            notes.extend(computed.map(|note| note + ". --type gauge stores them as levels"));
        }
        notes
    }
}
