//! Reads the numbers that `quantile` and `compare` work on: one a line, or a column of a table.

use std::io::BufRead;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::records::{Separator, trim, unquote};
use crate::format::table::text::Lines;

const MAX_LINE_BYTES: usize = 1 << 20;

/// The most lines of titles and headings before the first number.
const MAX_HEADINGS: usize = 10;

/// What spreadsheets call a last row that sums up the others.
const TOTAL_LABELS: [&str; 6] = ["total", "totals", "grand total", "sum", "average", "mean"];

/// Where the numbers are and how they are written.
#[derive(Debug, Default, clap::Args)]
pub struct Source {
    /// A file with one number on each line, or a table (see --column). Standard input if absent or `-`
    file: Option<PathBuf>,

    /// Read this column of a table, by heading or by position from 1. Tabs, semicolons, commas, bars or spaces separate columns
    #[arg(long, short, value_name = "NAME|N")]
    column: Option<String>,

    /// Numbers are written like 12,5 rather than 12.5
    #[arg(long)]
    decimal_comma: bool,
}

impl Source {
    /// Calls `take` with each value and its weight, which is 1 without `weight_column`. Fails if there is none.
    pub fn read(
        &self,
        weight_column: Option<&str>,
        take: impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<()> {
        let input = crate::format::table::text::open(self.file.as_deref())?;
        let notes = self.read_from(input, weight_column, take)?;
        notes.iter().for_each(|note| eprintln!("{note}"));
        Ok(())
    }

    /// Returns remarks on what was skipped.
    fn read_from(
        &self,
        input: impl BufRead,
        weight_column: Option<&str>,
        mut take: impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<Vec<String>> {
        let value_column = self.column.as_deref().or(weight_column.map(|_| "1"));
        let wanted = value_column.into_iter().chain(weight_column).collect();
        let mut reader = Reader { decimal_comma: self.decimal_comma, wanted, ..Reader::default() };
        let (mut lines, mut row, mut number) = (Lines::new(input, MAX_LINE_BYTES), Vec::new(), 1);
        while let Some((latest, line)) =
            lines.next().with_context(|| format!("cannot read line {number}"))?
        {
            row.extend_from_slice(line);
            ensure!(
                row.len() <= MAX_LINE_BYTES,
                "line {latest} is longer than 1 MiB; put one number on each line"
            );
            let text = String::from_utf8_lossy(&row);
            if reader.line(&text, number, &mut take).with_context(|| format!("line {number}"))? {
                row.clear();
                number = latest + 1;
                ensure!(reader.headings.len() <= MAX_HEADINGS, reader.nothing_found());
            } else {
                // A quoted cell may hold line breaks.
                row.push(b' ');
            }
        }
        ensure!(row.is_empty(), "line {number}: a quote is never closed");
        reader.finish(&mut take)
    }
}

/// How a table's rows are laid out.
struct Table {
    separator: Separator,
    /// The positions of the value and, if there is one, its weight.
    columns: Vec<usize>,
    /// How many headings there are, if any.
    width: Option<usize>,
}

#[derive(Default)]
struct Reader<'a> {
    decimal_comma: bool,
    /// The columns of the value and its weight. Empty for one number a line.
    wanted: Vec<&'a str>,
    table: Option<Table>,
    headings: Vec<(u64, String)>,
    /// A first line of several numbers. They are the values, as from `echo 1 2 3`, if nothing follows.
    only_line: Option<(u64, Vec<f64>)>,
    count: u64,
    empty_cells: u64,
    /// How many rows are labelled as totals, and whether the latest is.
    totals: (u64, bool),
}

impl Reader<'_> {
    /// Returns false if the line is unfinished.
    fn line(
        &mut self,
        line: &str,
        number: u64,
        take: &mut impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<bool> {
        let blank = |c: char| matches!(c, ',' | ';' | '"' | '\t' | ' ');
        if trim(line).starts_with('#') || trim(line).chars().all(blank) {
            return Ok(true);
        }
        if self.wanted.is_empty() {
            self.single(trim(line), number, take)?;
            return Ok(true);
        }
        let separator =
            self.table.as_ref().map_or_else(|| self.separator_of(line), |table| table.separator);
        let Some(fields) = separator.split(line) else {
            return Ok(false);
        };
        if self.table.is_some() || self.find_table(separator, &fields, line, number) {
            self.row(&fields, take)?;
        }
        Ok(true)
    }

    /// In a table with quoted decimal commas, commas may still separate.
    fn separator_of(&self, line: &str) -> Separator {
        Separator::of(line, self.decimal_comma && starts_like_a_number(line) && !line.contains('"'))
    }

    fn single(
        &mut self,
        line: &str,
        number: u64,
        take: &mut impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<()> {
        if let Some((first, values)) = &self.only_line {
            bail!(
                "line {first} had {} numbers and more lines follow; choose one with --column, or put one number on each line",
                values.len()
            );
        }
        let problem =
            match parse_number(unquote(line.trim_end_matches([',', ';'])), self.decimal_comma) {
                Ok(value) => {
                    self.count += 1;
                    return take(value, 1.0);
                }
                Err(problem) => problem,
            };
        let separator = Separator::of(line, self.decimal_comma);
        let fields = separator.split(line).unwrap_or_default();
        let is_row = fields.len() > 1
            && separator != Separator::Spaces
            && fields.iter().any(|field| self.parse(field).is_ok());
        if self.count == 0 && !is_row && !starts_like_a_number(line) {
            self.skip_heading(line, number);
            return Ok(());
        }
        let maybe_one_number = fields.len() < 2
            || (fields.len() == 2
                && separator == Separator::Mark(',')
                && self.parse(fields[0]).is_ok()
                && !line.contains('.'));
        if self.count > 0 || maybe_one_number {
            return Err(problem);
        }
        match fields.iter().map(|field| self.parse(field)).collect() {
            Ok(values) if self.headings.is_empty() => self.only_line = Some((number, values)),
            _ => bail!(
                "{:?} has {} columns; choose one with --column, by heading or position",
                shortened(line),
                fields.len()
            ),
        }
        Ok(())
    }

    fn skip_heading(&mut self, line: &str, number: u64) {
        self.headings.push((number, shortened(line)));
    }

    /// Looks for the wanted columns in a line, and says whether it is already a row of values.
    fn find_table(
        &mut self,
        separator: Separator,
        fields: &[&str],
        line: &str,
        number: u64,
    ) -> bool {
        let heading = |name: &str| {
            fields.iter().position(|field| field.to_lowercase() == name.to_lowercase())
        };
        let position = |name: &str| name.parse::<usize>().ok()?.checked_sub(1);
        let mut columns: Option<Vec<usize>> =
            self.wanted.iter().map(|name| position(name).or_else(|| heading(name))).collect();
        let mut separator = separator;
        if let [name] = self.wanted[..]
            && columns.is_none()
            && unquote(line).eq_ignore_ascii_case(name)
        {
            // The only heading, with spaces in it.
            (separator, columns) = (Separator::Mark('\t'), Some(vec![0]));
        }
        let by_heading = self.wanted.iter().any(|name| position(name).is_none());
        let has_value = |columns: &Vec<usize>| {
            fields.get(columns[0]).is_some_and(|field| starts_like_a_number(field))
        };
        let Some(columns) = columns.filter(|columns| by_heading || has_value(columns)) else {
            self.skip_heading(line, number);
            return false;
        };
        self.table = Some(Table { separator, columns, width: by_heading.then_some(fields.len()) });
        !by_heading
    }

    fn row(
        &mut self,
        fields: &[&str],
        take: &mut impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<()> {
        let Some(Table { columns, width, .. }) = &self.table else {
            return Ok(());
        };
        if let Some(width) = width.filter(|&width| fields.len() > width) {
            bail!(
                "{} columns under {width} headings; quote any cell that holds the separator",
                fields.len()
            );
        }
        let cell = |index: usize| fields.get(index).copied().unwrap_or("");
        if cell(columns[0]).is_empty() {
            self.empty_cells += 1;
            return Ok(());
        }
        let weight = columns
            .get(1)
            .map_or(Ok(1.0), |&index| self.parse(cell(index)).context("its weight"))?;
        let is_total = TOTAL_LABELS
            .iter()
            .any(|label| cell(0).trim_end_matches(':').eq_ignore_ascii_case(label));
        self.totals = (self.totals.0 + u64::from(is_total), is_total);
        self.count += 1;
        take(self.parse(cell(columns[0]))?, weight)
    }

    fn parse(&self, text: &str) -> Result<f64> {
        parse_number(text, self.decimal_comma)
    }

    fn nothing_found(&self) -> anyhow::Error {
        let what = match self.wanted[..] {
            [] => "found no numbers".to_owned(),
            _ => format!("found no column {} with numbers", self.wanted.join(" and ")),
        };
        match self.headings.first() {
            Some((number, text)) => anyhow!("{what}: line {number} is {text:?}"),
            None => anyhow!("{what} in the input"),
        }
    }

    fn finish(mut self, take: &mut impl FnMut(f64, f64) -> Result<()>) -> Result<Vec<String>> {
        ensure!(
            self.totals != (1, true),
            "the last row is labelled as a total, which would count as a value; remove it"
        );
        match self.only_line.take() {
            Some((_, values)) => values.into_iter().try_for_each(|value| take(value, 1.0))?,
            None if self.count == 0 => return Err(self.nothing_found()),
            None => (),
        }
        let headings = self
            .headings
            .iter()
            .map(|(number, text)| format!("skipped line {number} as a heading: {text:?}"));
        Ok(headings
            .chain(
                (self.empty_cells > 0)
                    .then(|| format!("skipped {} rows with no value", self.empty_cells)),
            )
            .collect())
    }
}

/// Whether text was meant as a number, so that it must not be passed over as a heading.
fn starts_like_a_number(text: &str) -> bool {
    let text = unquote(text);
    let digits = text.trim_start_matches([
        '"', '\'', '-', '+', '−', '.', ',', '$', '€', '£', '(', '[', '<', '>', '~',
    ]);
    digits.starts_with(char::is_numeric) || text.parse::<f64>().is_ok()
}

fn parse_number(text: &str, decimal_comma: bool) -> Result<f64> {
    let parsed = match text.parse::<f64>() {
        _ if decimal_comma && text.contains('.') => bail!(
            "{:?} has a point, but --decimal-comma is set; remove any thousands separators",
            shortened(text)
        ),
        Err(_) if decimal_comma => text.replace(',', ".").replace('−', "-").parse(),
        Err(_) => text.replace('−', "-").parse(),
        parsed => parsed,
    };
    let advice = match parsed {
        Ok(value) if value.is_finite() => return Ok(value),
        Ok(_) => "is not a finite number",
        Err(_) if text.contains(',') && !decimal_comma => {
            "is not a number: use --decimal-comma if the comma is a decimal mark, --column if it separates columns, and remove thousands separators"
        }
        Err(_) if starts_like_a_number(text) => {
            "is not a plain number: remove any unit or thousands separator"
        }
        Err(_) => "is not a number",
    };
    bail!("{:?} {advice}", shortened(text))
}

fn shortened(text: &str) -> String {
    trim(text).chars().take(80).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, column: Option<&str>, decimal_comma: bool) -> Result<Vec<f64>, String> {
        let source = Source { column: column.map(str::to_owned), decimal_comma, file: None };
        let mut values = Vec::new();
        // A tiny buffer splits line endings and characters across reads.
        let input = std::io::BufReader::with_capacity(3, text.as_bytes());
        let read = source.read_from(input, None, |value, _| {
            values.push(value);
            Ok(())
        });
        read.map(|_| values).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn the_same_numbers_are_read_however_they_were_saved() {
        for (text, column, decimal_comma) in [
            ("1.5\n-2\n30", None, false),
            ("1.5\r\n-2\r\n\r\n3e1\r\n", None, false),
            ("1.5\r−2\r+30\r", None, false),
            (
                "Report for May 2026\n\nlatency (ms)\n \"1.5\"\n# note\n-2,\n,,\n\u{a0}30\n",
                None,
                false,
            ),
            ("1.5 -2 30\n", None, false),
            ("1.5, -2, 30\n", None, false),
            ("1,5\n-2\n30\n", None, true),
            ("sep=;\nhost;MS\na;1,5\nb;\nc;-2\nd;30;;\n", Some("ms"), true),
            ("note,ms\n\"a, \"\"b\"\"\n\nc\",1.5\n12\" pipe,-2\n,30\n", Some("ms"), false),
            ("host,ms\na,\"1,5\"\nb,-2\nc,30\n", Some("ms"), true),
            ("time (ms)\n1.5\n-2\n30\n", Some("time (ms)"), false),
            ("host  ms\n a  1.5\n b  -2\n c  30\n", Some("2"), false),
            ("\t1.5\nb\t-2\nc\t30\n", Some("2"), false),
        ] {
            assert_eq!(read(text, column, decimal_comma), Ok(vec![1.5, -2.0, 30.0]), "{text:?}");
        }
    }

    #[test]
    fn doubtful_input_is_refused_with_its_line_and_cause() {
        for (text, column, message) in [
            ("", None, "found no numbers in the input"),
            ("1\r\n2\r\noops\r\n", None, "line 3: \"oops\" is not a number"),
            ("NaN\n1\n", None, "line 1: \"NaN\" is not a finite number"),
            ("1\n1e999\n", None, "line 2: \"1e999\" is not a finite"),
            ("12ms\n1\n", None, "line 1: \"12ms\" is not a plain number"),
            ("1,5\n2,5\n", None, "--decimal-comma"),
            ("1 2\n3 4\n", None, "line 2: line 1 had 2 numbers"),
            ("host,ms\na,1\n", None, "line 2: \"a,1\" has 2 columns"),
            ("host,ms\na,1,5\n", Some("ms"), "line 2: 3 columns under 2 headings"),
            ("host,ms\na,1\n", Some("time"), "no column time with numbers: line 1 is \"host,ms\""),
            ("host,ms\na,1\nb,2\nTotal,3\n", Some("ms"), "the last row is labelled as a total"),
            (&"word\n".repeat(50), None, "found no numbers: line 1 is \"word\""),
            ("host,ms\n\"a,1\n", Some("ms"), "line 2: a quote is never closed"),
            (&"1".repeat(2 << 20), None, "line 1 is longer than 1 MiB"),
        ] {
            let problem = read(text, column, false).unwrap_err();
            assert!(problem.contains(message), "{problem}");
        }
    }
}
