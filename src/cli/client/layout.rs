//! Lays out tables, numbers and times for a terminal.

use comfy_table::{CellAlignment, Table, presets};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::inert;
use crate::base::Seconds;

/// Lays out rows. The first `text_columns` are aligned left, and the rest right.
pub fn table(
    header: &[&str],
    text_columns: usize,
    rows: impl Iterator<Item = Vec<String>>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header.iter().map(|cell| inert(cell)));
    for row in rows {
        table.add_row(row.iter().map(|cell| inert(cell)));
    }
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index >= text_columns {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// How many cells of a terminal `text` takes.
pub fn width(text: &str) -> usize {
    let widths = Table::new().add_row([text]).column_max_content_widths();
    if text.is_empty() { 0 } else { widths[0].into() }
}

/// A number with six significant digits, and every digit before the point. A missing one is a dash.
pub fn number(value: f64) -> String {
    if value.is_nan() {
        return "-".to_owned();
    }
    if value != 0.0 && !(1e-6..1e15).contains(&value.abs()) {
        return format!("{value:.5e}");
    }
    let decimals = (5.0 - value.abs().log10().floor()).clamp(0.0, 12.0) as usize;
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

pub fn time(seconds: Seconds, zone: &TimeZone) -> String {
    Timestamp::from_second(seconds).map_or(seconds.to_string(), |instant| {
        instant.to_zoned_datetime(zone.clone()).strftime("%Y-%m-%d %H:%M:%S %Z").to_string()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short_but_never_wrong_in_size() {
        let values = [0.0, 100.0, 12.3, -1.234_567_89, 1_234_567.8, 0.000_123_456_78, 1e100];
        assert_eq!(
            values.map(number),
            ["0", "100", "12.3", "-1.23457", "1234568", "0.000123457", "1.00000e100"]
        );
    }
}
