//! Paces packets into a real server, and measures what that spends. The server has one core, and the sender another.

use std::io::Write;
use std::net::{TcpStream, UdpSocket};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::support::{Server, new_home};
use crate::traffic::LINES_IN_PACKET;

pub const FLUSH: Duration = Duration::from_secs(10);

/// Takes packets, in order.
pub type Way<'a> = Box<dyn FnMut(&[u8]) + 'a>;

/// Runs `work` on the `nth` core that this thread may use. What it starts stays there.
pub fn on_core<T>(nth: usize, work: impl FnOnce() -> T) -> T {
    let (all, mut one) = (sched_getaffinity(None).unwrap(), CpuSet::new());
    one.set((0..CpuSet::MAX_CPU).filter(|&core| all.is_set(core)).nth(nth).expect("two cores"));
    sched_setaffinity(None, &one).unwrap();
    let result = work();
    sched_setaffinity(None, &all).unwrap();
    result
}

/// Starts `serve` or `agent` on the second core.
pub fn start(role: &str, config: &str, args: &[&str]) -> Server {
    let home = new_home();
    std::fs::write(home.path().join("sketchd.toml"), config).unwrap();
    let args = [&["--config", "sketchd.toml"], args].concat();
    on_core(1, || Server::launch(&mut Server::daemon(role, home.path(), &args), home.clone()))
}

pub fn udp(server: &Server) -> Way<'_> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(server.address("udp")).unwrap();
    Box::new(move |packet| _ = socket.send(packet).unwrap())
}

pub fn tcp(server: &Server) -> Way<'_> {
    let mut stream = TcpStream::connect(server.address("tcp")).unwrap();
    gathered(8 << 10, move |bytes| stream.write_all(bytes).unwrap())
}

pub fn unix_datagram(server: &Server) -> Way<'_> {
    let socket = UnixDatagram::unbound().unwrap();
    socket.connect(server.home.path().join("socket")).unwrap();
    gathered(8 << 10, move |bytes| _ = socket.send(bytes).unwrap())
}

pub fn unix_stream(server: &Server) -> Way<'_> {
    let mut stream = UnixStream::connect(server.home.path().join("socket")).unwrap();
    gathered(8 << 10, move |bytes| stream.write_all(bytes).unwrap())
}

/// Requests of 8 MiB, one at a time.
pub fn http(server: &Server) -> Way<'_> {
    gathered(8 << 20, |bytes| _ = server.post("/api/v1/write", "text/plain", bytes).json())
}

/// Gathers packets into writes of up to `limit` bytes, as clients do. DogStatsD's limit for a unix socket is 8 KiB.
fn gathered<'a>(limit: usize, mut send: impl FnMut(&[u8]) + 'a) -> Way<'a> {
    let mut buffer = Vec::new();
    Box::new(move |packet| {
        if buffer.len() + packet.len() > limit {
            send(&buffer);
            buffer.clear();
        }
        buffer.extend_from_slice(packet);
    })
}

/// What a server did in some time.
pub struct Cost {
    pub lines: u64,
    pub lines_per_second: f64,
    pub nanoseconds: f64,
    pub lost_percent: f64,
}

/// Sends `packets` round and round.
pub struct Sender<'a> {
    pub server: &'a Server,
    pub way: Way<'a>,
    pub packets: std::iter::Cycle<std::slice::Iter<'a, Vec<u8>>>,
}

impl<'a> Sender<'a> {
    pub fn new(server: &'a Server, way: Way<'a>, packets: &'a [Vec<u8>]) -> Self {
        Self { server, way, packets: packets.iter().cycle() }
    }

    /// Offers `rate` lines a second for `length`. A whole number of flush intervals holds as many flushes.
    pub fn send(&mut self, rate: u32, length: Duration) -> Cost {
        let (before, started, mut sent) = (totals(self.server), Instant::now(), 0);
        let packets_per_second = f64::from(rate) / LINES_IN_PACKET as f64;
        on_core(0, || {
            while started.elapsed() < length {
                if f64::from(sent) < started.elapsed().as_secs_f64() * packets_per_second {
                    (self.way)(self.packets.next().unwrap());
                    sent += 1;
                }
            }
        });
        let after = totals(self.server);
        let [lines, drops, nanoseconds] = [0, 1, 2].map(|index| after[index] - before[index]);
        Cost {
            lines,
            lines_per_second: lines as f64 / length.as_secs_f64(),
            nanoseconds: nanoseconds as f64 / lines as f64,
            lost_percent: 100.0 * drops as f64 / f64::from(sent),
        }
    }

    /// The cost in the second flush interval, once the series are known. The loss is that of both.
    pub fn steady(&mut self, rate: u32) -> Cost {
        let (first, second) = (self.send(rate, FLUSH), self.send(rate, FLUSH));
        Cost { lost_percent: (first.lost_percent + second.lost_percent) / 2.0, ..second }
    }
}

/// Lines received, datagrams dropped, and nanoseconds of CPU.
fn totals(server: &Server) -> [u64; 3] {
    let status = server.status();
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", server.process.id())).unwrap();
    let times = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
    let hundredths: u64 = times.map(|time| time.parse::<u64>().unwrap()).sum();
    let [lines, drops] =
        [&status["ingest"]["lines_received"], &status["listeners"]["kernel_drops"]];
    [lines.as_u64().unwrap(), drops.as_u64().unwrap(), hundredths * 10_000_000]
}

/// A size from the process's status, such as `VmRSS` or its peak, `VmHWM`.
pub fn mebibytes(server: &Server, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() / 1024
}
