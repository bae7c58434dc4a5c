//! The thread that talks to Carbon.
//!
//! Carbon acknowledges nothing, but it closes a connection once it has read to the end. That confirms
//! a flush. Until then the flush is kept, to be sent again, which is harmless: Carbon keeps a point's
//! last value. Newer flushes do not wait for the close, so a receiver that never closes gets them all.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use crate::base::net::{Target, backoff, connect, retry};
use crate::base::{BoundedQueue, Clock, Seconds, metrics};

/// How many of a flush's latest chunks are kept. They are more than socket buffers hold, so Carbon
/// has read the earlier ones.
const KEPT_CHUNKS: usize = 64;
/// A flush that is unconfirmed after an interval, within these limits, is sent again.
const SHORTEST_CONFIRM_TIMEOUT: Duration = Duration::from_secs(3);
const LONGEST_CONFIRM_TIMEOUT: Duration = Duration::from_secs(10);
/// Each miss in a row doubles that timeout, up to this factor, so that a slow Carbon is not swamped.
const MAX_BACKOFF_FACTOR: u32 = 8;
const LONGEST_WAIT_FOR_CLOSE: Duration = Duration::from_secs(1);
const LOOK_FOR_CLOSE_EVERY: Duration = Duration::from_millis(250);
/// How many flushes may wait for Carbon's close with their connections open.
const MAX_CONNECTIONS: usize = 32;

/// Graphite's part of `/api/v1/status`. Times are epoch seconds.
#[derive(Clone, Debug, Default, Serialize)]
pub struct GraphiteStatus {
    pub last_flush: Seconds,
    pub last_exception: Seconds,
    /// How long the latest flush took to write, in milliseconds.
    pub flush_time: u64,
    pub flush_length: usize,
    /// Flushes that Carbon has read to the end.
    pub flushes_sent: u64,
    pub failures: u64,
    /// Why sending is failing, if it is.
    pub problem: Option<String>,
    /// The bytes that wait, including flushes that were written and are not yet confirmed.
    pub queued_bytes: usize,
    pub(super) chunks_dropped: u64,
}

metrics! { GraphiteStatus:
    "graphite_flushes_total" = flushes_sent, "Flushes that reached Graphite.";
    "graphite_failures_total" = failures, "Attempts to reach Graphite that failed.";
    "graphite_queued_bytes" = queued_bytes, "Points that are waiting for Graphite.";
    "graphite_chunks_dropped_total" = chunks_dropped, "Pieces of flushes given up because that queue was full.";
}

impl GraphiteStatus {
    /// The status before the first flush of a server that started at `start`.
    pub fn at(start: Seconds) -> Self {
        Self { last_flush: start, ..Self::default() }
    }
}

pub struct Chunk {
    pub bytes: Vec<u8>,
    pub ends_flush: bool,
}

/// A flush that Carbon has not confirmed.
#[derive(Default)]
struct Transfer {
    /// `None` if all of `latest` has to be written.
    connection: Option<TcpStream>,
    latest: VecDeque<Chunk>,
    length: usize,
    writing: Duration,
    /// When its last byte was written.
    written_at: Option<Instant>,
}

/// Writes flushes to Carbon, and keeps each until it is confirmed.
pub struct Sender {
    target: Target,
    /// How long the next flush waits for Carbon to confirm the one before.
    wait_for_close: Duration,
    /// How long a flush may stay unconfirmed before it is sent again.
    timeout: Duration,
    max_bytes: usize,
    /// Oldest first.
    unconfirmed: VecDeque<Transfer>,
    unconfirmed_bytes: usize,
    /// How often a flush has gone unconfirmed since Carbon last confirmed one.
    misses: u32,
    status: Arc<Mutex<GraphiteStatus>>,
    clock: Clock,
}

impl Sender {
    /// A sender for flushes `interval` apart. Unconfirmed ones share `max_bytes` with the queue.
    pub fn new(
        address: &str,
        interval: Duration,
        max_bytes: usize,
        status: Arc<Mutex<GraphiteStatus>>,
        clock: Clock,
    ) -> Self {
        Self {
            target: Target::new(address),
            wait_for_close: (interval / 4).min(LONGEST_WAIT_FOR_CLOSE),
            timeout: interval.clamp(SHORTEST_CONFIRM_TIMEOUT, LONGEST_CONFIRM_TIMEOUT),
            max_bytes,
            unconfirmed: VecDeque::new(),
            unconfirmed_bytes: 0,
            misses: 0,
            status,
            clock,
        }
    }

    /// Runs until `chunks` is closed.
    pub fn run(mut self, chunks: &BoundedQueue<Chunk>) {
        if self.send_all(chunks).is_some() {
            // A stop cannot wait out the timeout, so what is unconfirmed is sent again at once.
            self.timeout = Duration::ZERO;
            self.review(chunks, LONGEST_WAIT_FOR_CLOSE);
        }
        if !self.unconfirmed.is_empty() {
            let (count, name) = (self.unconfirmed.len(), self.target.name());
            log::error!("stopping with {count} flushes that {name} may not have read");
        }
    }

    /// Sends flushes until `chunks` is closed. `None` if the server stops while Carbon cannot be reached.
    fn send_all(&mut self, chunks: &BoundedQueue<Chunk>) -> Option<()> {
        loop {
            let was_closed = chunks.is_closed();
            let next = match self.unconfirmed.is_empty() {
                true => chunks.pop(),
                false => chunks.pop_within(LOOK_FOR_CLOSE_EVERY),
            };
            let wait =
                if self.unconfirmed.is_empty() { self.wait_for_close } else { Duration::ZERO };
            match next {
                Some(first) => self.send_flush(first, chunks)?,
                None if was_closed => return Some(()),
                None => {}
            }
            self.review(chunks, wait)?;
        }
    }

    /// Writes the flush that starts with `first`, as its chunks arrive.
    fn send_flush(&mut self, first: Chunk, chunks: &BoundedQueue<Chunk>) -> Option<()> {
        let (mut transfer, mut chunk) = (Transfer::default(), first);
        loop {
            let ends_flush = chunk.ends_flush;
            transfer.length += chunk.bytes.len();
            transfer.latest.drain(..transfer.latest.len().saturating_sub(KEPT_CHUNKS));
            transfer.latest.push_back(chunk);
            self.write(&mut transfer, chunks)?;
            if ends_flush {
                break;
            }
            chunk = chunks.pop()?;
        }
        if self.unconfirmed.len() >= MAX_CONNECTIONS {
            transfer.connection = None;
        }
        self.set_unconfirmed_bytes(self.unconfirmed_bytes + transfer.kept_bytes());
        self.unconfirmed.push_back(transfer);
        self.shed(chunks);
        Some(())
    }

    /// Forgets the oldest flushes as Carbon confirms them, and sends again one that it has not.
    /// It waits up to `wait` for the first. After a second failure it gives new flushes their turn.
    fn review(&mut self, chunks: &BoundedQueue<Chunk>, mut wait: Duration) -> Option<()> {
        let mut has_failed = false;
        while let Some(mut oldest) = self.unconfirmed.pop_front() {
            let timeout = backoff(self.timeout, self.timeout * MAX_BACKOFF_FACTOR, self.misses);
            match oldest.is_confirmed(wait, timeout) {
                Ok(true) => {
                    self.note_success(&oldest);
                    wait = Duration::ZERO;
                    continue;
                }
                Ok(false) => {}
                Err(error) => {
                    self.note_miss(&error);
                    oldest.connection = None;
                    if has_failed {
                        self.unconfirmed.push_front(oldest);
                        chunks.pause(LOOK_FOR_CLOSE_EVERY * self.misses.min(8));
                        break;
                    }
                    has_failed = true;
                }
            }
            if oldest.connection.is_some() {
                self.unconfirmed.push_front(oldest);
                break;
            }
            // A later flush may correct this one's points, so it has to arrive after it again.
            for later in self.unconfirmed.iter_mut().take(MAX_CONNECTIONS) {
                later.connection = None;
            }
            let written = self.write(&mut oldest, chunks);
            self.unconfirmed.push_front(oldest);
            written?;
            wait = LONGEST_WAIT_FOR_CLOSE;
        }
        Some(())
    }

    /// Keeps trying to write `transfer`. `None` if the server stops first.
    fn write(&mut self, transfer: &mut Transfer, chunks: &BoundedQueue<Chunk>) -> Option<()> {
        let name = self.target.name().to_owned();
        let attempt = || {
            let result = transfer.write(&mut self.target);
            if let Err(error) = &result {
                self.note_failure(error);
                self.shed(chunks);
            }
            result
        };
        retry(chunks, &name, attempt).then_some(())
    }

    /// Gives up the oldest unconfirmed flushes while they and the queue are over the limit.
    fn shed(&mut self, chunks: &BoundedQueue<Chunk>) {
        while self.unconfirmed_bytes + chunks.bytes() > self.max_bytes
            && self.unconfirmed.len() > 1
            && let Some(oldest) = self.unconfirmed.pop_front()
        {
            self.set_unconfirmed_bytes(self.unconfirmed_bytes - oldest.kept_bytes());
            let cause = "it is full of flushes that Carbon has not confirmed";
            chunks.note_dropped(oldest.latest.len() as u64, cause);
        }
    }

    fn set_unconfirmed_bytes(&mut self, bytes: usize) {
        self.unconfirmed_bytes = bytes;
        self.status.lock().queued_bytes = bytes;
    }

    fn note_failure(&self, error: &io::Error) {
        let mut status = self.status.lock();
        status.failures += 1;
        (status.last_exception, status.problem) = (self.clock.seconds(), Some(error.to_string()));
    }

    fn note_miss(&mut self, error: &io::Error) {
        if self.misses == 0 {
            log::warn!("a flush will be sent to {} again: {error}", self.target.name());
        }
        self.misses = self.misses.saturating_add(1);
        self.note_failure(error);
    }

    fn note_success(&mut self, transfer: &Transfer) {
        if self.misses > 0 {
            log::info!("{} reads flushes again", self.target.name());
        }
        self.misses = 0;
        self.set_unconfirmed_bytes(self.unconfirmed_bytes - transfer.kept_bytes());
        let mut status = self.status.lock();
        status.flushes_sent += 1;
        (status.last_flush, status.problem) = (self.clock.seconds(), None);
        status.flush_time = transfer.writing.as_millis() as u64;
        status.flush_length = transfer.length;
    }
}

impl Transfer {
    fn kept_bytes(&self) -> usize {
        size_of::<Self>() + self.latest.iter().map(|chunk| chunk.bytes.capacity()).sum::<usize>()
    }

    /// Writes the newest chunk, or all the latest ones if it has to connect.
    fn write(&mut self, target: &mut Target) -> io::Result<()> {
        let (mut stream, written) = match self.connection.take() {
            Some(stream) => (stream, self.latest.len() - 1),
            None => (connect(target)?, 0),
        };
        for chunk in self.latest.range(written..) {
            let started = Instant::now();
            stream.write_all(&chunk.bytes).map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => io::Error::other("Carbon has stopped reading"),
                _ => error,
            })?;
            self.writing += started.elapsed();
            if chunk.ends_flush {
                stream.shutdown(Shutdown::Write)?;
                self.written_at = Some(Instant::now());
            }
        }
        self.connection = Some(stream);
        Ok(())
    }

    /// Whether Carbon closes the connection within `wait`. An error if it breaks, or is still open
    /// `timeout` after the flush was written.
    fn is_confirmed(&mut self, wait: Duration, timeout: Duration) -> io::Result<bool> {
        let (Some(stream), Some(written_at)) = (&mut self.connection, self.written_at) else {
            return Ok(false);
        };
        // macOS refuses this once both ends have closed, and the read then does not wait.
        let _ = stream.set_read_timeout(Some(wait.max(Duration::from_millis(1))));
        let is_quiet = |error: &io::Error| {
            matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
        };
        match stream.read(&mut [0; 4096]) {
            Ok(0) => check_close(stream).map(|()| true),
            Err(error) if !is_quiet(&error) => Err(error),
            _ if written_at.elapsed() < timeout => Ok(false),
            _ => Err(io::Error::other(format!(
                "Carbon has not read a flush to its end and closed the connection in {} s",
                written_at.elapsed().as_secs()
            ))),
        }
    }
}

/// A peer that closed before the data reached it, as a proxy with no Carbon behind it does, answers
/// the data with a reset. So this waits until the connection has ended in one way or the other.
fn check_close(stream: &TcpStream) -> io::Result<()> {
    let deadline = Instant::now() + LOOK_FOR_CLOSE_EVERY;
    while stream.peer_addr().is_ok() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
    stream.take_error()?.map_or(Ok(()), Err)
}
