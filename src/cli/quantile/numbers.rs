//! Reads the numbers that `quantile` and `compare` work on: one a line, or a column of a table.

use std::io::BufRead;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::cli::text_file;
use crate::format::table::number::{self, Decimal};
use crate::format::table::rows::{Row, Rows, Separator, trim};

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
        let input = text_file::open(self.file.as_deref())?;
        let notes = self.read_from(input, weight_column, take)?;
        notes.iter().for_each(|note| eprintln!("{note}"));
        Ok(())
    }

    /// As [`Self::read`], from `input`. Returns notes on what was skipped.
    fn read_from(
        &self,
        input: impl BufRead,
        weight_column: Option<&str>,
        mut take: impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<Vec<String>> {
        let value_column = self.column.as_deref().or(weight_column.map(|_| "1"));
        let wanted = value_column.into_iter().chain(weight_column).collect();
        let mut reader = Reader { decimal_comma: self.decimal_comma, wanted, ..Reader::default() };
        let mut rows = Rows::new(input);
        while let Some(row) = rows.read(|text| reader.separator_of(text))? {
            reader.read(row, &mut take).with_context(|| format!("line {}", row.number))?;
            ensure!(reader.headings.len() <= MAX_HEADINGS, reader.nothing_found());
        }
        reader.finish(&mut take)
    }
}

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
    /// The number of the line being read.
    line: u64,
    /// A first line of several numbers. They are the values, as from `echo 1 2 3`, if nothing follows.
    only_line: Option<Row>,
    /// Whether any number has shown that the decimal mark is the expected one.
    is_mark_proven: bool,
    /// The first number that the other decimal mark would read differently, such as 1,234, with its line.
    doubtful: Option<(u64, String)>,
    /// What the user is told, besides the headings and empty cells that were skipped.
    notes: Vec<String>,
    count: u64,
    empty_cells: u64,
    /// How many rows are labelled as totals, and whether the latest is.
    totals: (u64, bool),
}

impl Reader<'_> {
    /// How to split a line. `None` for one that is blank, a comment or a single number.
    fn separator_of(&self, line: &str) -> Option<Separator> {
        if self.wanted.is_empty() || is_blank(line) {
            return None;
        }
        if let Some(table) = &self.table {
            return Some(table.separator);
        }
        // In a table with quoted decimal commas, commas may still separate.
        let has_bare_commas =
            self.decimal_comma && starts_like_a_number(line) && !line.contains('"');
        Some(Separator::of(line, has_bare_commas))
    }

    fn read(&mut self, row: &Row, take: &mut impl FnMut(f64, f64) -> Result<()>) -> Result<()> {
        self.line = row.number;
        match self.separator_of(&row.text) {
            Some(separator) if self.table.is_some() || self.find_table(separator, row) => {
                self.row(&row.cells, take)
            }
            None if !is_blank(&row.text) => self.single(trim(&row.text), take),
            _ => Ok(()),
        }
    }

    /// Reads a line of input that has no chosen column.
    fn single(&mut self, line: &str, take: &mut impl FnMut(f64, f64) -> Result<()>) -> Result<()> {
        if let Some(first) = self.only_line.take() {
            ensure!(
                self.accept_as_one_number(&first.text),
                "line {} had {} numbers and more lines follow; choose one with --column, or put one number on each line",
                first.number,
                first.cells.len()
            );
            self.take_line(&first.text, take)?;
        }
        if self.count > 0 {
            return self.take_line(line, take);
        }
        let (separator, mut cells) = (Separator::of(line, self.decimal_comma), Vec::new());
        if !separator.split(line, &mut cells) {
            cells.clear();
        }
        let is_number = |cell: &String| number::parse(cell, self.mark()).is_some();
        let is_row =
            cells.len() > 1 && separator != Separator::Spaces && cells.iter().any(is_number);
        let may_have_decimal_comma = cells.len() == 2
            && separator == Separator::Mark(',')
            && is_number(&cells[0])
            && !line.contains('.');
        if !is_row && !starts_like_a_number(line) {
            self.skip_heading(line);
        } else if cells.len() < 2 || may_have_decimal_comma {
            self.take_line(line, take)?;
        } else if self.headings.is_empty() && cells.iter().all(is_number) {
            self.only_line =
                Some(Row { number: self.line, text: line.to_owned(), cells, is_lossy: false });
        } else {
            ensure!(
                self.accept_as_one_number(line),
                "{:?} has {} columns; choose one with --column, by heading or position",
                shortened(line),
                cells.len()
            );
            self.take_line(line, take)?;
        }
        Ok(())
    }

    /// Whether a first line of several cells is rather one number, such as 1,234.5, in which case a
    /// note says so. With a space in it, as in 100 200, columns are more likely.
    fn accept_as_one_number(&mut self, line: &str) -> bool {
        let is_number = !line.contains(' ') && number::parse(line, self.mark()).is_some();
        if is_number {
            self.notes
                .push(format!("read {line:?} as one number; if it is a row, choose a --column"));
        }
        is_number
    }

    fn take_line(
        &mut self,
        line: &str,
        take: &mut impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<()> {
        self.count += 1;
        take(self.parse(unquote(line.trim_end_matches([',', ';'])))?, 1.0)
    }

    fn skip_heading(&mut self, line: &str) {
        self.headings.push((self.line, shortened(line)));
    }

    /// Looks for the wanted columns in a row, and says whether it is already a row of values.
    fn find_table(&mut self, mut separator: Separator, row: &Row) -> bool {
        let (cells, line) = (&row.cells, &row.text);
        // A heading may be named with a space for its line break, and with its quotes doubled.
        let plain = |text: &str| text.to_lowercase().replace('\n', " ").replace("\"\"", "\"");
        let heading = |name: &str| cells.iter().position(|cell| plain(cell) == plain(name));
        let position = |name: &str| name.parse::<usize>().ok()?.checked_sub(1);
        let mut columns: Option<Vec<usize>> =
            self.wanted.iter().map(|name| position(name).or_else(|| heading(name))).collect();
        if let [name] = self.wanted[..]
            && columns.is_none()
            && unquote(line).eq_ignore_ascii_case(name)
        {
            // The only heading, with spaces in it.
            (separator, columns) = (Separator::Mark('\t'), Some(vec![0]));
        }
        let by_heading = self.wanted.iter().any(|name| position(name).is_none());
        let has_value = |columns: &Vec<usize>| {
            cells.get(columns[0]).is_some_and(|cell| starts_like_a_number(cell))
        };
        let Some(columns) = columns.filter(|columns| by_heading || has_value(columns)) else {
            self.skip_heading(line);
            return false;
        };
        self.table = Some(Table { separator, columns, width: by_heading.then_some(cells.len()) });
        !by_heading
    }

    fn row(
        &mut self,
        cells: &[String],
        take: &mut impl FnMut(f64, f64) -> Result<()>,
    ) -> Result<()> {
        let Some(Table { columns, width, .. }) = &self.table else {
            return Ok(());
        };
        if let Some(width) = width.filter(|&width| cells.len() > width) {
            bail!(
                "{} columns under {width} headings; quote any cell that holds the separator",
                cells.len()
            );
        }
        let cell = |index: usize| cells.get(index).map_or("", String::as_str);
        let (value, weight) = (cell(columns[0]), columns.get(1).map(|&index| cell(index)));
        if value.is_empty() {
            self.empty_cells += 1;
            return Ok(());
        }
        let weight = weight.map_or(Ok(1.0), |text| self.parse(text).context("its weight"))?;
        let is_total = TOTAL_LABELS
            .iter()
            .any(|label| cell(0).trim_end_matches(':').eq_ignore_ascii_case(label));
        self.totals = (self.totals.0 + u64::from(is_total), is_total);
        self.count += 1;
        take(self.parse(value)?, weight)
    }

    fn mark(&self) -> Decimal {
        if self.decimal_comma { Decimal::Comma } else { Decimal::Point }
    }

    /// Reads a number, and notes what it shows about the decimal mark.
    fn parse(&mut self, text: &str) -> Result<f64> {
        let mark = self.mark();
        let value = number::parse(text, mark).ok_or_else(|| not_a_number(text, mark))?;
        if !self.is_mark_proven && text.contains(['.', ',']) {
            self.is_mark_proven =
                text.contains(mark.character()) || number::parse(text, mark.other()).is_none();
            self.doubtful.get_or_insert_with(|| (self.line, text.to_owned()));
        }
        Ok(value)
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
        if let Some(row) = self.only_line.take() {
            for cell in &row.cells {
                self.take_line(cell, take)?;
            }
        }
        ensure!(self.count > 0, self.nothing_found());
        if let Some((line, text)) = &self.doubtful
            && !self.is_mark_proven
        {
            return Err(not_a_number(text, self.mark()).context(format!("line {line}")));
        }
        let mut notes = self.notes;
        for (number, text) in &self.headings {
            notes.push(format!("skipped line {number} as a heading: {text:?}"));
        }
        if self.empty_cells > 0 {
            notes.push(format!("skipped {} rows with no value", self.empty_cells));
        }
        Ok(notes)
    }
}

/// Whether a line is a comment, or has nothing but separators.
fn is_blank(line: &str) -> bool {
    let line = trim(line);
    line.starts_with('#') || line.chars().all(|c| matches!(c, ',' | ';' | '"' | '\t' | ' '))
}

fn unquote(text: &str) -> &str {
    let text = trim(text);
    text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(text, trim)
}

/// Whether text was meant as a number, so that it must not be passed over as a heading.
fn starts_like_a_number(text: &str) -> bool {
    let text = unquote(text);
    let digits = text.trim_start_matches([
        '"', '\'', '-', '+', '−', '.', ',', '$', '€', '£', '(', '[', '<', '>', '~',
    ]);
    digits.starts_with(char::is_numeric) || text.parse::<f64>().is_ok()
}

fn not_a_number(text: &str, mark: Decimal) -> anyhow::Error {
    let advice = match mark {
        Decimal::Comma if text.contains('.') => {
            "has a point, but --decimal-comma is set; remove any thousands separators"
        }
        _ if text.parse::<f64>().is_ok() => "is not a finite number",
        Decimal::Point if text.contains(',') => {
            "is not a number: use --decimal-comma if the comma is a decimal mark, --column if it separates columns, and remove thousands separators"
        }
        _ if starts_like_a_number(text) => {
            "is not a plain number: remove any unit or thousands separator"
        }
        _ => "is not a number",
    };
    anyhow!("{:?} {advice}", shortened(text))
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
    fn thousands_are_read_once_any_number_shows_the_decimal_mark() {
        for (text, column, decimal_comma) in [
            ("1,234.5\n2,000\n", None, false),
            ("ms\n1,234.5\n2000\n", None, false),
            ("1'234.5\n2 000\n", None, false),
            ("host,ms\na,\"1,234.5\"\nb,\"2,000\"\n", Some("ms"), false),
            ("a;1.234,5\nb;2.000\n", Some("2"), true),
        ] {
            assert_eq!(read(text, column, decimal_comma), Ok(vec![1234.5, 2000.0]), "{text:?}");
        }
        assert_eq!(read("2,000\n0.5\n", None, false), Ok(vec![2000.0, 0.5]));
        assert_eq!(read("1,234,567\n", None, false), Ok(vec![1.0, 234.0, 567.0]));
        assert!(
            read("7\n1.234\n", None, true)
                .unwrap_err()
                .starts_with("line 2: \"1.234\" has a point")
        );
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
            ("7\n1,234\n8\n", None, "line 2: \"1,234\" is not a number: use --decimal-comma"),
            ("100 200\n300 400\n", None, "line 2: line 1 had 2 numbers"),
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
