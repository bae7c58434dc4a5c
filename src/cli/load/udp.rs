//! statsd lines over UDP. The datagrams are made first, so that sending costs only system calls.

use std::io::{self, ErrorKind, Write};
use std::net::{ToSocketAddrs, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, anyhow};
use clap::value_parser;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::pace::PaceArgs;
use super::{MEDIAN, Random, SIGMA, log_normal, print_report, push_mixed_line};

/// With this many prepared lines for each series, chance leaves out one series in 3,000.
const LINES_PER_SERIES: u64 = 8;
const LEAST_PREPARED_LINES: u64 = 1 << 20;
const MOST_PREPARED_LINES: u64 = 1 << 24;
/// Bursts stay short, so that they do not overflow a receiver's buffer.
const BURSTS_PER_SECOND: u32 = 2000;
const LARGEST_BURST: u32 = 64;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where a statsd server listens
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8125")]
    target: String,

    /// How many series the lines are spread over
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    series: u32,

    /// Send all four types with five tags, to a few busy series and a long tail, and not only plain timers
    #[arg(long)]
    mixed: bool,

    /// Lines in each datagram. 40 plain ones fit an Ethernet frame, or 10 mixed ones
    #[arg(long, value_name = "N", default_value_t = 40, value_parser = value_parser!(u32).range(1..=1500))]
    lines: u32,

    #[command(flatten)]
    pace: PaceArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let socket =
        connect(&args.target).with_context(|| format!("cannot send to {:?}", args.target))?;
    let plan = args.pace.plan(1000);
    let datagrams = prepare(args, plan.count)?;
    let bytes = AtomicU64::new(0);
    let send_burst = |numbers: Range<u64>| {
        let burst: Vec<&[u8]> =
            numbers.map(|number| &datagrams[number as usize % datagrams.len()][..]).collect();
        bytes
            .fetch_add(burst.iter().map(|datagram| datagram.len() as u64).sum(), Ordering::Relaxed);
        send_all(&socket, &burst).map_err(|error| match error.kind() {
            ErrorKind::ConnectionRefused => {
                anyhow!("nothing listens for UDP on {}: is `sketchd serve` running?", args.target)
            }
            _ => anyhow!("cannot send to {}: {error}", args.target),
        })
    };
    let outcome =
        plan.run(1, (plan.rate / BURSTS_PER_SECOND).clamp(1, LARGEST_BURST), send_burst)?;
    let report = json!({
        "datagrams": outcome.count,
        "lines": outcome.count * u64::from(args.lines),
        "bytes": bytes.into_inner(),
        "seconds": outcome.seconds(),
        "datagrams_per_second": outcome.per_second(1),
        "lines_per_second": outcome.per_second(args.lines),
    });
    print_report(&report, args.pace.json)
}

fn connect(target: &str) -> io::Result<UdpSocket> {
    // A name such as `localhost` has both kinds of address, and servers default to IPv4.
    let address = target.to_socket_addrs()?.min_by_key(|address| address.is_ipv6());
    let address = address.ok_or(ErrorKind::NotFound)?;
    let socket = UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    socket.connect(address)?;
    Ok(socket)
}

/// At most `count` datagrams. A longer run sends them round again.
fn prepare(args: &Args, count: u64) -> io::Result<Vec<Box<[u8]>>> {
    let mut random = Random::seed_from_u64(args.pace.seed);
    // Only half of the mixed lines are spread evenly.
    let lines = (u64::from(args.series) * LINES_PER_SERIES * if args.mixed { 2 } else { 1 })
        .clamp(LEAST_PREPARED_LINES, MOST_PREPARED_LINES);
    let mut text = Vec::new();
    let datagram = |_| {
        text.clear();
        for _ in 0..args.lines {
            if args.mixed {
                push_mixed_line(&mut text, args.series, &mut random)?;
                continue;
            }
            let route = random.random_range(0..args.series);
            writeln!(
                text,
                "app.web.route{route}.time:{:.3}|ms",
                log_normal(&mut random, MEDIAN, SIGMA)
            )?;
        }
        Ok(text.trim_ascii_end().into())
    };
    (0..lines.div_ceil(args.lines.into()).min(count)).map(datagram).collect()
}

fn send_all(socket: &UdpSocket, mut datagrams: &[&[u8]]) -> io::Result<()> {
    while !datagrams.is_empty() {
        match send_some(socket, datagrams) {
            Ok(sent) => datagrams = &datagrams[sent..],
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(linux_calls)]
fn send_some(socket: &UdpSocket, datagrams: &[&[u8]]) -> io::Result<usize> {
    use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, sendmmsg};

    let mut parts: Vec<_> = (datagrams.iter())
        .map(|datagram| ([io::IoSlice::new(datagram)], SendAncillaryBuffer::default()))
        .collect();
    let mut messages: Vec<_> =
        parts.iter_mut().map(|(slices, control)| MMsgHdr::new(slices, control)).collect();
    match sendmmsg(socket, &mut messages, SendFlags::empty())? {
        // Once something is sent, the call hides the error that stopped it. The next one shows it.
        sent if sent < datagrams.len() => {
            socket.send(datagrams[sent])?;
            socket.take_error()?.map_or(Ok(sent + 1), Err)
        }
        sent => Ok(sent),
    }
}

#[cfg(not(linux_calls))]
fn send_some(socket: &UdpSocket, datagrams: &[&[u8]]) -> io::Result<usize> {
    socket.send(datagrams[0]).map(|_| 1)
}
