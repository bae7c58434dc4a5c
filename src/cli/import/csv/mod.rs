//! CSV of time, series and value, as people really save it. Each row becomes a statsd line.
//!
//! Where a file can be read in two ways, another of its rows or an option must decide.

mod layout;
mod series;
#[cfg(test)]
mod tests;

use std::io::BufRead;

use anyhow::bail;
use jiff::tz::TimeZone;

use super::destination::Upload;
use crate::cli::client::quoted;
use crate::format::table::number::Decimal;
use crate::format::table::rows::{Row, Rows};
use crate::format::table::time::{self, DateOrder, TimeFault};
use crate::model::MetricType;
use layout::Cells;
pub use layout::Layout;
use series::Renamings;

/// What a CSV file may leave unsaid.
#[derive(Debug, Default, clap::Args)]
pub struct Options {
    /// The zone of times that have no offset, such as UTC or Europe/Paris
    #[arg(long, value_name = "ZONE", value_parser = time::parse_zone, help_heading = "CSV")]
    time_zone: Option<TimeZone>,

    /// Whether 01/02/2026 has the day or the month first [default: as other rows show]
    #[arg(long, value_name = "ORDER", help_heading = "CSV")]
    date_order: Option<DateOrder>,

    /// The decimal mark [default: as the values show]
    #[arg(long, value_name = "MARK", help_heading = "CSV")]
    decimal: Option<Decimal>,

    /// The type of rows that name none: timer, counter, gauge or set [default: timer]
    #[arg(long = "type", value_name = "TYPE", help_heading = "CSV")]
    kind: Option<MetricType>,
}

/// How one file is to be read.
pub struct Reading {
    pub layout: Layout,
    zone: Option<TimeZone>,
    date_order: Option<DateOrder>,
    decimal: Option<Decimal>,
    kind: MetricType,
}

impl Reading {
    /// Settles what `options` leave open from the rows of `text`, or says which option is needed.
    pub fn survey(
        layout: Layout,
        options: &Options,
        text: impl BufRead,
        is_whole: bool,
    ) -> anyhow::Result<Self> {
        let Options { time_zone, date_order, decimal, kind } = options;
        let kind = kind.unwrap_or(MetricType::Timer);
        let (mut orders, mut marks) = (Evidence::default(), Evidence::default());
        let mut rows = Rows::new(text).split_at(layout.delimiter).peekable();
        while let Some(row) = rows.next() {
            if !is_whole && rows.peek().is_none() {
                // The last row of a preview may be cut short.
                break;
            }
            let row = row?;
            let Some(Ok(cells)) = layout.cells(&row) else { continue };
            if row.is_lossy && cells.series.contains(char::REPLACEMENT_CHARACTER) {
                bail!("line {}: {NOT_UNICODE}", row.number);
            }
            let times =
                DateOrder::BOTH.map(|order| time::parse(&cells.time, order, time_zone.as_ref()));
            if times.contains(&Err(TimeFault::NoZone)) {
                bail!(
                    "line {}: the time {} {}",
                    row.number,
                    quoted(&cells.time),
                    TimeFault::NoZone
                );
            }
            orders.note(times.map(Result::ok), row.number, &cells.time);
            if series::kind(cells.kind, kind) != Ok(MetricType::Set) {
                marks.note(
                    Decimal::BOTH.map(|mark| layout.number(cells.value, mark)),
                    row.number,
                    cells.value,
                );
            }
        }
        let date_order = match date_order {
            None => orders.verdict(DateOrder::BOTH, DATE_ORDER_NEEDED)?,
            given => *given,
        };
        let decimal = match decimal {
            None => marks.verdict(Decimal::BOTH, DECIMAL_NEEDED)?,
            given => *given,
        };
        Ok(Self { layout, zone: time_zone.clone(), date_order, decimal, kind })
    }

    pub fn send(&self, text: impl BufRead, upload: &mut Upload) -> anyhow::Result<()> {
        let mut renamings = Renamings::default();
        for row in Rows::new(text).split_at(self.layout.delimiter) {
            let row = row?;
            let Some(cells) = self.layout.cells(&row) else { continue };
            match cells.and_then(|cells| Ok((self.statsd_line(&cells, &row)?, cells.series))) {
                Ok((line, series)) => {
                    if let Some(note) = renamings.note(series, &line) {
                        upload.tell(format_args!("note: line {}: {note}", row.number));
                    }
                    upload.push_line(row.number, line.as_bytes(), row.text.as_bytes())?;
                }
                Err(reason) => upload.reject(row.number, row.text.as_bytes(), reason),
            }
        }
        Ok(())
    }

    fn statsd_line(&self, cells: &Cells<'_>, row: &Row) -> Result<String, String> {
        if row.is_lossy
            && [cells.series, cells.value].concat().contains(char::REPLACEMENT_CHARACTER)
        {
            return Err(NOT_UNICODE.to_owned());
        }
        let time = settled(self.date_order, DateOrder::BOTH, |order| {
            time::parse(&cells.time, order, self.zone.as_ref())
        })
        .ok_or(DATE_ORDER_NEEDED)?
        .map_err(|fault| format!("the time {fault}"))?;
        let kind = series::kind(cells.kind, self.kind)?;
        if cells.value.is_empty() {
            return Err("the value is empty".to_owned());
        }
        if kind == MetricType::Set {
            return series::member_line(cells.series, cells.value, time);
        }
        let value = settled(self.decimal, Decimal::BOTH, |mark| {
            self.layout.number(cells.value, mark).ok_or(())
        })
        .ok_or(DECIMAL_NEEDED)?
        .map_err(|()| format!("the value {} is not a number", quoted(cells.value)))?;
        series::value_line(cells.series, kind, value, time)
    }
}

const NOT_UNICODE: &str = "the text is neither UTF-8 nor UTF-16: save the file as UTF-8";
const DATE_ORDER_NEEDED: &str =
    "the day or the month could come first: give --date-order dmy or --date-order mdy";
const DECIMAL_NEEDED: &str =
    "the decimal mark could be a point or a comma: give --decimal point or --decimal comma";

/// Reads a cell by the file's convention or, without one, by both. `None` if they then disagree.
fn settled<C, T: PartialEq, E>(
    convention: Option<C>,
    both: [C; 2],
    read: impl Fn(C) -> Result<T, E>,
) -> Option<Result<T, E>> {
    if let Some(convention) = convention {
        return Some(read(convention));
    }
    match both.map(read) {
        [Ok(first), Ok(second)] => (first == second).then_some(Ok(first)),
        [first, second] => Some(first.or(second)),
    }
}

/// What a column has shown about which of two conventions it follows. Cells come with their line.
#[derive(Default)]
struct Evidence {
    /// For each convention, the first cell that only it can read.
    proofs: [Option<(u64, String)>; 2],
    /// The first cell that they read differently.
    doubt: Option<(u64, String)>,
}

impl Evidence {
    fn note<T: PartialEq>(&mut self, readings: [Option<T>; 2], line: u64, cell: &str) {
        let slot = match readings {
            [Some(_), None] => &mut self.proofs[0],
            [None, Some(_)] => &mut self.proofs[1],
            [first, second] if first != second => &mut self.doubt,
            _ => return,
        };
        slot.get_or_insert_with(|| (line, quoted(cell)));
    }

    fn verdict<C: Copy>(self, both: [C; 2], advice: &str) -> anyhow::Result<Option<C>> {
        match (self.proofs, self.doubt) {
            ([Some((line, cell)), Some((other_line, other))], _) => {
                bail!("line {line} has {cell} but line {other_line} has {other}, so {advice}")
            }
            ([Some(_), None], _) => Ok(Some(both[0])),
            ([None, Some(_)], _) => Ok(Some(both[1])),
            (_, Some((line, cell))) => bail!("line {line}: in {cell}, {advice}"),
            (_, None) => Ok(None),
        }
    }
}
