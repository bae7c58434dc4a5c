//! Units: in cells as Grafana formats them, in headings, and from `--unit`.

use super::heading;
use super::number::{self, Decimal};

/// A unit of time.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Unit {
    Ns,
    #[value(alias = "µs")]
    Us,
    Ms,
    S,
}

impl Unit {
    fn named(word: &str) -> Option<Self> {
        Some(match word {
            "ns" | "nsec" | "nanos" | "nanoseconds" => Self::Ns,
            "us" | "µs" | "μs" | "usec" | "micros" | "microseconds" => Self::Us,
            "ms" | "msec" | "millis" | "milliseconds" => Self::Ms,
            "s" | "sec" | "secs" | "second" | "seconds" => Self::S,
            _ => return None,
        })
    }

    /// The unit that ends a heading such as `Latency (s)` or `durationUs`. It must be about time,
    /// since `logins_us` is more likely about a region.
    pub fn of_heading(text: &str) -> Option<Self> {
        let words = heading::words(text);
        let (last, others) = words.split_last()?;
        let is_timing = others.iter().any(|word| heading::is_about_timing(word));
        Self::named(last).filter(|_| is_timing && !others.iter().any(|word| word == "per"))
    }

    pub fn name(self) -> &'static str {
        ["nanoseconds", "microseconds", "milliseconds", "seconds"][self as usize]
    }

    pub fn to_millis(self, value: f64) -> f64 {
        shift(value, [-6, -3, 0, 3][self as usize])
    }
}

/// Moves the decimal point, since 1.005 * 1000 is not 1005.
fn shift(value: f64, places: i32) -> f64 {
    if places == 0 { value } else { format!("{value}e{places}").parse().unwrap_or(value) }
}

/// A cell's number, with the unit that followed it applied.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quantity {
    /// It had no unit.
    Bare(f64),
    Millis(f64),
    /// Bytes, a count, a rate or a percentage.
    Other(f64),
}

impl Quantity {
    /// Reads a number, and any unit after it.
    #[inline]
    pub fn parse(cell: &str, mark: Decimal) -> Option<Self> {
        if cell.ends_with(|c: char| c.is_ascii_digit()) {
            return number::parse(cell, mark).map(Self::Bare);
        }
        let digits = cell.trim_end_matches(|c: char| c.is_alphabetic() || "%/".contains(c));
        let (value, suffix) = (number::parse(digits.trim_end(), mark)?, &cell[digits.len()..]);
        let seconds = |count: f64| Self::Millis(shift(value, 3) * count);
        let prefixed =
            |prefixes: [&str; 4]| Some(prefixes.iter().position(|it| *it == suffix)? as i32 + 1);
        let quantity = match suffix {
            "" => Self::Bare(value),
            "min" | "mins" => seconds(60.0),
            "h" | "hour" | "hours" => seconds(3600.0),
            "day" | "days" => seconds(86_400.0),
            "%" | "B" | "rps" | "req/s" | "ops/s" | "c/s" | "B/s" => Self::Other(value),
            _ => {
                let decimal =
                    prefixed(["K", "Mil", "Bil", "Tri"]).or(prefixed(["kB", "MB", "GB", "TB"]));
                match (decimal, prefixed(["KiB", "MiB", "GiB", "TiB"])) {
                    (Some(power), _) => Self::Other(shift(value, 3 * power)),
                    (_, Some(power)) => Self::Other(value * 1024_f64.powi(power)),
                    _ => Self::Millis(Unit::named(suffix)?.to_millis(value)),
                }
            }
        };
        Some(quantity).filter(|quantity| quantity.value(None).is_finite())
    }

    /// Whether `cell` can be read with either decimal mark.
    pub fn is_one(cell: &str) -> bool {
        Decimal::BOTH.iter().any(|&mark| Self::parse(cell, mark).is_some())
    }

    /// The number. A bare one is in `unit`, if that is known, and timings become milliseconds.
    #[inline]
    pub fn value(self, unit: Option<Unit>) -> f64 {
        match (self, unit) {
            (Self::Bare(value), Some(unit)) => unit.to_millis(value),
            (Self::Bare(value) | Self::Millis(value) | Self::Other(value), _) => value,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_in_cells_are_applied_exactly() {
        for (cell, quantity) in [
            ("12", Some(Quantity::Bare(12.0))),
            ("1.005 s", Some(Quantity::Millis(1005.0))),
            ("350\u{a0}µs", Some(Quantity::Millis(0.35))),
            ("12ms", Some(Quantity::Millis(12.0))),
            ("1.5 mins", Some(Quantity::Millis(90_000.0))),
            ("1.1 K", Some(Quantity::Other(1100.0))),
            ("2 MiB", Some(Quantity::Other(2_097_152.0))),
            ("99.5%", Some(Quantity::Other(99.5))),
            ("12 m", None),
            ("1e308 s", None),
            ("ms", None),
        ] {
            assert_eq!(Quantity::parse(cell, Decimal::Point), quantity, "{cell}");
        }
    }

    #[test]
    fn only_a_heading_about_time_has_a_unit() {
        for (heading, unit) in [
            ("Latency (s)", Some(Unit::S)),
            ("durationUs", Some(Unit::Us)),
            ("http_request_duration_seconds", Some(Unit::S)),
            ("logins_us", None),
            ("responses per s", None),
            ("s", None),
        ] {
            assert_eq!(Unit::of_heading(heading), unit, "{heading}");
        }
    }
}
