//! `sketchd diff`.

use std::io::{self, Write};

use jiff::tz::TimeZone;
use serde_json::Value;

use super::client::layout::{number, table, time};
use super::client::{ServerArgs, inert, say};
use super::query::zone::{Zone, implied_zone};
use crate::base::TimeRange;
use crate::model::MetricType;
use crate::query::diff::{Change, ChangeKind, Report};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The series to compare, such as 'api.*;env=prod' [default: all]
    #[arg(value_name = "PATTERN")]
    pattern: Option<String>,

    /// The same as PATTERN
    #[arg(long, value_name = "PATTERN", conflicts_with = "pattern")]
    series: Option<String>,

    /// The start: epoch seconds, '2026-01-05 10:00', RFC 3339 or an offset such as -1h [default: an hour before the end]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: Option<String>,

    /// The end, which is not included [default: now]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: Option<String>,

    /// Compare with the same range this much earlier, such as 1d or 1w [default: the range just before]
    #[arg(long, value_name = "DURATION")]
    baseline: Option<String>,

    /// The most changes to list [default: 20]
    #[arg(long, value_name = "N")]
    limit: Option<String>,

    /// The zone in which times are read and printed: local, UTC, Europe/Paris or +05:30
    /// [default: UTC if it affects the answer, else local]
    #[arg(long, value_name = "ZONE", value_parser = Zone::parse, allow_hyphen_values = true)]
    time_zone: Option<Zone>,

    /// A table for people, or the server's JSON
    #[arg(long, default_value = "table")]
    format: Format,

    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Table,
    Json,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let client = args.server.connect()?;
    let given = [
        ("series", args.pattern.as_ref().or(args.series.as_ref())),
        ("from", args.from.as_ref()),
        ("to", args.to.as_ref()),
        ("baseline", args.baseline.as_ref()),
        ("limit", args.limit.as_ref()),
        ("tz", args.time_zone.as_ref().map(|zone| &zone.name)),
    ];
    let parameters: Vec<_> =
        given.into_iter().filter_map(|(name, value)| Some((name, value?.as_str()))).collect();
    let reply: Value = client.read_json(client.get("/api/v1/diff", &parameters)?.into_body())?;
    let json = reply.to_string();
    let report: Report = client.read_json(json.as_bytes())?;
    let zone = match &args.time_zone {
        Some(zone) => zone.rules.clone(),
        None => implied_zone(None, [args.from.as_deref(), args.to.as_deref()], None),
    };
    for warning in &report.warnings {
        say(format_args!("warning: {}", inert(warning)));
    }
    let text = match args.format {
        Format::Table => render(&report, &zone),
        Format::Json => json,
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn render(report: &Report, zone: &TimeZone) -> String {
    let header = ["series", "type", "change", "stat", "before", "after", "by", "score"];
    let mut text = match &report.message {
        Some(message) => inert(message).into_owned(),
        None => table(&header, 4, report.changes.iter().map(row)),
    };
    if report.truncated {
        text += "\nthere are more: raise --limit";
    }
    let period =
        |range: TimeRange| format!("{} to {}", time(range.from, zone), time(range.to, zone));
    format!("{text}\n\nbefore: {}\nafter:  {}", period(report.before), period(report.after))
}

fn row(change: &Change) -> Vec<String> {
    let tag = match (&change.tag, change.value.as_deref()) {
        (None, _) => String::new(),
        (Some(key), None | Some("")) => format!(";{key}"),
        (Some(key), Some(value)) => format!(";{key}={value}"),
    };
    let (kind, stat) = match (change.kind, change.metric_type) {
        (ChangeKind::Median, _) => ("median", "p50"),
        (ChangeKind::Tail, _) => ("tail", "p99"),
        (ChangeKind::Volume, _) => ("volume", "rate"),
        (ChangeKind::Rate, _) => ("rate", "rate"),
        (ChangeKind::Level, MetricType::Set) => ("level", "unique"),
        (ChangeKind::Level, _) => ("level", "mean"),
        (ChangeKind::Appeared, _) => ("appeared", "count"),
        (ChangeKind::Vanished, _) => ("vanished", "count"),
    };
    let [before, after] = [&change.before, &change.after]
        .map(|side| side.get(stat).and_then(Value::as_f64).unwrap_or(f64::NAN));
    let by = if before > 0.0 {
        format!("{:+.0}%", (after / before - 1.0) * 100.0)
    } else {
        "-".to_owned()
    };
    let texts = [&format!("{}{tag}", change.name), change.metric_type.name(), kind, stat]
        .map(str::to_owned);
    texts
        .into_iter()
        .chain([number(before), number(after), by, format!("{:.2}", change.score)])
        .collect()
}
