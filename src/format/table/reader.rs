//! Reads a table's rows, and checks that each has its cells where the others do.

use std::io::BufRead;

use anyhow::{Result, ensure};

use super::columns::Columns;
use super::layouts::Origin;
use super::number::{is_missing, is_number};
use super::options::{Options, position};
use super::rows::{Row, Rows};
use super::shape::{Shape, w3c_fields};
use super::syntax::Syntax;
use super::text::{counted, excerpt};

/// What spreadsheets and load testers call a row that sums up the others.
const TOTAL_LABELS: [&str; 7] =
    ["total", "totals", "grand total", "sum", "average", "mean", "aggregated"];

pub struct Table {
    pub shape: Shape,
    pub columns: Columns,
    width: Width,
}

/// How many cells a row should have.
enum Width {
    /// As many as there are headings.
    AtMost(usize),
    /// As many as the shortest row with a value has. More may only be remarks at the end.
    Usually(usize),
    Any,
}

/// What a reading passed over, or found doubtful.
#[derive(Default)]
pub struct Remarks {
    /// Rows that start with `#`.
    commented: u64,
    /// Rows of a log whose value may have been pushed along by a space in an earlier cell.
    long: u64,
    totals: u64,
    /// The line of the latest row, if it is labelled as a total.
    last_total: Option<u64>,
}

impl Table {
    pub fn new(shape: Shape, columns: Columns, options: &Options) -> Self {
        let is_by_heading = options.value_column.iter().all(|name| position(name).is_none());
        let index = columns.values[0].column.index;
        let width = match (&shape.header, shape.syntax, index) {
            (Some(header), Syntax::Marked(_), _) => Width::AtMost(header.cells.len()),
            (Some(header), _, _) if is_by_heading => Width::AtMost(header.cells.len()),
            _ if columns.origin == Origin::Plain && is_by_heading => Width::AtMost(4),
            _ if columns.origin == Origin::Graphite => Width::AtMost(3),
            (_, Syntax::Marked(_) | Syntax::Spaced, Some(index @ 1..)) if !is_by_heading => {
                let widths = shape.sample.iter().map(|row| row.width).filter(|&it| it > index);
                widths.min().map_or(Width::Any, Width::Usually)
            }
            _ => Width::Any,
        };
        Self { shape, columns, width }
    }

    /// A note on the lines above the table, if there are any.
    pub fn title_note(&self) -> Option<String> {
        let titles = &self.shape.titles;
        let (first, count) = (titles.first()?, counted(titles.len() as u64, "title line"));
        Some(format!("skipped {count}, from line {}: {}", first.number, excerpt(&first.text)))
    }

    /// Calls `take` with each row, and with the reason if its cells cannot be trusted.
    pub fn read(
        &self,
        text: impl BufRead,
        mut take: impl FnMut(&Row, Option<String>) -> Result<()>,
    ) -> Result<Remarks> {
        let Shape { syntax, header, first_line, is_w3c, .. } = &self.shape;
        let headings = header.as_ref().map(|header| &header.cells);
        let (mut rows, mut remarks) = (Rows::new(text, *syntax), Remarks::default());
        rows.skip_to(*first_line)?;
        while let Some(row) = rows.read()? {
            if row.is_comment() {
                let fields = w3c_fields(row).filter(|_| *is_w3c);
                let is_same = fields.is_none() || fields.as_ref() == headings;
                ensure!(is_same, "line {}: the fields change, so split the file there", row.number);
                let has_value = is_number(self.columns.values[0].column.cell(row));
                remarks.commented += u64::from(has_value && !row.text.starts_with("# "));
            } else if !row.is_blank() && Some(&row.cells) != headings {
                remarks.last_total = is_total(row).then_some(row.number);
                remarks.totals += u64::from(remarks.last_total.is_some());
                take(row, self.fault(row, &mut remarks))?;
            }
        }
        Ok(remarks)
    }

    fn fault(&self, row: &Row, remarks: &mut Remarks) -> Option<String> {
        let found = row.cells.len();
        let expected = match self.width {
            Width::AtMost(width) if found > width => width,
            Width::Usually(width) if found > width => {
                let pushed = self.columns.values[0].column.index? + found - width;
                if !is_number(row.cell(pushed)) {
                    return None;
                } else if self.shape.syntax == Syntax::Spaced {
                    remarks.long += 1;
                    return None;
                }
                width
            }
            _ => return row.fault.map(str::to_owned),
        };
        let separator = match self.shape.syntax {
            Syntax::Marked(mark) => format!("{mark:?}"),
            _ => "a space".to_owned(),
        };
        Some(format!(
            "{found} cells are too many for {expected} columns: one with {separator} in it needs quotes"
        ))
    }
}

fn is_total(row: &Row) -> bool {
    let label = row.filled().find(|cell| !is_missing(cell)).unwrap_or_default();
    TOTAL_LABELS.iter().any(|total| label.trim_end_matches(':').eq_ignore_ascii_case(total))
}

impl Remarks {
    /// An error if the last row, and no other, is labelled as a total.
    pub fn ensure_no_total(&self) -> Result<()> {
        ensure!(
            self.totals > 1 || self.last_total.is_none(),
            "line {}: the last row is labelled as a total, which would count as a value; remove it",
            self.last_total.unwrap_or_default()
        );
        Ok(())
    }

    pub fn notes(&self) -> Vec<String> {
        let notes = [
            (self.commented, "skipped", "as commented out with #"),
            (
                self.long,
                "read",
                "with more cells than the shortest: a space inside a cell moves the columns after it",
            ),
            (self.totals, "read", "labelled as a total like any other"),
        ];
        let notes = notes.into_iter().filter(|&(count, ..)| count > 0);
        notes.map(|(count, verb, why)| format!("{verb} {} {why}", counted(count, "row"))).collect()
    }
}
