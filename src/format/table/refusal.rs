//! The message for a table that cannot be read as it was asked for.

use std::ffi::OsString;

use super::advice;
use super::options::Options;
use super::shape::Shape;
use super::syntax::Syntax;

/// The options that [`advice::arguments`] replaces.
const COLUMN_FLAGS: [&str; 6] =
    ["--value-column", "--column", "-c", "--time-column", "--series-column", "--tag-columns"];

/// The columns that were found and the command that should read them, to follow the reason.
/// `start` is the text that gave `shape`. `None` if there is nothing to suggest.
pub fn advice(
    start: &[u8],
    shape: &Shape,
    options: &Options,
    needs_time: bool,
    command_line: impl Iterator<Item = OsString>,
) -> Option<String> {
    if shape.syntax != Syntax::JsonLines && is_json_document(start) || start.starts_with(b"[{") {
        return Some(
            ". It is one JSON document: give its records one to a line, as `jq -c '.[]'` does"
                .into(),
        );
    }
    let suggested = advice::arguments(shape, options, needs_time)?;
    let given = command_line.skip(1).map(|word| word.to_string_lossy().into_owned());
    let (columns, command) = (advice::listing(shape), command(given, &suggested));
    let computed = shape.computed_note().map(|note| format!("\nnote: {note}")).unwrap_or_default();
    let more = match needs_time {
        true => " Add --unit if the values are not milliseconds, and --tag-columns to keep labels.",
        false => "",
    };
    Some(format!(
        ". The columns are:{columns}{computed}\nCheck the guesses in this command.{more}\n  {command}"
    ))
}

fn is_json_document(start: &[u8]) -> bool {
    let mut marks = start.iter().filter(|byte| !byte.is_ascii_whitespace());
    matches!(
        (marks.next(), marks.next()),
        (Some(b'{'), Some(b'"')) | (Some(b'['), Some(b'{' | b'['))
    )
}

/// The command line with `suggested` in place of its column options.
fn command(mut given: impl Iterator<Item = String>, suggested: &[String]) -> String {
    let mut words = vec!["sketchd".to_owned()];
    while let Some(word) = given.next() {
        let flag = word.split('=').next().unwrap_or_default();
        if COLUMN_FLAGS.contains(&&*word) {
            given.next();
        } else if !COLUMN_FLAGS.contains(&flag) && !word.starts_with("-c") {
            words.push(word);
        }
    }
    for pair in suggested.chunks(2) {
        if !words.iter().any(|word| word.split('=').next() == Some(&pair[0])) {
            words.extend_from_slice(pair);
        }
    }
    words.iter().map(|word| for_a_shell(word)).collect::<Vec<_>>().join(" ")
}

fn for_a_shell(word: &str) -> String {
    let is_safe = |c: char| c.is_ascii_alphanumeric() || "_-./:,=@%+".contains(c);
    match !word.is_empty() && word.chars().all(is_safe) {
        true => word.to_owned(),
        false => {
            format!("'{}'", word.replace(char::is_control, " ").replace('\'', r"'\''"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_keeps_the_other_options_and_is_safe_to_paste() {
        let given = "import a.csv -c x --time-column=y --time-zone=Asia/Tokyo".split(' ');
        let suggested = ["--value-column", "it's $(late)", "--time-zone", "UTC"].map(str::to_owned);
        assert_eq!(
            command(given.map(str::to_owned), &suggested),
            r"sketchd import a.csv --time-zone=Asia/Tokyo --value-column 'it'\''s $(late)'"
        );
    }
}
