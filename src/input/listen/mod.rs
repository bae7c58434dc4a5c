//! The sockets that statsd lines arrive on.

mod backlog;
mod datagram;
pub(super) mod framing;
mod receive;
mod stream;
mod tuning;

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use socket2::{Socket, Type};
use tokio::sync::watch;

use crate::base::metrics;
use crate::base::net::{Addresses, SocketFile, bind_network, bind_unix};
use crate::db::Db;
use datagram::DatagramSocket;
pub use receive::Datagrams;
use stream::Connections;
pub use tuning::request_buffer;

/// Appending lines takes one lock, so threads beyond these would only wait for it.
const MOST_USEFUL_THREADS: usize = 4;
/// How long a stopping socket is drained while its senders go on.
const LONGEST_DRAIN: Duration = Duration::from_secs(1);

/// The `[listen]` table of the config file. `config/sketchd.toml` explains each setting.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub udp: Addresses,
    pub tcp: Addresses,
    pub unix_datagram: Addresses,
    pub unix_stream: Addresses,
    pub admin: Addresses,
    pub http: Addresses,
    pub unix_mode: Option<u32>,
    pub receive_buffer: ByteSize,
    pub receive_threads: Option<std::num::NonZeroUsize>,
    pub max_connections: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            udp: Addresses::one("127.0.0.1:8125"),
            tcp: Addresses::default(),
            unix_datagram: Addresses::default(),
            unix_stream: Addresses::default(),
            admin: Addresses::one("127.0.0.1:8126"),
            http: Addresses::one("127.0.0.1:8127"),
            unix_mode: None,
            receive_buffer: ByteSize::mib(32),
            receive_threads: None,
            max_connections: 10_000,
        }
    }
}

/// Sockets that are bound, and queue what arrives until they are started.
pub struct Bound {
    settings: Settings,
    datagrams: Vec<Arc<DatagramSocket>>,
    streams: Vec<Socket>,
    files: Vec<SocketFile>,
}

impl Bound {
    /// Binds every metric listener, and logs its address.
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let mut datagrams = bind_network("udp", &settings.udp, Type::DGRAM)?;
        let mut streams = bind_network("tcp", &settings.tcp, Type::STREAM)?;
        let mut files = Vec::new();
        for (paths, kind, sockets) in [
            (&settings.unix_datagram, Type::DGRAM, &mut datagrams),
            (&settings.unix_stream, Type::STREAM, &mut streams),
        ] {
            for path in paths.iter().map(PathBuf::from) {
                let (socket, file) = bind_unix(path, kind, settings.unix_mode)?;
                sockets.push(socket);
                files.push(file);
            }
        }
        let prepare = |socket| DatagramSocket::new(socket, settings.receive_buffer).map(Arc::new);
        let datagrams = datagrams.into_iter().map(prepare).collect::<Result<_, _>>()?;
        Ok(Self { settings: settings.clone(), datagrams, streams, files })
    }

    /// Starts receiving. Must be called inside the tokio runtime.
    pub fn start(self, db: &Arc<Db>) -> anyhow::Result<Listeners> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let per_socket =
            self.settings.receive_threads.map_or(cores.min(MOST_USEFUL_THREADS), usize::from);
        let (wake, woken) = UnixStream::pair()?;
        let woken = Arc::new(woken);
        let mut threads = Vec::new();
        for socket in &self.datagrams {
            for _ in 0..per_socket {
                let (socket, db, woken) = (socket.clone(), db.clone(), woken.clone());
                let builder = std::thread::Builder::new().name("receive".to_owned());
                let thread = builder.spawn(move || socket.run(&db, &woken));
                threads.push(thread.context("cannot start a receive thread")?);
            }
        }

        let (stop, stopping) = watch::channel(false);
        let connections = Arc::new(Connections::new(self.settings.max_connections));
        for socket in self.streams {
            stream::serve(socket, db.clone(), connections.clone(), stopping.clone())?;
        }
        let meters = Arc::new(Meters { datagrams: self.datagrams, connections });
        Ok(Listeners { meters, threads, wake, stop, _files: self.files })
    }
}

pub struct Listeners {
    meters: Arc<Meters>,
    threads: Vec<JoinHandle<()>>,
    /// Closing this socket wakes the receive threads.
    wake: UnixStream,
    stop: watch::Sender<bool>,
    _files: Vec<SocketFile>,
}

impl Listeners {
    pub fn meters(&self) -> Arc<Meters> {
        self.meters.clone()
    }

    /// Takes in what the sockets already hold, then closes them.
    pub async fn stop(self) {
        self.meters.datagrams.iter().for_each(|socket| socket.stop());
        drop(self.wake);
        self.stop.send_replace(true);
        self.stop.closed().await;
        let join_all = || self.threads.into_iter().for_each(|thread| drop(thread.join()));
        tokio::task::block_in_place(join_all);
    }
}

pub struct Meters {
    datagrams: Vec<Arc<DatagramSocket>>,
    connections: Arc<Connections>,
}

/// The listeners' part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct ListenStatus {
    /// Datagrams that the kernel dropped because a socket's buffer was full.
    kernel_drops: u64,
    connections: usize,
    connections_refused: u64,
}

metrics! { ListenStatus:
    "kernel_drops_total" = kernel_drops, "Datagrams that the kernel dropped because a socket's buffer was full.";
    "connections" = connections, "Open TCP and unix stream connections that send metrics.";
    "connections_refused_total" = connections_refused, "Such connections closed for being past the limit.";
}

/// What has arrived since the start, by kind of socket.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub udp_datagrams: u64,
    pub unix_datagrams: u64,
    pub kernel_drops: u64,
    /// TCP and unix stream connections.
    pub connections: u64,
}

impl Meters {
    pub fn traffic(&self) -> Traffic {
        let datagrams = |is_udp| {
            let sockets = self.datagrams.iter().filter(|socket| socket.is_udp == is_udp);
            sockets.map(|socket| socket.received.load(Ordering::Relaxed)).sum()
        };
        Traffic {
            udp_datagrams: datagrams(true),
            unix_datagrams: datagrams(false),
            kernel_drops: self.status().kernel_drops,
            connections: self.connections.accepted.load(Ordering::Relaxed),
        }
    }

    pub fn status(&self) -> ListenStatus {
        ListenStatus {
            kernel_drops: self.datagrams.iter().map(|socket| socket.kernel_drops()).sum(),
            connections: self.connections.open(),
            connections_refused: self.connections.refused.load(Ordering::Relaxed),
        }
    }
}
