//! The real binary, with storage on, under the mixed load.

use std::io::Write;
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::sender::{self, Cost, FLUSH, Sender, Way, mebibytes, on_core, start};
use crate::support::{Server, with_query};
use crate::traffic::{self, SERIES};

const RATE: u32 = 1_000_000;

fn mixed() -> Vec<Vec<u8>> {
    traffic::packets(SERIES, traffic::unchanged)
}

fn print_heading(first: &str) {
    println!("| {first} | lines a second | lost | ns a line | peak MiB |\n|---|--:|--:|--:|--:|");
}

fn print_row(name: &str, cost: &Cost, server: &Server) {
    let Cost { lines_per_second, lost_percent, nanoseconds, .. } = cost;
    let peak = mebibytes(server, "VmHWM");
    println!("| {name} | {lines_per_second:.0} | {lost_percent:.3}% | {nanoseconds:.0} | {peak} |");
}

pub fn ways() {
    type Connect = fn(&Server) -> Way<'_>;
    let (packets, upstream) = (mixed(), on_core(0, || Server::start(&[])));
    let ways: [(&str, &str, &[&str], Connect); 6] = [
        ("UDP", "serve", &[], sender::udp),
        ("TCP", "serve", &["--tcp", "127.0.0.1:0"], sender::tcp),
        ("unix datagrams", "serve", &["--unix-datagram", "socket"], sender::unix_datagram),
        ("a unix stream", "serve", &["--unix-stream", "socket"], sender::unix_stream),
        ("HTTP writes", "serve", &[], sender::http),
        ("UDP to an agent", "agent", &["--server", &upstream.url("")], sender::udp),
    ];
    print_heading("way in");
    for (name, role, args, connect) in ways {
        let server = start(role, "", args);
        print_row(name, &Sender::new(&server, connect(&server), &packets).steady(RATE), &server);
    }
}

/// Each minute, a tenth of the pods take new names.
pub fn churn() {
    let (packets, server, started) = (mixed(), start("serve", "", &[]), Instant::now());
    let (mut udp, mut renamed) = (sender::udp(&server), Vec::new());
    let rename = |packet: &[u8]| {
        let minute = started.elapsed().as_secs() / 60;
        packet.clone_into(&mut renamed);
        for end in memchr::memchr_iter(b'\n', packet) {
            // A line ends in the five digits of its pod. The last says when it is replaced, and the first how often it was.
            renamed[end - 5] = b'a' + ((minute + u64::from(packet[end - 1] - b'0')) / 10) as u8;
        }
        udp(&renamed);
    };
    let mut sender = Sender::new(&server, Box::new(rename), &packets);
    println!("| minute | lost | ns a line | open series | their MiB | resident MiB |");
    println!("|--:|--:|--:|--:|--:|--:|");
    for minute in 1..=12 {
        let Cost { lost_percent, nanoseconds, .. } = sender.send(RATE, 6 * FLUSH);
        let ingest = server.status()["ingest"].take();
        let (open, bytes) = (&ingest["open_series"], ingest["open_bytes"].as_u64().unwrap() >> 20);
        let resident = mebibytes(&server, "VmRSS");
        println!(
            "| {minute} | {lost_percent:.3}% | {nanoseconds:.0} | {open} | {bytes} | {resident} |"
        );
    }
}

/// One line in ten has a name that was never sent before.
pub fn flood() {
    let packets = mixed();
    print_heading("the new names are");
    for (name, config) in [
        ("taken", ""),
        ("refused", "ingest.max_series = 250_000"),
        ("dropped", "ingest.drop_series = ['flood.**']"),
    ] {
        let server = start("serve", config, &[]);
        Sender::new(&server, sender::udp(&server), &packets).send(RATE, FLUSH / 2);
        let (mut udp, mut flooded, mut number) = (sender::udp(&server), Vec::new(), 0);
        let replace_first_line = |packet: &[u8]| {
            number += 1;
            flooded.clear();
            write!(flooded, "flood.user{number}.calls:1|c|#env:live,zone:us-1").unwrap();
            flooded.extend(&packet[memchr::memchr(b'\n', packet).unwrap()..]);
            udp(&flooded);
        };
        let cost = Sender::new(&server, Box::new(replace_first_line), &packets).send(RATE, FLUSH);
        print_row(name, &cost, &server);
    }
}

/// The address of a Graphite that keeps nothing. It runs on the sender's core.
fn discarding_graphite() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let discard = move || {
        for mut stream in listener.incoming().flatten() {
            let _ = std::io::copy(&mut stream, &mut std::io::sink());
        }
    };
    on_core(0, || std::thread::spawn(discard));
    address
}

/// Every five seconds, asks what a dashboard for one service would. Gives how often it did.
fn refresh_dashboard(server: &Server, is_over: &AtomicBool) -> u32 {
    let panels = [
        "quantile(combine(fetch('store.orders.stage7.latency;service=orders-1')), 0.5, 0.99)",
        "rate(combine(fetch('store.orders.*.calls;service=orders-1')))",
        "max(combine(fetch('store.orders.stage14.queued;service=orders-1')))",
    ];
    let mut refreshes = 0;
    while !is_over.load(Ordering::Relaxed) {
        for panel in panels {
            server.get(&with_query("/api/v1/query", &[("q", panel), ("from", "-1h")])).json();
        }
        refreshes += 1;
        std::thread::sleep(Duration::from_secs(5));
    }
    refreshes
}

/// The Graphite backend, drop rules and a dashboard, all at once.
pub fn everything() {
    let rules = "[ingest]
        drop_series = ['debug.**', '**;env=dev', 'store.orders.stage0.*']
        drop_tags = [{ keys = 'zone' }]";
    let (packets, is_over) = (mixed(), AtomicBool::new(false));
    let server = start("serve", rules, &["--graphite", &discarding_graphite()]);
    std::thread::scope(|scope| {
        let dashboard = scope.spawn(|| refresh_dashboard(&server, &is_over));
        let cost = Sender::new(&server, sender::udp(&server), &packets).send(RATE, 3 * FLUSH);
        is_over.store(true, Ordering::Relaxed);
        print_heading("with");
        let name = format!("Graphite, rules and {} refreshes", dashboard.join().unwrap());
        print_row(&name, &cost, &server);
    });
}

pub fn graphite() {
    let (packets, address) =
        (traffic::packets(1_000_000, traffic::unchanged), discarding_graphite());
    print_heading("a million series");
    for (name, args) in [("stored", &[][..]), ("and sent to Graphite", &["--graphite", &address])] {
        let server = start("serve", "", args);
        let mut sender = Sender::new(&server, sender::udp(&server), &packets);
        sender.send(RATE / 2, FLUSH);
        let cost = sender.steady(RATE / 2);
        print_row(name, &cost, &server);
        let seconds = cost.nanoseconds * cost.lines as f64 / 1e9;
        println!("| | | | {seconds:.1} s of CPU for each flush interval | |");
        let status = server.status();
        assert!(status["backends"]["graphite"]["chunks_dropped"].as_u64() <= Some(0), "{status}");
    }
}

/// Raises the rate on the socket buffer that Linux allows by default, until lines are lost.
pub fn stock() {
    let packets = mixed();
    let server = start("serve", "listen.receive_buffer = '208 KiB'", &[]);
    let mut sender = Sender::new(&server, sender::udp(&server), &packets);
    sender.send(RATE / 2, FLUSH);
    print_heading("offered");
    for rate in [100_000, 200_000, 400_000, 600_000, 800_000, 1_000_000, 1_500_000] {
        let cost = sender.send(rate, FLUSH);
        print_row(&rate.to_string(), &cost, &server);
        if cost.lost_percent > 0.0 {
            break;
        }
    }
}

pub fn idle() {
    let server = Server::start(&[]);
    std::thread::sleep(FLUSH + FLUSH / 5);
    let [resident, own] = ["VmRSS", "RssAnon"].map(|field| mebibytes(&server, field));
    println!("An idle server is resident in {resident} MiB, of which {own} are not mapped files.");
}
