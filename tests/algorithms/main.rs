//! Every algorithm through the real binary: the two commands, the live signals and the stored kinds.

mod changes;
mod commands;
mod signals;
mod stored;
#[path = "../support/mod.rs"]
mod support;

const STORED: [&str; 7] = ["kll", "ddsketch", "req", "tdigest", "moments", "iq", "exact"];
const SINGLE_STREAM: [&str; 11] = [
    "gk",
    "gk-kg",
    "elastic",
    "linear",
    "kll-gk",
    "sampler",
    "p2",
    "p2-extended",
    "ewsa",
    "monotone-sa",
    "rss",
];

/// The numbers from 1 to `count`, well mixed. `count` must have no prime factors but 2 and 5.
fn mixed(count: u64) -> impl Iterator<Item = u64> {
    let stride = (count * 618 / 1_000 / 10) * 10 + 3;
    (0..count).map(move |index| index * stride % count + 1)
}

/// A timer line for each value.
fn timer_lines(name: &str, values: impl Iterator<Item = u64>, suffix: &str) -> String {
    values.map(|value| format!("{name}:{value}|ms{suffix}\n")).collect()
}

/// Posts to a Grafana route with a range around now, as Grafana does.
fn ask_grafana(
    server: &support::Server,
    route: &str,
    mut request: serde_json::Value,
) -> serde_json::Value {
    let time = |offset| jiff::Timestamp::from_second(support::now() + offset).unwrap().to_string();
    request["range"] = serde_json::json!({ "from": time(-600), "to": time(60) });
    server.post(route, "application/json", request.to_string()).json()
}
