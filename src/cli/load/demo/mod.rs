//! Sends a made-up shop's history as sketches, and then perhaps its present as statsd lines.

mod shop;

use std::fmt::Write;
use std::time::Duration;

use anyhow::ensure;
use parking_lot::Mutex;

use super::pace::Plan;
use crate::base::{Clock, Micros, Seconds, TimeRange, align_down};
use crate::cli::client::{Client, ServerArgs, all_accepted, progress_bar, say};
use crate::format::archive::{self, Chunk};
use crate::input::WriteReport;
use crate::model::{Aggregate, Counter, Gauge, MetricType, Set, Timer, Window};
use crate::sketch::SketchSpec;
use shop::{Sent, Shop};

/// The length of the finest windows of the default retention.
const WINDOW: Seconds = 10;
const LONGEST: Duration = Duration::from_secs(366 * 86_400);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How much of the past to fill
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = humantime::parse_duration)]
    history: Duration,

    /// Then go on sending every second, for this long
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "1h", value_parser = humantime::parse_duration)]
    live: Option<Duration>,

    /// The same seed makes the same values at the same time of day
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    ensure!(
        args.history.max(args.live.unwrap_or_default()) <= LONGEST,
        "--history and --live can be 366d at most"
    );
    let client = args.server.connect()?;
    let now = align_down(Clock::default().seconds(), WINDOW);
    let mut shop = Shop::new(args.seed, now);
    let past = TimeRange { from: align_down(now - args.history.as_secs() as i64, WINDOW), to: now };
    let (accepted, rejected) = send_history(&client, &mut shop, past)?;
    say(format_args!("stored {accepted} windows and events of a made-up shop"));
    if rejected > 0 {
        say(format_args!("the server's retention does not reach back to {rejected} more"));
    }
    say(r#"try: sketchd query 'quantile(fetch("api.checkout.time"), 0.5, 0.99)' --step 30m"#);
    args.live.map_or(Ok(()), |duration| send_live(&client, shop, duration))
}

/// Gives how many windows and events were accepted, and how many were not.
fn send_history(client: &Client, shop: &mut Shop, past: TimeRange) -> anyhow::Result<(u64, u64)> {
    let bar = progress_bar("filling", Some((past.to - past.from) as u64));
    let (mut chunk, mut accepted, mut rejected) = (Chunk::default(), 0, 0);
    shop.deploys()
        .filter(|event| past.contains(event.time))
        .for_each(|event| chunk.push_event(&event));
    for start in (past.from..past.to).step_by(WINDOW as usize) {
        let end = start + WINDOW;
        for sent in shop.traffic(start, WINDOW as f64).iter().filter(|sent| !sent.values.is_empty())
        {
            chunk.push_window(
                sent.series.as_ref(),
                &Window { start, end, aggregate: summarise(sent, start) },
            );
        }
        if chunk.is_full() || end == past.to {
            let receipt: WriteReport =
                client.post("/api/v1/import", &archive::wrap(&std::mem::take(&mut chunk))?)?;
            if end == past.to && receipt.accepted == 0 {
                all_accepted(&receipt)?;
            }
            (accepted, rejected) = (accepted + receipt.accepted, rejected + receipt.rejected);
            bar.set_position((end - past.from) as u64);
        }
    }
    Ok((accepted, rejected))
}

fn summarise(Sent { series, values }: &Sent, time: Seconds) -> Aggregate {
    match series.as_ref().kind {
        MetricType::Timer => {
            let mut timer = Timer::new(SketchSpec::default(), time as u64);
            timer.extend(values, 1.0);
            Aggregate::Timer(timer)
        }
        MetricType::Counter => Aggregate::Counter(Counter { count: 1.0, sum: values[0] }),
        MetricType::Gauge => Aggregate::Gauge(Gauge::new(values[0], Micros::from_seconds(time))),
        MetricType::Set => {
            let hashes: Vec<u64> =
                values.iter().map(|member| Set::hash(member.to_string().as_bytes())).collect();
            let mut set = Set::default();
            set.extend(&hashes);
            Aggregate::Set(set)
        }
    }
}

fn send_live(client: &Client, shop: Shop, duration: Duration) -> anyhow::Result<()> {
    say(format_args!("sending live for {}; Ctrl-C stops", humantime::format_duration(duration)));
    let shop = Mutex::new(shop);
    let send_second = |_| {
        let mut lines = String::new();
        for Sent { series, values } in shop.lock().traffic(Clock::default().seconds(), 1.0) {
            let kind = ["ms", "c", "g", "s"][series.as_ref().kind as usize];
            values.iter().try_for_each(|value| writeln!(lines, "{series}:{value}|{kind}"))?;
        }
        all_accepted(&client.post::<WriteReport>("/api/v1/write", lines.as_bytes())?)
    };
    let seconds = duration.as_secs() as u32;
    Plan { rate: 1, count: seconds.into(), seconds }.run(1, 1, send_second).map(drop)
}
