//! Outages, shutdown, the repeater, and Debian's Carbon.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::Command;
use std::sync::mpsc::{self, Receiver};

use serde_json::Value;

use crate::support::{Process, Server, wait_for, wait_until};
use crate::{Graphite, admin, free_port};

#[test]
fn an_outage_is_bridged() {
    let port = free_port();
    let address = format!("127.0.0.1:{port}");
    let server = Server::start(&["--graphite", &address, "--flush-interval=100ms", "--store=off"]);
    server.send("early:3|c");
    wait_until("failures", || {
        server.status()["backends"]["graphite"]["failures"].as_u64() > Some(3)
    });
    assert_eq!(Graphite::on(port).flushes_from("early", 2)[0]["stats_counts.early"], "3");
}

/// A server with this flush interval, and the connections that it makes to Graphite.
fn server_and_connections(interval: &str) -> (Server, Receiver<TcpStream>) {
    let carbon = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = carbon.local_addr().unwrap().to_string();
    let (sender, connections) = mpsc::channel();
    std::thread::spawn(move || carbon.incoming().flatten().try_for_each(|it| sender.send(it)));
    let args = ["--graphite", &address, "--flush-interval", interval, "--store=off"];
    (Server::start(&args), connections)
}

fn graphite_status(server: &Server) -> Value {
    server.status()["backends"]["graphite"].take()
}

/// Reads connections until one brings `text`, and gives them all, still open.
fn read_until(connections: &Receiver<TcpStream>, text: &str) -> Vec<TcpStream> {
    let mut read = Vec::new();
    wait_for(text, || {
        let stream = connections.try_recv().ok()?;
        let is_found = std::io::read_to_string(&stream).unwrap_or_default().contains(text);
        read.push(stream);
        is_found.then_some(())
    });
    read
}

/// Reads and closes connections, as Carbon does, until one brings `text`.
fn serve_until(connections: &Receiver<TcpStream>, text: &str) {
    wait_until(text, || {
        let mut flushes = connections.try_iter().map(std::io::read_to_string);
        flushes.any(|flush| flush.unwrap_or_default().contains(text))
    });
}

#[test]
fn a_carbon_that_never_reads_is_reported_and_gets_the_flush_again() {
    let (server, connections) = server_and_connections("200ms");
    server.write("early:3|c");
    let mut unread = Vec::new();
    wait_until("the problem", || {
        unread.extend(connections.try_iter());
        graphite_status(&server)["problem"].as_str().is_some_and(|it| it.contains("has not read"))
    });
    assert_eq!(graphite_status(&server)["flushes_sent"], 0);
    assert!(server.process.stderr().contains("has not read"));

    serve_until(&connections, "stats_counts.early 3 ");
    server.write("late:4|c");
    serve_until(&connections, "stats_counts.late 4 ");
    wait_until("the recovery", || {
        connections.try_iter().for_each(|stream| drop(std::io::read_to_string(stream)));
        graphite_status(&server)["problem"].is_null()
    });
    assert_eq!(graphite_status(&server)["chunks_dropped"], 0);
}

#[test]
fn a_carbon_that_closes_without_reading_gets_the_flush_again() {
    let (server, connections) = server_and_connections("100ms");
    server.write("early:3|c");
    wait_until("failures", || {
        connections.try_iter().for_each(drop);
        graphite_status(&server)["failures"].as_u64() > Some(2)
    });
    assert_eq!(graphite_status(&server)["flushes_sent"], 0);
    serve_until(&connections, "stats_counts.early 3 ");
}

#[test]
fn a_receiver_that_reads_and_never_closes_gets_every_flush() {
    let (server, connections) = server_and_connections("100ms");
    let mut open = Vec::new();
    for n in 1..=3 {
        server.write(&format!("c{n}:{n}|c"));
        open.extend(read_until(&connections, &format!("stats_counts.c{n} {n} ")));
    }
}

#[test]
fn the_ipv6_wildcard_takes_ipv4_too_unless_that_has_a_socket_of_its_own() {
    for hosts in [&["[::]"][..], &["[::]", "0.0.0.0"], &["127.0.0.1", "[::]"]] {
        let ports = [(); 3].map(|()| free_port());
        let [metrics, admin_port, http] = ports.map(|port| {
            hosts.iter().map(|host| format!("{host}:{port}")).collect::<Vec<_>>().join(",")
        });
        let args = ["--udp", &metrics, "--tcp", &metrics, "--admin", &admin_port, "--http", &http];
        let mut server = Server::start(&args);
        for (lines, host) in [(2, "127.0.0.1"), (4, "[::1]")] {
            let [metrics, admin_port, http] = ports.map(|port| format!("{host}:{port}"));
            server.http = http.parse().unwrap();
            UdpSocket::bind(format!("{host}:0")).unwrap().send_to(b"a:1|c", &metrics).unwrap();
            TcpStream::connect(&metrics).unwrap().write_all(b"a:1|c\n").unwrap();
            server.wait_for_lines(lines);
            assert_eq!(admin(admin_port.parse().unwrap(), "health"), "health: up\n");
        }
    }
}

#[test]
fn the_last_flush_is_sent_and_gauges_outlive_a_restart() {
    let graphite = Graphite::start();
    let address = graphite.address.to_string();
    let args = ["--graphite", &address, "--flush-interval=1d", "--percentiles=-50,99"];
    let server = Server::start(&args);
    server.write("t:1|ms\ng:5|g");
    server.write("t:3|ms");
    Server::start_in(server.stop(), &args).stop();
    let flushes = graphite.flushes_from("stats.gauges.g", 2);
    assert_eq!(flushes[0]["stats.timers.t.lower_top50"], "3");
    assert_eq!(flushes[0]["stats.timers.t.count_99"], "2");
    assert_eq!(flushes[1]["stats.gauges.g"], "5");
}

#[test]
fn a_large_flush_is_one_connection_of_frames_that_carbon_takes() {
    let carbon = TcpListener::bind("127.0.0.1:0").unwrap();
    let toml = format!(
        "[backends.graphite]\naddress='{}'\nprotocol='pickle'",
        carbon.local_addr().unwrap()
    );
    let server = Server::with_config(&toml, &["--flush-interval=1d", "--store=off"]);
    server.write(&(0..30_000).map(|n| format!("many.{n}:1|c\n")).collect::<String>());
    let reader = std::thread::spawn(move || {
        let mut bytes = Vec::new();
        carbon.accept().unwrap().0.read_to_end(&mut bytes).unwrap();
        bytes
    });
    server.stop();

    let bytes = reader.join().unwrap();
    let (mut rest, mut totals) = (&bytes[..], 0);
    while let Some((length, after)) = rest.split_first_chunk() {
        let frame;
        (frame, rest) = after.split_at(u32::from_be_bytes(*length) as usize);
        assert!(frame.len() < 1 << 20 && frame.ends_with(b"."));
        totals += String::from_utf8_lossy(frame).matches("stats_counts.many.").count();
    }
    assert_eq!((totals, bytes.len() > 2 << 20), (30_000, true));
}

#[test]
fn rates_are_over_the_whole_interval() {
    let graphite = Graphite::start();
    let server =
        Server::start(&["--graphite", &graphite.address.to_string(), "--flush-interval=45s"]);
    server.write("hits:90|c");
    server.stop();
    assert_eq!(graphite.flushes_from("stats.hits", 1)[0]["stats.hits"], "2");
}

#[test]
fn ipv6_datagrams_arrive_and_reset_connections_do_no_harm() {
    let server = Server::start(&["--udp", "[::1]:0", "--tcp", "127.0.0.1:0"]);
    for listener in ["tcp", "admin"] {
        let stream = TcpStream::connect(server.address(listener)).unwrap();
        socket2::SockRef::from(&stream).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    }
    UdpSocket::bind("[::1]:0").unwrap().send_to(b"a:6|c", server.address("udp")).unwrap();
    server.wait_for_lines(1);
    assert_eq!(server.value(r#"sum(fetch("a"))"#), Some(6.0));
    assert_eq!(admin(server.address("admin"), "health"), "health: up\n");
}

#[test]
fn packets_are_repeated() {
    for protocol in ["udp", "tcp"] {
        let target = Server::start(&["--tcp", "127.0.0.1:0"]);
        let address = target.address(protocol);
        let toml = format!("[backends.repeater]\naddresses=['{address}']\nprotocol='{protocol}'");
        let server = Server::with_config(&toml, &[]);
        server.send("a:1|c\nbad");
        target.wait_for_lines(2);
        assert_eq!(target.status()["ingest"]["lines_rejected"], 1);
    }
}

#[test]
fn deletes_work_with_no_backend() {
    let server = Server::start(&["--flush-interval=1d", "--retention=1d:7d"]);
    let ask = |command| admin(server.address("admin"), command);
    server.send("t:3|ms\nt:1|ms");
    server.wait_for_lines(2);
    assert_eq!(ask("timers"), "{ t: [ 3, 1 ] }\nEND\n\n");
    assert_eq!(ask("deltimers t\ntimers\n"), "deleted: t\nEND\n\n{}\nEND\n\n");
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs Carbon: run scripts/test")]
fn carbon_takes_both_protocols() {
    let (home, text, pickle) = (tempfile::tempdir().unwrap(), free_port(), free_port());
    let root = home.path().display();
    let conf = format!(
        "[cache]\nSTORAGE_DIR={root}\nLOCAL_DATA_DIR={root}/whisper\nCONF_DIR={root}\nUSER=\n\
         LINE_RECEIVER_INTERFACE=127.0.0.1\nLINE_RECEIVER_PORT={text}\n\
         PICKLE_RECEIVER_INTERFACE=127.0.0.1\nPICKLE_RECEIVER_PORT={pickle}\n\
         CACHE_QUERY_INTERFACE=127.0.0.1\nCACHE_QUERY_PORT={}\n\
         ENABLE_TAGS=False\nMAX_CREATES_PER_MINUTE=inf\nMAX_UPDATES_PER_SECOND=inf\n",
        free_port()
    );
    std::fs::write(home.path().join("carbon.conf"), conf).unwrap();
    let schemas = "[all]\npattern=.*\nretentions=1s:5m\n";
    std::fs::write(home.path().join("storage-schemas.conf"), schemas).unwrap();
    let files = [format!("--config={root}/carbon.conf"), format!("--pidfile={root}/pid")];
    let _carbon =
        Process::spawn(Command::new("carbon-cache").args(files).args(["--debug", "start"]));
    for (protocol, port) in [("text", text), ("pickle", pickle)] {
        let toml =
            format!("[backends.graphite]\naddress='127.0.0.1:{port}'\nprotocol='{protocol}'");
        let server = Server::with_config(&toml, &["--flush-interval=500ms"]);
        server.send(format!("{protocol}:12.375|g"));
        let file = home.path().join(format!("whisper/stats/gauges/{protocol}.wsp"));
        wait_until("Carbon to store the value", || {
            let bytes = std::fs::read(&file).unwrap_or_default();
            bytes.windows(8).any(|bytes| bytes == 12.375_f64.to_be_bytes())
        });
    }
}
