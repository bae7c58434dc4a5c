//! Accepts HTTP connections, with limits on their number and on slow clients.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::{Access, App, Exporter, Settings, exporter, router, tls};
use crate::base::net::{Addresses, accept, bind_tcp};

/// For a TLS handshake, for a request's head, and for the silence between two requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(15);
/// For a client that takes none of its reply.
#[cfg(linux_calls)]
const SEND_TIMEOUT: Duration = Duration::from_secs(30);
/// How long requests in progress may go on when the server stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_HEAD_BYTES: usize = 128 << 10;

const TOO_MANY_CONNECTIONS: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\n\
connection: close\r\n\r\n{\"message\":\"too many connections (http.max_connections)\"}";

pub struct Server {
    listeners: Vec<std::net::TcpListener>,
    access: Arc<Access>,
    tls: Option<TlsAcceptor>,
    permits: Arc<Semaphore>,
    acceptors: JoinSet<()>,
    connections: Arc<GracefulShutdown>,
}

impl Server {
    /// Binds `addresses`, and reads the tokens and the certificate. `purpose` names the listener in the log.
    pub fn bind(purpose: &str, addresses: &Addresses, settings: &Settings) -> anyhow::Result<Self> {
        let tls = tls::acceptor(settings)?;
        let listeners = bind_tcp(purpose, addresses)?;
        let is_loopback = |listener: &std::net::TcpListener| {
            listener.local_addr().is_ok_and(|address| address.ip().is_loopback())
        };
        Ok(Self {
            access: Arc::new(Access::new(settings, listeners.iter().all(is_loopback))?),
            listeners,
            tls,
            permits: Arc::new(Semaphore::new(settings.max_connections.min(Semaphore::MAX_PERMITS))),
            acceptors: JoinSet::new(),
            connections: Arc::default(),
        })
    }

    /// Starts answering the API. Must be called inside the tokio runtime.
    pub fn start(&mut self, app: Arc<App>) -> anyhow::Result<()> {
        self.access.warn_if_open();
        self.start_routes(router(app, self.access.clone()))
    }

    /// As [`Server::start`], for scrapes.
    pub fn start_exporter(&mut self, exporter: Arc<Exporter>) -> anyhow::Result<()> {
        self.start_routes(exporter::router(exporter, self.access.clone()))
    }

    fn start_routes(&mut self, router: Router) -> anyhow::Result<()> {
        for listener in self.listeners.drain(..) {
            let (tls, permits, connections) =
                (self.tls.clone(), self.permits.clone(), self.connections.clone());
            self.acceptors.spawn(serve(
                TcpListener::from_std(listener)?,
                router.clone(),
                tls,
                permits,
                connections,
            ));
        }
        Ok(())
    }

    /// Stops accepting, and gives the requests in progress a moment to finish.
    pub async fn stop(mut self) {
        self.acceptors.shutdown().await;
        if let Some(connections) = Arc::into_inner(self.connections) {
            let _ = timeout(STOP_TIMEOUT, connections.shutdown()).await;
        }
    }
}

async fn serve(
    listener: TcpListener,
    router: Router,
    tls: Option<TlsAcceptor>,
    permits: Arc<Semaphore>,
    connections: Arc<GracefulShutdown>,
) {
    loop {
        let (stream, _) = accept("an HTTP connection", || listener.accept()).await;
        let Ok(permit) = permits.clone().try_acquire_owned() else {
            if tls.is_none() {
                let _ = socket2::SockRef::from(&stream).send(TOO_MANY_CONNECTIONS);
            }
            continue;
        };
        tune(&stream);
        let (router, tls, watcher) = (router.clone(), tls.clone(), connections.watcher());
        tokio::spawn(async move {
            match tls {
                None => converse(stream, router, watcher).await,
                Some(tls) => {
                    if let Ok(Ok(stream)) = timeout(HEAD_TIMEOUT, tls.accept(stream)).await {
                        converse(stream, router, watcher).await;
                    }
                }
            }
            drop(permit);
        });
    }
}

/// These fail only on a connection that is already dead, which its first read will report.
fn tune(stream: &TcpStream) {
    let _ = stream.set_nodelay(true);
    #[cfg(linux_calls)]
    let _ = socket2::SockRef::from(stream).set_tcp_user_timeout(Some(SEND_TIMEOUT));
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    watcher: Watcher,
) {
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    if let Err(error) = watcher.watch(connection).await {
        log::debug!("an HTTP connection ended: {error}");
    }
}
