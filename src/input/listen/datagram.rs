//! The receive threads of a UDP or unix datagram socket.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use socket2::Socket;

use super::LONGEST_DRAIN;
use super::backlog::Backlog;
use super::receive::Datagrams;
use super::tuning::{is_half_full, request_buffer, request_short_time_slices};
use crate::base::memory;
use crate::db::{Db, Rejection};
use crate::input::packets::Packets;
use crate::input::turns::Turns;

/// The nap for each MiB of the socket's buffer: so short that a burst of a gigabyte a second cannot fill it.
const NAP_PER_MIB: Duration = Duration::from_micros(1000);
/// A core wakes with cold caches, so long naps pay. This limit keeps the delay too short to notice.
const LONGEST_NAP: Duration = Duration::from_millis(10);
/// A nap lets about this many bytes gather at most. More would leave the cache before they are read.
const BYTES_IN_NAP: usize = 512 << 10;
/// The limit on a socket's backlog.
const MAX_BACKLOG: ByteSize = ByteSize::mib(64);

/// A socket that several threads take turns at.
///
/// They read and aggregate side by side, but append their datagrams in order of arrival, which gauges depend on.
pub struct DatagramSocket {
    socket: Socket,
    pub is_udp: bool,
    /// Datagrams since the start.
    pub received: AtomicU64,
    /// Waking up costs more than parsing, so after receiving few datagrams a thread naps, and lets more gather.
    nap: Duration,
    receiving: Mutex<Receiving>,
    turns: Turns,
    stopped_at: OnceLock<Instant>,
}

struct Receiving {
    backlog: Backlog,
    next_ticket: u64,
    should_nap: bool,
    /// When the last nap began, and how many bytes have come since.
    napped_at: Option<Instant>,
    bytes: usize,
}

impl DatagramSocket {
    /// Enlarges the socket's buffer, and warns if the kernel caps it.
    pub fn new(socket: Socket, wanted: ByteSize) -> io::Result<Self> {
        let granted = ByteSize(request_buffer(&socket, wanted.0 as usize)? as u64);
        let is_udp = !socket.local_addr()?.is_unix();
        if is_udp && granted < wanted {
            let limit =
                if cfg!(target_os = "linux") { "net.core.rmem_max" } else { "kern.ipc.maxsockbuf" };
            log::warn!(
                "the kernel capped the UDP receive buffer at {granted}, so a burst may be dropped; \
                 to allow {wanted}: sysctl -w {limit}={}",
                wanted.0
            );
        }
        // A unix socket queues few datagrams, however large its buffer.
        let nap = if is_udp {
            NAP_PER_MIB.mul_f64(granted.as_mib()).min(LONGEST_NAP)
        } else {
            Duration::ZERO
        };
        let backlog = Backlog::new(memory::scaled(MAX_BACKLOG).0 as usize);
        let (next_ticket, should_nap, napped_at, bytes) = Default::default();
        Ok(Self {
            socket,
            is_udp,
            received: AtomicU64::new(0),
            nap,
            receiving: Mutex::new(Receiving { backlog, next_ticket, should_nap, napped_at, bytes }),
            turns: Turns::default(),
            stopped_at: OnceLock::new(),
        })
    }

    /// Makes the threads end once the socket is empty.
    pub fn stop(&self) {
        self.stopped_at.get_or_init(Instant::now);
    }

    /// Receives and appends datagrams until stopped. `woken` becomes readable after [`DatagramSocket::stop`].
    pub fn run(&self, db: &Db, woken: &UnixStream) {
        request_short_time_slices();
        let mut datagrams = Datagrams::new();
        let mut spare = Packets::default();
        while let Some(ticket) = self.receive(&mut datagrams, woken) {
            let mut packets = spare;
            for (bytes, is_cut) in datagrams.iter() {
                packets.push(db, whole_lines(bytes, is_cut, db));
            }
            spare = packets.append(db, || self.turns.wait_for(ticket));
        }
    }

    /// Waits for datagrams, and gives their place in the order of arrival. `None` when stopped.
    fn receive(&self, datagrams: &mut Datagrams, woken: &UnixStream) -> Option<u64> {
        let mut receiving = self.receiving.lock();
        if receiving.should_nap {
            let (now, bytes) = (Instant::now(), std::mem::take(&mut receiving.bytes));
            let elapsed = now - receiving.napped_at.replace(now).unwrap_or(now);
            std::thread::sleep(
                self.nap.min(elapsed.mul_f64(BYTES_IN_NAP as f64 / bytes.max(1) as f64)),
            );
        } else if self.is_udp && self.stopped_at.get().is_none() && is_half_full(&self.socket) {
            receiving.backlog.take_from(&self.socket, datagrams);
        }
        let is_behind = receiving.backlog.give_to(datagrams);
        if !is_behind {
            self.wait_for_datagrams(datagrams, woken)?;
        }
        self.received.fetch_add(datagrams.len() as u64, Ordering::Relaxed);
        let ticket = receiving.next_ticket;
        receiving.next_ticket += 1;
        receiving.should_nap = !is_behind && !datagrams.is_full() && !self.nap.is_zero();
        receiving.bytes += datagrams.iter().map(|(bytes, _)| bytes.len()).sum::<usize>();
        Some(ticket)
    }

    /// Receives at least one datagram from the socket. `None` when stopped.
    fn wait_for_datagrams(&self, datagrams: &mut Datagrams, woken: &UnixStream) -> Option<()> {
        loop {
            let stopped_at = self.stopped_at.get();
            if let Err(error) = datagrams.receive(&self.socket) {
                log::warn!("cannot receive datagrams: {error}");
                std::thread::sleep(Duration::from_millis(100));
            }
            if datagrams.len() > 0 && stopped_at.is_none_or(|at| at.elapsed() < LONGEST_DRAIN) {
                return Some(());
            }
            if stopped_at.is_some() {
                return None;
            }
            // An interrupted poll only means one more try.
            let _ = poll(
                &mut [PollFd::new(&self.socket, PollFlags::IN), PollFd::new(woken, PollFlags::IN)],
                None,
            );
        }
    }

    /// How many datagrams the kernel has dropped for this socket. Only Linux tells.
    pub fn kernel_drops(&self) -> u64 {
        let Ok(inode) = rustix::fs::fstat(&self.socket).map(|file| file.st_ino.to_string()) else {
            return 0;
        };
        let drops_in = |path| {
            let table = std::fs::read_to_string(path).ok()?;
            let row = table.lines().find(|row| row.split_whitespace().nth(9) == Some(&inode))?;
            row.split_whitespace().last()?.parse().ok()
        };
        ["/proc/net/udp", "/proc/net/udp6"].into_iter().find_map(drops_in).unwrap_or(0)
    }
}

/// Leaves out, and counts, the last line of a datagram that was cut short.
fn whole_lines<'a>(datagram: &'a [u8], is_cut: bool, db: &Db) -> &'a [u8] {
    if !is_cut {
        return datagram;
    }
    let (whole, rest) = datagram.split_at(memchr::memrchr(b'\n', datagram).map_or(0, |at| at + 1));
    db.live_appender().refuse(rest, Rejection::Unterminated);
    whole
}
