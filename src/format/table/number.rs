//! Numbers as spreadsheets write them.

/// What separates a number's whole part from its fraction.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Decimal {
    Point,
    Comma,
}

impl Decimal {
    pub const BOTH: [Self; 2] = [Self::Point, Self::Comma];

    pub fn character(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }

    pub fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }
}

/// Reads a finite number. Thousands may be set off by the other mark, a space or an apostrophe.
pub fn parse(cell: &str, mark: Decimal) -> Option<f64> {
    let plain = match mark {
        Decimal::Point => cell.parse().ok(),
        Decimal::Comma if cell.contains('.') => None,
        Decimal::Comma => cell.replace(',', ".").parse().ok(),
    };
    plain.or_else(|| parse_grouped(cell, mark)).filter(|value| value.is_finite())
}

/// Whether `cell` is a number with either decimal mark.
pub fn is_number(cell: &str) -> bool {
    Decimal::BOTH.iter().any(|&mark| parse(cell, mark).is_some())
}

/// Whether a cell stands for no value.
#[inline]
pub fn is_missing(cell: &str) -> bool {
    const WORDS: [&str; 11] =
        ["", "-", "null", "nan", "n/a", "na", "#n/a", "none", "nil", "undefined", "\\n"];
    !cell.ends_with(|c: char| c.is_ascii_digit())
        && WORDS.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether text was meant as a number, so that it must not be passed over as a heading.
pub fn starts_like_a_number(text: &str) -> bool {
    let digits = text.trim_start_matches([
        '"', ' ', '\'', '-', '+', '−', '.', ',', '$', '€', '£', '(', '[', '<', '>', '~',
    ]);
    digits.starts_with(char::is_numeric) || text.parse::<f64>().is_ok()
}

fn parse_grouped(cell: &str, mark: Decimal) -> Option<f64> {
    let (mark, other) = (mark.character(), mark.other().character());
    let cell = cell.replace('\u{2212}', "-");
    let (sign, unsigned) = match cell.strip_prefix('-') {
        Some(rest) => ("-", rest),
        None => ("", cell.strip_prefix('+').unwrap_or(&cell)),
    };
    let (whole, rest) =
        unsigned.split_at(unsigned.find([mark, 'e', 'E']).unwrap_or(unsigned.len()));
    let groups: Vec<&str> =
        whole.split([other, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’']).collect();
    let (first, later) = groups.split_first()?;
    let is_well_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && later.iter().all(|group| group.len() == 3)
        && !rest.contains(['e', 'E']);
    let digits = groups.concat();
    if !digits.bytes().all(|byte| byte.is_ascii_digit())
        || !(later.is_empty() || is_well_grouped)
        || rest.contains(other)
    {
        return None;
    }
    [sign, &digits, &rest.replace(mark, ".")].concat().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mark_reads_only_what_it_could_have_written() {
        for (cell, with_point, with_comma) in [
            ("12", Some(12.0), Some(12.0)),
            ("-12.5", Some(-12.5), None),
            ("\u{2212}0,125", None, Some(-0.125)),
            ("1.234", Some(1.234), Some(1234.0)),
            ("1234.567", Some(1234.567), None),
            ("1.234,5", None, Some(1234.5)),
            ("1,234,567", Some(1_234_567.0), None),
            ("1\u{a0}234,5", None, Some(1234.5)),
            ("1.234E+02", Some(123.4), None),
            ("5e\u{2212}1", Some(0.5), Some(0.5)),
            (".5", Some(0.5), None),
        ] {
            assert_eq!(
                Decimal::BOTH.map(|mark| parse(cell, mark)),
                [with_point, with_comma],
                "{cell}"
            );
        }
        for cell in
            ["", "NaN", "inf", "1e999", "12 ms", "1 2", "--1", "(5)", "5-", "0x10", "1.2.3", "50%"]
        {
            assert_eq!(Decimal::BOTH.map(|mark| parse(cell, mark)), [None, None], "{cell}");
        }
    }
}
