//! sketchd in statsd's place: beside npm `statsd`, with real clients, and in front of real Carbon.

mod backends;
mod clients;
mod comparison;
mod config;
mod names;
#[path = "../support/mod.rs"]
mod support;

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

/// Values by path, as they were written.
type Flush = BTreeMap<String, String>;

/// Stands in for Carbon's text port, and keeps what each connection brought.
struct Graphite {
    address: SocketAddr,
    flushes: Arc<Mutex<Vec<Flush>>>,
}

impl Graphite {
    fn start() -> Self {
        Self::on(0)
    }

    fn on(port: u16) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let graphite = Self { address: listener.local_addr().unwrap(), flushes: Arc::default() };
        let flushes = graphite.flushes.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let text = std::io::read_to_string(&stream).unwrap_or_default();
                let point = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
                    [path, value, _] => (path.to_owned(), value.to_owned()),
                    _ => panic!("{line:?} is not a Graphite line"),
                };
                flushes.lock().unwrap().push(text.lines().map(point).collect());
            }
        });
        graphite
    }

    /// Waits for `count` flushes, from the first in which a path holding `mark` is not zero.
    fn flushes_from(&self, mark: &str, count: usize) -> Vec<Flush> {
        support::wait_for(mark, || {
            let flushes = self.flushes.lock().unwrap();
            let is_marked = |it: &Flush| it.iter().any(|(k, v)| k.contains(mark) && v != "0");
            Some(flushes[flushes.iter().position(is_marked)?..].get(..count)?.to_vec())
        })
    }
}

/// For programs that cannot be given port 0, and for a server that is not there yet.
fn free_port() -> u16 {
    // The kernel may offer a port again before the server that was given it has started.
    static GIVEN: std::sync::Mutex<std::collections::BTreeSet<u16>> =
        std::sync::Mutex::new(std::collections::BTreeSet::new());
    let offered = || TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    std::iter::repeat_with(offered).find(|&port| GIVEN.lock().unwrap().insert(port)).unwrap()
}

/// The whole reply to one admin command.
fn admin(address: SocketAddr, command: &str) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(command.as_bytes()).unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}
