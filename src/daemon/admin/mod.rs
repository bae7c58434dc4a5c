//! statsd's admin port.

mod tables;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::base::Seconds;
use crate::base::net::{KEEPALIVE, accept};
use crate::db::Db;
use crate::model::MetricType;
use crate::output::{Backends, GraphiteStatus};
use tables::Tables;

/// The limit for each listener. Further clients wait to be accepted.
const MAX_CONNECTIONS: usize = 256;
const MAX_COMMAND_BYTES: usize = 64 << 10;
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const HELP: &str = "Commands: stats, counters, timers, gauges, delcounters, deltimers, delgauges, \
                    health, config, quit\n\n";

pub struct Admin {
    db: Arc<Db>,
    backends: Arc<Backends>,
    /// Locked for a whole command, so that one dump at a time is in memory.
    tables: Mutex<Tables>,
    config: RwLock<String>,
    is_healthy: AtomicBool,
    started_at: Seconds,
}

impl Admin {
    /// Answers on `listeners` in the background. `config` is the reply to the `config` command.
    pub fn start(
        listeners: Vec<std::net::TcpListener>,
        db: &Arc<Db>,
        backends: &Arc<Backends>,
        config: String,
    ) -> io::Result<Arc<Self>> {
        let admin = Arc::new(Self {
            db: db.clone(),
            backends: backends.clone(),
            tables: Mutex::new(Tables::new(db.clone(), backends.clone())),
            config: RwLock::new(config),
            is_healthy: AtomicBool::new(true),
            started_at: db.clock().seconds(),
        });
        for listener in listeners {
            tokio::spawn(admin.clone().serve(TcpListener::from_std(listener)?));
        }
        Ok(admin)
    }

    pub fn set_config(&self, config: String) {
        *self.config.write() = config;
    }

    async fn serve(self: Arc<Self>, listener: TcpListener) {
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let (stream, _) = accept("an admin connection", || listener.accept()).await;
            let admin = self.clone();
            tokio::spawn(async move {
                // An error means that the client has gone.
                let _ = admin.converse(stream).await;
                drop(permit);
            });
        }
    }

    /// Answers one client. As in statsd, the end of a read ends a command, so the line feed is optional.
    async fn converse(self: Arc<Self>, mut stream: TcpStream) -> io::Result<()> {
        SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
        let mut buffer = vec![0; MAX_COMMAND_BYTES];
        while let length @ 1.. = stream.read(&mut buffer).await? {
            if length == MAX_COMMAND_BYTES {
                return stream.write_all(b"ERROR\n").await;
            }
            let text = String::from_utf8_lossy(&buffer[..length]);
            for line in text.trim().split('\n').map(str::trim) {
                let (admin, command) = (self.clone(), line.to_owned());
                let answer = tokio::task::spawn_blocking(move || admin.answer(&command));
                let Some(reply) = answer.await? else { return Ok(()) };
                tokio::time::timeout(WRITE_TIMEOUT, stream.write_all(reply.as_bytes())).await??;
                // Any web page can make a browser post commands here, after a line like this.
                if line.contains(" HTTP/") {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The reply, or `None` to hang up.
    fn answer(&self, line: &str) -> Option<String> {
        let mut words = line.split_whitespace();
        let (command, arguments) = (words.next().unwrap_or_default(), words.collect::<Vec<_>>());
        let body = match command {
            "quit" => return None,
            "help" => return Some(HELP.to_owned()),
            "config" => return Some(self.config.read().clone()),
            "health" => return Some(self.health(arguments.first().unwrap_or(&""))),
            "stats" => self.stats(),
            "counters" => self.tables.lock().dump(MetricType::Counter),
            "timers" => self.tables.lock().dump(MetricType::Timer),
            "gauges" => self.tables.lock().dump(MetricType::Gauge),
            "delcounters" => self.tables.lock().delete(MetricType::Counter, &arguments),
            "deltimers" => self.tables.lock().delete(MetricType::Timer, &arguments),
            "delgauges" => self.tables.lock().delete(MetricType::Gauge, &arguments),
            _ => return Some("ERROR\n".to_owned()),
        };
        Some(body + "END\n\n")
    }

    fn health(&self, state: &str) -> String {
        if let state @ ("up" | "down") = &*state.to_ascii_lowercase() {
            self.is_healthy.store(state == "up", Ordering::Relaxed);
        }
        format!("health: {}\n", if self.is_healthy.load(Ordering::Relaxed) { "up" } else { "down" })
    }

    fn stats(&self) -> String {
        let (now, db) = (self.db.clock().seconds(), self.db.status());
        let mut statistics = vec![
            ("uptime", now - self.started_at),
            ("messages.last_msg_seen", now - db.last_packet_at.unwrap_or(self.started_at)),
            ("messages.bad_lines_seen", db.counts.values_rejected as i64),
        ];
        // statsd loads its Graphite backend by default, even with no host to send to.
        let unused =
            self.backends.listener().is_none().then(|| GraphiteStatus::at(self.started_at));
        if let Some(graphite) = self.backends.status().graphite.or(unused) {
            statistics.extend([
                ("graphite.last_flush", now - graphite.last_flush),
                ("graphite.last_exception", now - graphite.last_exception),
                ("graphite.flush_time", graphite.flush_time as i64),
                ("graphite.flush_length", graphite.flush_length as i64),
            ]);
        }
        if self.backends.has_console() {
            let names = ["console.lastFlush", "console.lastException"];
            statistics.extend(names.map(|name| (name, self.started_at)));
        }
        statistics.iter().map(|(name, value)| format!("{name}: {value}\n")).collect()
    }
}
