//! `kill -9` at seeded moments, during ingest, flushes, rollups and expiry.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::support::{Server, Signal, now, output_of, request, sketchd};

/// Every second a rollup and an expiry are due.
const ARGS: [&str; 4] = ["--flush-interval", "50ms", "--retention", "1s:3s,2s:6s,4s:20s,20s:1d"];
const SERIES: u32 = 300;

/// Writes until the server dies, and gives how many writes were acknowledged.
fn write_until_killed(url: &str, udp: SocketAddr, round: u32) -> u32 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    (0..)
        .take_while(|_| {
            // A third of the lines are late enough to go straight to the coarser tiers.
            let line = |series: u32| {
                format!(
                    "written.{round}.{series}:1|c|T{}\n",
                    now() - i64::from(series % 3 / 2 * (series % 40))
                )
            };
            socket.send_to(format!("sent.{round}:1|c").as_bytes(), udp).unwrap();
            let reply =
                request("POST", url, &[], (0..SERIES).map(line).collect::<String>().as_bytes());
            reply.is_ok_and(|reply| reply.json()["accepted"] == SERIES)
        })
        .count() as u32
}

/// `SKETCHD_TEST_KILLS=200` makes the long run.
#[test]
fn every_acknowledged_write_is_there_exactly_once() {
    let kills = std::env::var("SKETCHD_TEST_KILLS").map_or(8, |kills| kills.parse().unwrap());
    let mut random = SmallRng::seed_from_u64(1);
    let (mut server, mut totals) = (Server::start(&ARGS), Vec::new());
    for round in 0..kills {
        let (url, udp) = (server.url("/api/v1/write"), server.address("udp"));
        let writer = std::thread::spawn(move || write_until_killed(&url, udp, round));
        // The moment is the test's input, and not a wait for something to happen.
        let latest = if round % 4 == 0 { 1500 } else { 200 };
        std::thread::sleep(Duration::from_millis(random.random_range(0..latest)));
        // A write that is acknowledged after a flush comes after that flush on disk.
        let flushed = server.total(&format!("sent.{round}"));
        std::thread::sleep(Duration::from_millis(50));
        server.write("barrier:1|c");
        std::thread::sleep(Duration::from_micros(random.random_range(0..30_000)));
        server.process.signal(Signal::KILL);
        server.process.wait();
        let acknowledged = f64::from(writer.join().unwrap());

        server = Server::start_in(server.home.clone(), &ARGS);
        let writes = server.total(&format!("written.{round}.*")) / f64::from(SERIES);
        assert!(
            writes == acknowledged || writes == acknowledged + 1.0,
            "round {round}: {writes} for {acknowledged}"
        );
        assert!(
            (flushed..=acknowledged + 1.0).contains(&server.total(&format!("sent.{round}"))),
            "round {round}"
        );
        totals.push(writes * f64::from(SERIES));
    }

    // By now the early rounds have been rolled up and expired from the finer tiers.
    for (round, &expected) in totals.iter().enumerate() {
        assert_eq!(server.total(&format!("written.{round}.*")), expected, "round {round}");
    }
    let finest = server.query("sum(fetch(\"written.*.1\"))");
    let points = finest["series"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|series| series["points"].as_array().unwrap());
    let counted: f64 = points.map(|point| point["value"].as_f64().unwrap()).sum();
    assert!(counted > 0.0 && counted * f64::from(SERIES) == totals.iter().sum::<f64>());
    assert!(!server.process.stderr().contains("damaged"));
    output_of(sketchd().arg("check").current_dir(server.stop().path()));
}
