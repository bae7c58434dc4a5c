//! Reads the numbers that `quantile` and `compare` work on: a list, or a column of a table.

use std::io::BufRead;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::list;
use super::values::Values;
use crate::cli::client::say;
use crate::cli::text_file;
use crate::format::table::convention::Evidence;
use crate::format::table::number::Decimal;
use crate::format::table::rows::Row;
use crate::format::table::series::Series;
use crate::format::table::text::{decode, excerpt};
use crate::format::table::unit::Quantity;
use crate::format::table::{Column, Columns, Options, Origin, Shape, Table, heading, k6, refusal};

/// Where the numbers are and how they are written.
#[derive(Debug, Default, clap::Args)]
pub struct Source {
    /// A file with one number on each line, or a table. It may be gzipped. Standard input if absent or `-`
    pub(super) file: Option<PathBuf>,

    #[command(flatten)]
    pub(super) table: Options,
}

impl Source {
    /// Calls `take` with each value and its weight, which is 1 without `weight_column`. Fails if there is none.
    pub fn read(
        &self,
        weight_column: Option<&str>,
        take: impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<()> {
        let source = text_file::Source::open(self.file.as_deref())?;
        let start = source.text_start().with_context(|| format!("cannot read {}", source.name))?;
        let (input, bar) = source.into_reader("reading")?;
        let notes = self.read_from(&start, decode(input)?, weight_column, take);
        bar.finish_and_clear();
        notes?.iter().for_each(|note| say(format_args!("note: {note}")));
        Ok(())
    }

    /// As [`Self::read`], from `input`, which begins with `start`. Returns notes on what was skipped.
    pub(super) fn read_from(
        &self,
        start: &[u8],
        input: impl BufRead,
        weight_column: Option<&str>,
        mut take: impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<Vec<String>> {
        let mut options = self.table.clone();
        let name = options.name.take();
        if weight_column.is_some() && options.value_column.is_empty() {
            options.value_column.push("1".to_owned());
        }
        let shape = Shape::find(start, &options, weight_column);
        let refuse = |reason: String, shape: &Shape| {
            let advice = refusal::advice(start, shape, &options, false, std::env::args_os());
            anyhow!("{reason}{}", advice.unwrap_or_default())
        };
        let columns = match Columns::find(&shape, &options) {
            Ok(columns) if columns.values.len() == 1 => columns,
            Ok(_) => return Err(refuse("only one column of values can be read".into(), &shape)),
            Err(reason) if options.columns().next().is_some() => {
                return Err(refuse(reason, &shape));
            }
            Err(_) => {
                let mut values =
                    Values::new(options.mark().unwrap_or(Decimal::Point), options.unit);
                return match list::read(input, &mut values, |value| take(value, 1.0)) {
                    Ok(notes) => Ok([notes, values.finish()?].concat()),
                    Err(error) if values.count > 0 || shape.columns.len() < 2 => Err(error),
                    Err(error) => Err(refuse(format!("{error:#}"), &shape)),
                };
            }
        };
        let find = |name| {
            shape.column(name).with_context(|| format!("there is no column {}", excerpt(name)))
        };
        let weights = weight_column.map(find).transpose()?;
        let table = Table::new(shape, columns, &options);
        read_table(&table, &options, name.as_deref(), weights.as_ref(), input, take)
    }
}

/// Reads the rows of the series `name`, or every row.
fn read_table(
    table: &Table,
    options: &Options,
    name: Option<&str>,
    weights: Option<&Column>,
    input: impl BufRead,
    mut take: impl FnMut(f64, f64) -> Result<()>,
) -> Result<Vec<String>> {
    let (shape, columns, column) = (&table.shape, &table.columns, &table.columns.values[0].column);
    let mut values =
        Values::new(options.mark().unwrap_or_else(|| shown_mark(shape, column)), options.unit);
    let k6_default = (columns.origin == Origin::K6 && name.is_none()).then_some(k6::MAIN_METRIC);
    let mut choice =
        Choice { name: name.or(k6_default), first: None, is_mixed: false, computed: None };
    let mut read_row = |row: &Row, fault: Option<String>| {
        if let Some(fault) = fault {
            bail!("{fault}");
        }
        let is_chosen =
            columns.series.as_ref().is_none_or(|series| choice.admits(series.cell(row)));
        if !is_chosen || columns.is_declaration(row) {
            return Ok(());
        }
        let Some(value) = values.read(column.cell(row), row.number)? else { return Ok(()) };
        let weight = weights.map(|weights| values.quantity(weights.cell(row), row.number));
        take(value, weight.transpose().context("its weight")?.map_or(1.0, |it| it.value(None)))
    };
    let remarks = table.read(input, |row, fault| {
        read_row(row, fault).with_context(|| format!("line {}", row.number))
    })?;
    remarks.ensure_no_total()?;
    if let (Some(name), Some(_)) = (choice.name, &columns.series) {
        ensure!(
            choice.first.is_some(),
            "no row is of the series {}: choose one with --name",
            excerpt(name)
        );
    }

    let mut notes = Vec::from_iter(table.title_note());
    if name.is_some() && columns.series.is_none() {
        notes.push(
            "read every row, since no column names the series for --name: give --series-column"
                .into(),
        );
    }
    if options.value_column.is_empty() {
        notes
            .push(format!("read the column {}: --column chooses another", excerpt(&column.name())));
    }
    notes.extend(
        k6_default.map(|name| format!("read the rows of {name}: --name chooses another metric")),
    );
    notes.extend(
        choice.is_mixed.then(|| "the rows are of several series: --name chooses one".to_owned()),
    );
    notes.extend(columns.computed_note(shape).or(choice.computed));
    Ok([notes, remarks.notes(), values.finish()?].concat())
}

/// A point, unless the first rows can only be read with a decimal comma.
fn shown_mark(shape: &Shape, column: &Column) -> Decimal {
    let mut evidence = Evidence::default();
    // In a lone column, a comma may as well separate two.
    for cell in shape.cells(column).filter(|_| shape.columns.len() > 1) {
        evidence.note(Decimal::BOTH.map(|mark| Quantity::parse(cell, mark)), 0, cell);
    }
    evidence.verdict(Decimal::BOTH, "").ok().flatten().unwrap_or(Decimal::Point)
}

/// Which rows are read, by their series.
struct Choice<'a> {
    name: Option<&'a str>,
    /// The name of the first that was read.
    first: Option<String>,
    is_mixed: bool,
    computed: Option<String>,
}

impl Choice<'_> {
    fn admits(&mut self, cell: &str) -> bool {
        let name = Series::parse(cell).name;
        if self.name.is_some_and(|wanted| wanted != name && wanted != cell) {
            return false;
        }
        if self.first.as_deref() != Some(name) && self.computed.is_none() {
            self.computed = heading::computed_note(cell);
        }
        self.is_mixed |= self.first.get_or_insert_with(|| name.to_owned()) != name;
        true
    }
}
