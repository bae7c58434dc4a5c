//! Numbers as Graphite writes and rounds them, which is as Python does.

use super::{Result, invalid};

/// The most digits or padding that a format may ask for.
const MAX_WIDTH: usize = 300;

/// The shortest text that reads back as `number`, such as `2.0` or `1e-05`. A null is `None`.
pub fn exact(number: f64) -> String {
    if number.is_nan() { "None".into() } else { with_signed_exponent(format!("{number:?}")) }
}

/// A number as C's `%g` writes it, which is how most appear in names.
pub fn six_digits(number: f64) -> String {
    significant(number, 6)
}

fn significant(number: f64, digits: usize) -> String {
    let scientific = format!("{number:.*e}", digits.max(1) - 1);
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return scientific };
    let shortest = |text: &str| text.parse().unwrap_or(number);
    match exponent.parse().unwrap_or(0) {
        exponent if (-4..digits.max(1) as i32).contains(&exponent) => {
            shortest(&scientific).to_string()
        }
        exponent => format!("{}e{exponent:+03}", shortest(mantissa)),
    }
}

fn with_signed_exponent(text: String) -> String {
    match text.split_once('e').map(|(digits, exponent)| (digits, exponent.parse::<i32>())) {
        Some((digits, Ok(exponent))) => format!("{digits}e{exponent:+03}"),
        _ => text,
    }
}

/// `number` to so many decimal places. Negative places are tens, hundreds and so on.
pub fn rounded(number: f64, places: i64) -> f64 {
    let places = places.clamp(-(MAX_WIDTH as i64), MAX_WIDTH as i64) as i32;
    let unit = 10_f64.powi(places.abs());
    if places < 0 {
        return (number / unit).round_ties_even() * unit;
    }
    let scaled = number * unit;
    if !scaled.is_finite() {
        number
    } else if scaled.fract().abs() == 0.5 {
        // The product may have rounded to the tie, so the number's own digits decide.
        format!("{number:.*}", places as usize).parse().unwrap_or(number)
    } else {
        scaled.round() / unit
    }
}

/// The prefixes of a system of units, each with its size, largest first.
pub type Prefixes = &'static [(&'static str, u64)];

pub fn prefixes(system: &str) -> Option<Prefixes> {
    const SI: Prefixes = &[
        ("P", 1000_u64.pow(5)),
        ("T", 1000_u64.pow(4)),
        ("G", 1000_u64.pow(3)),
        ("M", 1000_u64.pow(2)),
        ("k", 1000),
    ];
    Some(match system {
        "si" => SI,
        "binary" => {
            &[("Pi", 1 << 50), ("Ti", 1 << 40), ("Gi", 1 << 30), ("Mi", 1 << 20), ("Ki", 1 << 10)]
        }
        "sec" => &[("Y", 31_536_000), ("M", 2_592_000), ("D", 86_400), ("H", 3600), ("m", 60)],
        "msec" => &[
            ("Y", 31_536_000_000),
            ("M", 2_592_000_000),
            ("D", 86_400_000),
            ("H", 3_600_000),
            ("m", 60_000),
            ("s", 1000),
        ],
        "" | "none" => &[],
        _ => return None,
    })
}

/// `number` with two decimals and the largest prefix that it reaches: `1.50k`, or `1.50 kB` with `units`.
pub fn abbreviated(number: f64, prefixes: Prefixes, units: &str) -> String {
    let reached = prefixes.iter().find(|prefix| number.abs() >= prefix.1 as f64);
    let (prefix, size) = reached.unwrap_or(&("", 1));
    let space = if units.is_empty() { "" } else { " " };
    format!("{:.2}{space}{prefix}{units}", number / *size as f64)
}

/// `format` with `number` in place of its one `%d`, `%.2f`, `%g`, `%e` or `%s`.
pub fn printf(format: &str, number: f64) -> Result<String> {
    let malformed = || invalid("the new name must have one placeholder, such as %d, %g or %.2f");
    let (mut text, mut rest, mut placeholders) = (String::new(), format, 0);
    while let Some((plain, after)) = rest.split_once('%') {
        text.push_str(plain);
        let end =
            after.find(|c: char| c.is_ascii_alphabetic() || c == '%').ok_or_else(malformed)?;
        if after.starts_with('%') {
            text.push('%');
        } else if placeholders == 0 {
            text += &placeholder(&after[..end], &after[end..=end], number).ok_or_else(malformed)?;
            placeholders += 1;
        } else {
            return Err(malformed());
        }
        rest = &after[end + 1..];
    }
    if placeholders == 0 { Err(malformed()) } else { Ok(text + rest) }
}

/// `options` are the flags, width and precision between the `%` and the `letter`.
fn placeholder(options: &str, letter: &str, number: f64) -> Option<String> {
    let sizes = options.trim_start_matches(['-', '+', ' ', '0']);
    let flags = &options[..options.len() - sizes.len()];
    let size =
        |text: &str| format!("0{text}").parse().ok().filter(|&size: &usize| size <= MAX_WIDTH);
    let (width, precision) = sizes.split_once('.').unwrap_or((sizes, "6"));
    let (width, precision) = (size(width)?, size(precision)?);
    let digits = match letter {
        "d" | "i" => format!("{:.0}", number.abs().trunc()),
        "f" => format!("{:.precision$}", number.abs()),
        "e" => with_signed_exponent(format!("{:.precision$e}", number.abs())),
        "g" => significant(number.abs(), precision),
        "s" | "r" => exact(number.abs()),
        _ => return None,
    };
    let plus = ["+", " "].into_iter().find(|sign| flags.contains(sign)).unwrap_or("");
    let sign = if number < 0.0 { "-" } else { plus };
    let padding = |with: &str| with.repeat(width.saturating_sub(sign.len() + digits.len()));
    Some(if flags.contains('-') {
        format!("{sign}{digits}{}", padding(" "))
    } else if flags.contains('0') {
        format!("{sign}{}{digits}", padding("0"))
    } else {
        format!("{}{sign}{digits}", padding(" "))
    })
}
