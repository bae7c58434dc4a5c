//! Floats, durations and regular expressions as Go writes them, since statsd_exporter's users do too.

use std::fmt::Write;
use std::time::Duration;

/// Appends a float as Prometheus's Go client prints it: `0.005`, `1`, `1e+06`, `+Inf`, `NaN`.
pub fn push_float(out: &mut String, value: f64) {
    // Writing to a string cannot fail.
    let _ = match value.abs() {
        f64::INFINITY => out.write_str(if value > 0.0 { "+Inf" } else { "-Inf" }),
        size if size < 1e6 && value.fract() == 0.0 => write!(out, "{}", value as i32),
        size if size.is_nan() || (1e-4..1e6).contains(&size) => write!(out, "{value}"),
        _ => {
            let text = format!("{value:e}");
            let (digits, exponent) = text.split_once('e').unwrap_or_default();
            write!(out, "{digits}e{:+03}", exponent.parse::<i32>().unwrap_or_default())
        }
    };
}

/// Reads a duration such as `90s`, `1.5h` or `1h30m`. A bare integer is nanoseconds, as in Go's YAML.
pub fn parse_duration(text: &str) -> Option<Duration> {
    if let Ok(nanoseconds) = text.parse() {
        return Some(Duration::from_nanos(nanoseconds));
    }
    let is_in_number = |c: char| c.is_ascii_digit() || c == '.';
    let (mut rest, mut nanoseconds) = (text, 0.0);
    loop {
        let (number, after) = rest.split_at(rest.find(|c| !is_in_number(c))?);
        let unit;
        (unit, rest) = after.split_at(after.find(is_in_number).unwrap_or(after.len()));
        let length = match unit {
            "ns" => 1.0,
            "us" | "µs" | "μs" => 1e3,
            "ms" => 1e6,
            "s" => 1e9,
            "m" => 60e9,
            "h" => 3600e9,
            _ => return None,
        };
        nanoseconds += number.parse::<f64>().ok()? * length;
        if rest.is_empty() {
            return Some(Duration::from_nanos(nanoseconds.round() as u64));
        }
    }
}

/// Rewrites a regular expression of Go's so that the `regex` crate reads it alike.
///
/// In Go, `\w`, `\d`, `\s` and `\b` are ASCII, `\Q…\E` quotes, classes do not nest, and a brace that
/// starts no count is a literal.
pub fn translate_regex(source: &str) -> String {
    let (mut out, mut rest, mut is_in_class) = (String::new(), source, false);
    while let Some(first) = rest.chars().next() {
        let up_to = |end: &str| rest.find(end).map_or(rest.len(), |at| at + end.len());
        let length = match rest.as_bytes() {
            [b'\\', b'Q', ..] => up_to("\\E"),
            [b'\\', b'p' | b'P' | b'x', b'{', ..] => up_to("}"),
            [b'\\', ..] => rest.chars().take(2).map(char::len_utf8).sum(),
            [b'[', b':', ..] if is_in_class && rest.contains(":]") => up_to(":]"),
            // A bracket that comes first in a class is a literal.
            [b'[', b'^', b']', ..] if !is_in_class => 3,
            [b'[', b']', ..] if !is_in_class => 2,
            _ => first.len_utf8(),
        };
        let token;
        (token, rest) = rest.split_at(length);
        let is_literal = match token {
            "[" | "&" | "~" => is_in_class,
            "{" => !starts_with_count(rest),
            _ => false,
        };
        match token {
            r"\w" => out.push_str("[[:word:]]"),
            r"\W" => out.push_str("[[:^word:]]"),
            r"\d" => out.push_str("[0-9]"),
            r"\D" => out.push_str("[^0-9]"),
            r"\s" => out.push_str("[[:space:]]"),
            r"\S" => out.push_str("[[:^space:]]"),
            r"\b" => out.push_str(r"(?-u:\b)"),
            r"\<" | r"\>" => out.push_str(&token[1..]),
            _ if is_literal => out.push_str(&regex::escape(token)),
            _ => match token.strip_prefix(r"\Q") {
                Some(quoted) => out.push_str(&regex::escape(quoted.trim_end_matches(r"\E"))),
                None => out.push_str(token),
            },
        }
        is_in_class = if is_in_class { token != "]" } else { first == '[' };
    }
    out
}

/// Whether the text after a `{` goes on as `2}`, `2,}` or `2,5}`.
fn starts_with_count(text: &str) -> bool {
    let after = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == ',');
    text.starts_with(|c: char| c.is_ascii_digit()) && after.starts_with('}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_are_printed_as_in_go() {
        let texts =
            "0 1 -3 0.005 0.0001 1e-05 2.5 999999 1e+06 1.2345675e+06 -1e+100 +Inf -Inf NaN";
        for text in texts.split(' ') {
            let mut printed = String::new();
            push_float(&mut printed, text.parse().unwrap());
            assert_eq!(printed, text);
        }
    }

    #[test]
    fn durations_are_read_as_in_go() {
        for (text, seconds) in [("0", 0.0), ("1.5h", 5400.0), ("1h2m3s", 3723.0), ("250ms", 0.25)] {
            assert_eq!(parse_duration(text), Some(Duration::from_secs_f64(seconds)), "{text}");
        }
        for bad in ["", "1d", "-1s", "s", "1.5", "1m5", "1 s", "1..s"] {
            assert_eq!(parse_duration(bad), None, "{bad}");
        }
    }

    #[test]
    fn regular_expressions_match_as_in_go() {
        for (source, matching, other) in [
            (r"^[\w-.]+$", "a-b.c", "é"),
            (r"^\d{2}\W$", "12é", "١٢."),
            (r"^[^[]+\[[]a]$", "x[]", "[[a"),
            (r"^\Qa.b\E.$", "a.bc", "axbc"),
            (r"^a{b}[[:digit:]&&]$", "a{b}&", "ab1"),
            (r"^\p{Greek}\\w$", r"λ\w", "λa"),
        ] {
            let regex = regex::Regex::new(&translate_regex(source)).unwrap();
            assert!(regex.is_match(matching) && !regex.is_match(other), "{source}");
        }
    }
}
