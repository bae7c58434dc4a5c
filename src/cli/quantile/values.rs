//! Reads cells as values in one pass, and keeps what must be said about them at the end.

use anyhow::{Result, anyhow};

use crate::format::table::number::{self, Decimal, is_missing, starts_like_a_number};
use crate::format::table::text::{counted, excerpt};
use crate::format::table::unit::{Quantity, Unit};

pub struct Values {
    pub mark: Decimal,
    unit: Option<Unit>,
    /// Whether any number has shown that the decimal mark is the expected one.
    is_mark_proven: bool,
    /// The first number that the other decimal mark would read differently, such as 1,234, with its line.
    doubtful: Option<(u64, String)>,
    is_converted: bool,
    pub count: u64,
    missing: u64,
}

impl Values {
    pub fn new(mark: Decimal, unit: Option<Unit>) -> Self {
        let is_converted = unit.is_some();
        Self {
            mark,
            unit,
            is_mark_proven: false,
            doubtful: None,
            is_converted,
            count: 0,
            missing: 0,
        }
    }

    /// The value in a cell of line `line`. `None` if it is missing.
    #[inline]
    pub fn read(&mut self, cell: &str, line: u64) -> Result<Option<f64>> {
        if is_missing(cell) {
            self.missing += 1;
            return Ok(None);
        }
        let quantity = self.quantity(cell, line)?;
        self.is_converted |= matches!(quantity, Quantity::Millis(_));
        self.count += 1;
        let value = Some(quantity.value(self.unit)).filter(|value| value.is_finite());
        value.map(Some).ok_or_else(|| not_a_number(cell, self.mark))
    }

    /// Reads a number, and notes what it shows about the decimal mark.
    #[inline]
    pub fn quantity(&mut self, cell: &str, line: u64) -> Result<Quantity> {
        let mark = self.mark;
        let quantity = Quantity::parse(cell, mark).ok_or_else(|| not_a_number(cell, mark))?;
        if !self.is_mark_proven && cell.contains(['.', ',']) {
            self.is_mark_proven =
                cell.contains(mark.character()) || Quantity::parse(cell, mark.other()).is_none();
            self.doubtful.get_or_insert_with(|| (line, cell.to_owned()));
        }
        Ok(quantity)
    }

    pub fn is_number(&self, cell: &str) -> bool {
        number::parse(cell, self.mark).is_some()
    }

    /// The notes for the user, or an error if there were no values or the decimal mark stayed in doubt.
    pub fn finish(self) -> Result<Vec<String>> {
        let missing = counted(self.missing, "missing value");
        match (self.count, self.missing, self.doubtful) {
            (0, 0, _) => return Err(anyhow!("found no numbers in the input")),
            (0, ..) => return Err(anyhow!("found no numbers, only {missing}")),
            (.., Some((line, cell))) if !self.is_mark_proven => {
                return Err(not_a_number(&cell, self.mark).context(format!("line {line}")));
            }
            _ => {}
        }
        let converted = self.is_converted.then(|| "the values are in milliseconds".to_owned());
        Ok((self.missing > 0)
            .then(|| format!("skipped {missing}"))
            .into_iter()
            .chain(converted)
            .collect())
    }
}

fn not_a_number(text: &str, mark: Decimal) -> anyhow::Error {
    let advice = match mark {
        Decimal::Comma if text.contains('.') => {
            "has a point, but the decimal mark is a comma; remove any thousands separators"
        }
        _ if text.parse::<f64>().is_ok() => "is not a finite number",
        Decimal::Point if text.contains(',') => {
            "is not a number: use --decimal-comma if the comma is a decimal mark, --column if it separates columns, and remove thousands separators"
        }
        _ if starts_like_a_number(text) => "is not a number, with or without a known unit",
        _ => "is not a number",
    };
    anyhow!("{} {advice}", excerpt(text))
}
