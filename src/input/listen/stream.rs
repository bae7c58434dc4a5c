//! TCP and unix stream connections.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{Semaphore, watch};

use super::LONGEST_DRAIN;
use super::framing::{Framed, Framer};
use crate::base::LogThrottle;
use crate::base::net::{KEEPALIVE, accept};
use crate::db::Db;
use crate::input;

const READ_BYTES: usize = 64 << 10;

thread_local! {
    /// One buffer for all the connections of a thread, so that an idle connection holds no buffer.
    static READ_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

/// The limit on connections, across all stream listeners.
pub struct Connections {
    limit: usize,
    permits: Arc<Semaphore>,
    pub accepted: AtomicU64,
    /// How many connections were closed at once for being past the limit.
    pub refused: AtomicU64,
    refusal_log: Mutex<LogThrottle>,
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        let limit = limit.min(Semaphore::MAX_PERMITS);
        let permits = Arc::new(Semaphore::new(limit));
        let (accepted, refused) = Default::default();
        Self { limit, permits, accepted, refused, refusal_log: Mutex::default() }
    }

    /// How many connections are open.
    pub fn open(&self) -> usize {
        self.limit - self.permits.available_permits()
    }
}

/// Accepts connections in the background. Every task holds a clone of `stopping` until it has drained.
pub fn serve(
    listener: Socket,
    db: Arc<Db>,
    connections: Arc<Connections>,
    mut stopping: watch::Receiver<bool>,
) -> io::Result<()> {
    let listener = register(listener)?;
    tokio::spawn(async move {
        let stop = stopping.clone();
        let start = |socket: Socket| match connections.permits.clone().try_acquire_owned() {
            Ok(permit) => {
                connections.accepted.fetch_add(1, Ordering::Relaxed);
                let (db, stop) = (db.clone(), stop.clone());
                tokio::spawn(async move {
                    read_connection(socket, &db, stop).await;
                    drop(permit);
                });
            }
            Err(_) => {
                connections.refused.fetch_add(1, Ordering::Relaxed);
                if connections.refusal_log.lock().add(1).is_some() {
                    let open = connections.limit;
                    log::warn!("refused a connection: {open} are open (listen.max_connections)");
                }
            }
        };
        let attempt = || listener.async_io(Interest::READABLE, Socket::accept);
        loop {
            tokio::select! {
                (socket, _) = accept("a connection", attempt) => start(socket),
                _ = stopping.changed() => break,
            }
        }
        // Clients in the kernel's accept queue may have sent lines already.
        let queued =
            std::iter::from_fn(|| listener.get_ref().accept().ok()).take(connections.limit);
        queued.for_each(|(socket, _)| start(socket));
    });
    Ok(())
}

#[allow(deprecated, reason = "it is sound for a type that owns its descriptor, as `Socket` does")]
fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    socket.set_nonblocking(true)?;
    AsyncFd::with_interest(socket, Interest::READABLE)
}

async fn read_connection(socket: Socket, db: &Db, mut stopping: watch::Receiver<bool>) {
    // A unix socket has no keepalive, and needs none.
    let _ = socket.set_tcp_keepalive(&KEEPALIVE);
    let Ok(socket) = register(socket) else {
        return;
    };
    let mut emit = |framed: Framed<'_>| match framed {
        Ok(packet) => input::receive(db, packet),
        Err((start, reason)) => db.live_appender().refuse(start, reason),
    };
    let mut framer = Framer::default();
    let mut read = |mut socket: &Socket| {
        READ_BUFFER.with_borrow_mut(|buffer| {
            let length = socket.read(buffer)?;
            framer.feed(&buffer[..length], &mut emit);
            Ok(length)
        })
    };
    let is_open = |result: io::Result<usize>| {
        result.map_or_else(|error| error.kind() == ErrorKind::Interrupted, |length| length > 0)
    };
    loop {
        let result = tokio::select! {
            result = socket.async_io(Interest::READABLE, &mut read) => result,
            _ = stopping.wait_for(|&stop| stop) => {
                let deadline = Instant::now() + LONGEST_DRAIN;
                while Instant::now() < deadline && is_open(read(socket.get_ref())) {}
                break;
            }
        };
        if !is_open(result) {
            break;
        }
        tokio::task::consume_budget().await;
    }
    framer.finish(&mut emit);
}
