//! Every algorithm through the real binary: the two commands, the live signals and the stored kinds.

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
