//! `sketchd status`: a server's health, rates, losses, disk and latest bad lines, on one screen.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use bytesize::ByteSize;
use serde_json::{Map, Value};

use super::client::{ServerArgs, inert, quoted};

const SHOWN_BAD_LINES: usize = 5;

/// Each total's label and its place in `/api/v1/status`. These are always shown.
const TOTALS: [(&str, &str); 4] = [
    ("packets", "ingest.packets_received"),
    ("lines accepted", "ingest.lines_accepted"),
    ("lines rejected", "ingest.lines_rejected"),
    ("datagrams dropped by the kernel", "listeners.kernel_drops"),
];

/// These are shown once they are above zero.
const RARER_LOSSES: [(&str, &str); 14] = [
    ("lines rejected at a limit", "ingest.lines_over_limit"),
    ("lines dropped by a rule", "ingest.lines_dropped_by_rule"),
    ("connections refused", "listeners.connections_refused"),
    ("windows dropped by a rule", "ingest.windows_dropped_by_rule"),
    ("windows dropped", "ingest.windows_dropped"),
    ("failed writes", "ingest.write_failures"),
    ("damaged reads", "store.damaged_reads"),
    ("agents' windows rejected", "agents.windows_rejected"),
    ("batches dropped from the spool", "spool.dropped"),
    ("batches set aside", "spool.set_aside"),
    ("windows that a server rejected", "spool.windows_rejected"),
    ("batches that the backends missed", "backends.batches_dropped"),
    ("chunks that Graphite missed", "backends.graphite.chunks_dropped"),
    ("packets not repeated", "backends.repeater_packets_dropped"),
];

#[derive(Debug, clap::Args)]
#[command(
    after_help = "The exit status is 0 if the server is healthy, and 1 if it is not or cannot be reached."
)]
pub struct Args {
    /// Print the server's status as JSON, with a field `per_second` for the rates
    #[arg(long)]
    json: bool,

    /// How long to watch, for the rates
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = humantime::parse_duration)]
    interval: Duration,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let client = args.server.connect()?;
    let read = || -> anyhow::Result<(Value, Instant)> {
        let status = client.read_json(client.get("/api/v1/status", &[])?.into_body())?;
        Ok((status, Instant::now()))
    };
    let (before, began) = read()?;
    std::thread::sleep(args.interval);
    let (mut status, ended) = read()?;
    let is_healthy = (status["healthy"].as_bool()).with_context(|| {
        format!("{} gave no status: is it a sketchd server?", client.base_url())
    })?;
    status["per_second"] = rates(&before, &status, ended - began).into();
    let text = if args.json { format!("{status:#}\n") } else { screen(client.base_url(), &status) };
    // A reader that has left must not hide the verdict.
    let printed = std::io::stdout().write_all(text.as_bytes());
    if !is_healthy {
        bail!("the server is not healthy: {}", text_at(&status, "problem"));
    }
    Ok(printed?)
}

/// The field at a dotted path. It is null in a release or a role that lacks it.
fn at<'a>(status: &'a Value, path: &str) -> &'a Value {
    path.split('.').fold(status, |value, key| &value[key])
}

fn count_at(status: &Value, path: &str) -> u64 {
    at(status, path).as_u64().unwrap_or(0)
}

fn text_at(status: &Value, path: &str) -> String {
    inert(at(status, path).as_str().unwrap_or_default()).into_owned()
}

fn list_at<'a>(status: &'a Value, path: &str) -> &'a [Value] {
    at(status, path).as_array().map_or(&[], Vec::as_slice)
}

/// How fast each total rose, by its path.
fn rates(before: &Value, after: &Value, elapsed: Duration) -> Map<String, Value> {
    let paths = TOTALS.into_iter().chain(RARER_LOSSES).map(|(_, path)| path);
    let rate = |path: &str| {
        let rise = count_at(after, path).saturating_sub(count_at(before, path));
        (path.to_owned(), ((rise as f64 / elapsed.as_secs_f64() * 10.0).round() / 10.0).into())
    };
    paths.filter(|path| at(after, path).is_number()).map(rate).collect()
}

fn screen(url: &str, status: &Value) -> String {
    let health = if status["healthy"] == true { "healthy" } else { "NOT HEALTHY" };
    let (version, up) = (text_at(status, "version"), span(count_at(status, "uptime_seconds")));
    let mut lines = vec![format!("sketchd {version} at {url}: {health}, up {up}"), String::new()];
    lines.extend(facts(status).into_iter().map(|(label, fact)| format!("{label:<13}{fact}")));

    lines.push(format!("\n{:<33}{:>12}{:>17}", "", "a second", "since the start"));
    let losses = RARER_LOSSES.into_iter().filter(|(_, path)| count_at(status, path) > 0);
    for (label, path) in TOTALS.into_iter().chain(losses) {
        let rate = status["per_second"][path].as_f64().unwrap_or(0.0);
        lines.push(format!("{label:<33}{rate:>12.0}{:>17}", count_at(status, path)));
    }

    let bad_lines = list_at(status, "ingest.bad_lines");
    lines.extend(bad_lines.first().map(|_| "\nthe latest bad lines".to_owned()));
    for bad in bad_lines.iter().take(SHOWN_BAD_LINES) {
        let line = quoted(bad["line"].as_str().unwrap_or_default());
        lines.push(format!("  {}  {line}: {}", ago(status, &bad["time"]), text_at(bad, "reason")));
    }
    lines.join("\n") + "\n"
}

/// All that is not a total, each with a label.
fn facts(status: &Value) -> Vec<(&'static str, String)> {
    let (count, text) = (|path| count_at(status, path), |path| text_at(status, path));
    let size = |path| ByteSize(count(path));
    let open =
        format!("{} open, of {}", count("ingest.open_series"), count("ingest.max_open_series"));
    let mut facts =
        vec![("last packet", ago(status, at(status, "ingest.last_packet_at"))), ("series", open)];
    let mut add =
        |label, is_shown: bool, fact: String| facts.extend(is_shown.then_some((label, fact)));
    let has = |path| !at(status, path).is_null();

    add(
        "store",
        has("store"),
        format!("{} series, {}", count("store.series"), text("store.retention")),
    );
    let disk = format!("{} used, {} free", size("store.disk_bytes"), size("store.free_bytes"));
    add("disk", has("store.disk_bytes"), disk);
    add("bucket", has("store.shared"), text("store.shared.url"));
    let periods = count("store.periods_to_convert");
    add("conversion", periods > 0, format!("{periods} periods left"));
    add(
        "spool",
        has("spool"),
        format!("{} batches wait, in {}", count("spool.batches"), size("spool.bytes")),
    );
    let lag = at(status, "agents.max_lag_seconds").as_f64().unwrap_or(0.0);
    add(
        "agents",
        count("agents.count") > 0,
        format!("{}, up to {lag:.0} s behind", count("agents.count")),
    );

    add("problem", has("problem"), text("problem"));
    add("other nodes", has("store.shared.problem"), text("store.shared.problem"));
    add("Graphite", has("backends.graphite.problem"), text("backends.graphite.problem"));
    for server in list_at(status, "spool.servers") {
        let problem = format!("{}: {}", text_at(server, "url"), text_at(server, "problem"));
        add("server", !server["problem"].is_null(), problem);
    }
    for refused in list_at(status, "ingest.refused_prefixes") {
        add("refused", true, format!("series such as {}", text_at(refused, "example")));
    }
    for hint in list_at(status, "ingest.hints") {
        add("hint", true, inert(hint.as_str().unwrap_or_default()).into_owned());
    }
    facts
}

/// How long before the status `time` was, by the server's clock.
fn ago(status: &Value, time: &Value) -> String {
    let seconds = time.as_u64().map(|time| count_at(status, "time").saturating_sub(time));
    seconds.map_or("never".to_owned(), |seconds| format!("{} ago", span(seconds)))
}

/// `seconds` in its two largest units.
fn span(seconds: u64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    Vec::from_iter(text.split(' ').take(2)).join(" ")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_screen_has_rates_losses_and_inert_text() {
        let status = |accepted: u64| {
            json!({"version": "0.1.0", "time": 1000, "uptime_seconds": 3725, "healthy": false, "problem": "full",
                "ingest": {"lines_accepted": accepted, "windows_dropped": 7, "last_packet_at": 998,
                    "bad_lines": [{"time": 910, "line": "a\u{1b}[2J", "reason": "no value"}]},
                "store": {"series": 3, "retention": "10s:1d", "disk_bytes": 2048, "free_bytes": 0}})
        };
        let mut after = status(500);
        after["per_second"] = rates(&status(100), &after, Duration::from_secs(2)).into();
        let text = screen("http://a", &after);
        let rows =
            Vec::from_iter(text.lines().map(|it| Vec::from_iter(it.split_whitespace()).join(" ")));
        for row in [
            "sketchd 0.1.0 at http://a: NOT HEALTHY, up 1h 2m",
            "last packet 2s ago",
            "disk 2.0 KiB used, 0 B free",
            "problem full",
            "lines accepted 200 500",
            "windows dropped 0 7",
            r#"1m 30s ago "a\u{1b}[2J": no value"#,
        ] {
            assert!(rows.iter().any(|it| it == row), "{row:?} is not in:\n{text}");
        }
        assert!(!text.contains("spool") && !text.contains("failed writes"), "{text}");
    }
}
