//! A receiver that does nothing with what it gets: about the least that any server can spend.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::Context;
use serde_json::json;
use socket2::Socket;

use super::print_report;
use crate::input::listen::{self, Datagrams};

/// The pause once the socket is empty, which a server also makes to save wake-ups.
const IDLE_PAUSE: Duration = Duration::from_millis(1);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to listen
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8125")]
    udp: String,

    /// Stop after this long
    #[arg(long, value_name = "N", default_value_t = 10)]
    seconds: u32,

    /// Report as one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let socket =
        UdpSocket::bind(&args.udp).with_context(|| format!("cannot listen on {:?}", args.udp))?;
    socket.set_nonblocking(true)?;
    log::info!("udp listening on {}", socket.local_addr()?);
    let socket = Socket::from(socket);
    listen::request_buffer(&socket, listen::Settings::default().receive_buffer.0 as usize)?;
    let (mut datagrams, mut count, started) = (Datagrams::new(), 0, Instant::now());
    while started.elapsed().as_secs() < args.seconds.into() {
        datagrams.receive(&socket)?;
        count += datagrams.len();
        if !datagrams.is_full() {
            std::thread::sleep(IDLE_PAUSE);
        }
    }
    print_report(&json!({ "datagrams": count }), args.json)
}
