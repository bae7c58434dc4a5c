//! `sketchd query`.

mod prompt;
mod table;
pub mod zone;

use std::io::{self, BufRead, IsTerminal, Read, Write};

use anyhow::{anyhow, ensure};
use percent_encoding::percent_decode;

use super::client::{Client, Refusal, ServerArgs, inert, say};
use super::text_file;
use crate::http::WARNING_HEADER;
use crate::query::JsonAnswer;
use zone::{Zone, implied_zone};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A query, such as 'quantile(fetch("api.*"), 0.99)'. Without one: a prompt, or a query for each line of input
    #[arg(value_name = "EXPR")]
    expression: Option<String>,

    #[command(flatten)]
    flags: QueryFlags,

    #[command(flatten)]
    server: ServerArgs,
}

/// The range, step, zone and format that apply to every query.
#[derive(Debug, clap::Args)]
struct QueryFlags {
    /// The start: epoch seconds, '2026-01-05 10:00', RFC 3339 or an offset such as -1h [default: the oldest data]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: Option<String>,

    /// The end, which is not included [default: the newest data]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: Option<String>,

    /// Merge windows into points of this length, such as 5m or 1month
    #[arg(long, value_name = "DURATION")]
    step: Option<String>,

    /// The zone in which times are read, grouped and printed: local, UTC, Europe/Paris or +05:30
    /// [default: UTC if it affects the answer, else local]
    #[arg(long, value_name = "ZONE", value_parser = Zone::parse, allow_hyphen_values = true)]
    time_zone: Option<Zone>,

    /// A table for people, or the server's JSON or CSV with every point
    #[arg(long, default_value = "table")]
    format: Format,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
}

pub fn run(Args { expression, flags, server }: Args) -> anyhow::Result<()> {
    let client = server.connect()?;
    match expression {
        Some(expression) => ask(&client, &flags, &expression),
        None if io::stdin().is_terminal() => prompt::run(&client, flags),
        None => ask_each_line(&client, &flags),
    }
}

/// Runs each line of standard input as a query. A bad one does not stop the ones after it.
fn ask_each_line(client: &Client, flags: &QueryFlags) -> anyhow::Result<()> {
    let mut failures = 0;
    for (number, line) in (1_u64..).zip(text_file::open(None)?.lines()) {
        let line = line?;
        if line.trim().is_empty() || line.trim_start().starts_with('#') {
            continue;
        }
        match ask(client, flags, &line) {
            Err(error) if error.is::<Refusal>() => {
                say(format_args!("line {number}: {error}"));
                failures += 1;
            }
            other => other?,
        }
    }
    ensure!(failures == 0, "{failures} of the queries failed");
    Ok(())
}

fn ask(client: &Client, flags: &QueryFlags, expression: &str) -> anyhow::Result<()> {
    let mut parameters = vec![
        ("q", expression),
        ("format", if flags.format == Format::Csv { "csv" } else { "json" }),
    ];
    let given = [("from", &flags.from), ("to", &flags.to), ("step", &flags.step)];
    parameters
        .extend(given.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?))));
    parameters.extend(flags.time_zone.as_ref().map(|zone| ("tz", zone.name.as_str())));
    let reply = client.post_form("/api/v1/query", &parameters).map_err(|mut error| {
        if let Some(Refusal { message, column: Some(column) }) = error.downcast_mut() {
            message.push_str(&caret(expression, *column));
        }
        error
    })?;
    let times = [flags.from.as_deref(), flags.to.as_deref()];
    let zone = match &flags.time_zone {
        Some(zone) => zone.rules.clone(),
        None => implied_zone(Some(expression), times, flags.step.as_deref()),
    };
    let warn = |warning: &str| say(format_args!("warning: {}", inert(warning)));
    let mut output = Vec::new();
    if flags.format == Format::Table {
        let answer: JsonAnswer = client.read_json(reply.into_body())?;
        for warning in answer.warnings.iter() {
            warn(warning);
        }
        output = table::render(&answer, &zone).into_bytes();
    } else {
        for warning in reply.headers().get_all(WARNING_HEADER) {
            warn(&percent_decode(warning.as_bytes()).decode_utf8_lossy());
        }
        reply
            .into_body()
            .read_to_end(&mut output)
            .map_err(|error| anyhow!("the answer broke off: {error}"))?;
    }
    if !output.ends_with(b"\n") {
        output.push(b'\n');
    }
    Ok(io::stdout().write_all(&output)?)
}

/// Two more lines for a message: the query, and a mark under its character number `column`.
fn caret(expression: &str, column: usize) -> String {
    let flat = expression.replace(char::is_whitespace, " ");
    let before: String = flat.chars().take(column.saturating_sub(1)).collect();
    format!(
        "\n  {}\n  {}^",
        inert(&flat),
        " ".repeat(super::client::layout::width(&inert(&before)))
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caret_allows_for_wide_and_escaped_characters() {
        assert_eq!(caret("ab", 1), "\n  ab\n  ^");
        assert_eq!(caret("温\x07\nx", 4), "\n  温\\u{7} x\n          ^");
    }
}
