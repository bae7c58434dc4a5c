//! Chooses the separator of a file's cells, by trying each on its first rows.

use super::cells::trim;
use super::header::{Split, Wanted};
use super::number::{Decimal, is_number};
use super::rows::{Row, Rows};
use super::syntax::Syntax;
use super::unit::Quantity;

pub const SAMPLED_ROWS: usize = 100;
/// Best first, where two split a file equally well.
const MARKS: [char; 4] = ['\t', ';', ',', '|'];

/// The first `count` rows that are not blank, with the comments among them. Faults are left for the real reading to report.
pub fn first_rows(start: &[u8], syntax: Syntax, count: usize) -> Vec<Row> {
    let (mut rows, mut found, mut comments) = (Rows::new(start, syntax), Vec::new(), 0);
    while found.len() < count + comments {
        match rows.read() {
            Ok(None) => break,
            Ok(Some(row)) if row.is_comment() && comments == SAMPLED_ROWS => {}
            Ok(Some(row)) if !row.is_blank() && declared_mark(&row.text).is_none() => {
                comments += usize::from(row.is_comment());
                found.push(row.clone());
            }
            Ok(_) => {}
            Err(_) => found.push(rows.without_quotes()),
        }
    }
    found
}

/// The mark in Excel's `sep=;`.
fn declared_mark(line: &str) -> Option<char> {
    line.trim_matches(['"', ' ']).strip_prefix("sep=")?.parse().ok()
}

/// Splits the start at each separator, and keeps the split that best sets numbers apart. A mark
/// that only occurs inside cells, as in a user agent, sets none apart.
pub fn best_split<'a>(start: &[u8], wanted: &'a Wanted<'a>, mark: Option<Decimal>) -> Split<'a> {
    let split = |syntax| Split { syntax, rows: first_rows(start, syntax, SAMPLED_ROWS), wanted };
    let first_line = start.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
    if let Some(mark) = declared_mark(&String::from_utf8_lossy(first_line)) {
        return split(Syntax::Marked(mark));
    }
    // Whether it finds a header of several cells, then how many rows have numbers, then how many numbers.
    let score = |split: &Split<'_>| {
        let header = split.named_header().or_else(|| split.usual_header());
        // A mark in a log's quoted request, as in "GET /?ids=1,2,3", leaves the opening quote in a cell.
        let rows = split.rows.iter().filter(|row| row.width > 1 && !row.cell(0).contains(" \""));
        let numbers: Vec<_> = rows.map(|row| split.numbers_in(row)).filter(|&it| it > 0).collect();
        let has_header = header.is_some_and(|index| split.rows[index].cells.len() > 1);
        (has_header, numbers.len(), numbers.iter().sum::<usize>())
    };
    let (mut marked, spaced) = (split(Syntax::Marked(MARKS[0])), split(Syntax::Spaced));
    let (mut best, spaced_score) = (score(&marked), score(&spaced));
    // Without tabs, that first split has each line as one cell.
    let is_one_column = marked.named_header().is_some_and(|at| marked.rows[at].cells.len() == 1)
        || marked.rows.iter().all(|row| row.cells.len() == 1 && is_list_item(row, mark));
    for other in MARKS[1..].iter().map(|&mark| split(Syntax::Marked(mark))) {
        let other_score = score(&other);
        if other_score > best {
            (marked, best) = (other, other_score);
        }
    }
    if is_one_column && !best.0 && !(spaced_score.0 && spaced_score.1 > 0) {
        return split(Syntax::Marked('\t'));
    }
    let splits_decimals = mark == Some(Decimal::Comma) && marked.syntax == Syntax::Marked(',');
    let prefers_spaces = match (best.0, spaced_score.0) {
        (true, _) => false,
        (false, true) if spaced_score.1 >= best.1 => true,
        _ if splits_decimals => spaced_score.1 >= best.1,
        _ => spaced_score.1 > 2 * best.1,
    };
    if prefers_spaces { spaced } else { marked }
}

/// Whether a whole line is one value, or has no digits and so may be a heading.
fn is_list_item(row: &Row, mark: Option<Decimal>) -> bool {
    let line = trim(&row.text);
    let is_one_value = match mark {
        Some(Decimal::Comma) => Quantity::parse(line, Decimal::Comma).is_some(),
        _ => !line.contains(',') && Quantity::is_one(line),
    };
    let is_grouped = line.split(' ').skip(1).any(is_number);
    row.is_comment() || !line.contains(|c: char| c.is_ascii_digit()) || is_one_value && !is_grouped
}
