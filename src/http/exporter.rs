//! The listener that Prometheus scrapes, with statsd_exporter's routes.

use std::sync::Arc;

use anyhow::ensure;
use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{HeaderMap, HeaderName, Uri, header};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::access::{self, Access, Need};
use super::{ApiError, blocking};
use crate::db::Db;
use crate::input::listen::Meters;
use crate::output::exposition::{Encoding, Exposition, Figures, MappingFile, Settings};

pub(super) const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
const PROTOBUF: &str =
    "application/vnd.google.protobuf; proto=io.prometheus.client.MetricFamily; encoding=delimited";
/// How many scrapes are being written or sent at once, since each is whole in memory. Others wait.
const CONCURRENT_SCRAPES: usize = 8;

/// What the exporter's routes work on.
pub struct Exporter {
    db: Arc<Db>,
    exposition: Exposition,
    mapping_file: Arc<MappingFile>,
    listeners: Arc<Meters>,
    settings: Settings,
    scrapes: Arc<Semaphore>,
    quit: Arc<Notify>,
}

impl Exporter {
    /// `quit` is notified when a client asks the daemon to stop.
    pub fn new(
        db: Arc<Db>,
        exposition: Exposition,
        mapping_file: Arc<MappingFile>,
        listeners: Arc<Meters>,
        settings: &Settings,
        quit: Arc<Notify>,
    ) -> Arc<Self> {
        let (settings, scrapes) = (settings.clone(), Arc::new(Semaphore::new(CONCURRENT_SCRAPES)));
        Arc::new(Self { db, exposition, mapping_file, listeners, settings, scrapes, quit })
    }

    /// An error unless `path` can be the route of scrapes.
    pub fn check_path(path: &str) -> anyhow::Result<()> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-._~".contains(c);
        ensure!(
            path.starts_with('/') && !path.starts_with("/-/") && path.chars().all(is_plain),
            "cannot serve scrapes at {path:?}: use a path such as /metrics, outside /-/"
        );
        Ok(())
    }
}

pub(super) fn router(exporter: Arc<Exporter>, access: Arc<Access>) -> Router {
    let guard = |need| from_fn_with_state((access.clone(), need), access::require_token);
    let Settings { path, allow_reload, allow_quit, .. } = &exporter.settings;
    let mut routes = Router::new()
        .route(path, get(scrape).route_layer(guard(Need::Read)))
        .route("/-/healthy", get(async || "sketchd is healthy.\n"))
        .route("/-/ready", get(async || "sketchd is ready.\n"));
    if path != "/" {
        let hint = format!("sketchd's exporter. Scrape {path}\n");
        routes = routes.route("/", get(async move || hint));
    }
    if *allow_reload {
        routes =
            routes.route("/-/reload", post(reload).put(reload).route_layer(guard(Need::Write)));
    }
    if *allow_quit {
        routes = routes.route("/-/quit", post(quit).put(quit).route_layer(guard(Need::Write)));
    }
    routes
        .fallback(async |uri: Uri| ApiError::no_route(uri.path()))
        .layer(from_fn_with_state(access, access::check_origin))
        .with_state(exporter)
}

/// A scrape's bytes, which keep its turn until they are sent.
struct Page {
    bytes: Vec<u8>,
    _turn: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

async fn scrape(
    State(exporter): State<Arc<Exporter>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let encoding = negotiate(&headers);
    let turn = exporter.scrapes.clone().acquire_owned().await.map_err(ApiError::internal)?;
    // The lines are counted first, so that the scrape has the values of all that it counts.
    let written = blocking(move || Ok(exporter.exposition.scrape(encoding, figures(&exporter))));
    let bytes =
        written.await?.await.map_err(|_| ApiError::stopping())?.map_err(ApiError::internal)?;
    let content_type = if encoding.is_protobuf { PROTOBUF } else { TEXT };
    let always = [(header::CONTENT_TYPE, content_type), (header::VARY, "accept, accept-encoding")];
    let compressed = encoding.is_gzip.then_some([(header::CONTENT_ENCODING, "gzip")]);
    let body = Body::from(Bytes::from_owner(Page { bytes, _turn: turn }));
    Ok((always, compressed, body).into_response())
}

fn figures(exporter: &Exporter) -> Figures {
    let traffic = exporter.listeners.traffic();
    Figures {
        lines: exporter.db.counts(),
        reloads: exporter.mapping_file.reloads(),
        udp_packets: traffic.udp_datagrams,
        udp_packet_drops: traffic.kernel_drops,
        unixgram_packets: traffic.unix_datagrams,
        tcp_connections: traffic.connections,
    }
}

/// Protobuf if the client likes it no less than text, which any client gets otherwise.
fn negotiate(headers: &HeaderMap) -> Encoding {
    let protobuf: Vec<_> = PROTOBUF.split("; ").collect();
    let [protobuf, text] =
        [&protobuf[..], &["text/plain"]].map(|it| quality(headers, header::ACCEPT, it));
    Encoding {
        is_protobuf: protobuf > 0.0 && protobuf >= text,
        is_gzip: quality(headers, header::ACCEPT_ENCODING, &["gzip"]) > 0.0,
    }
}

/// The highest `q` among the header's choices that have all of `parts`, or 0 if none does.
fn quality(headers: &HeaderMap, name: HeaderName, parts: &[&str]) -> f32 {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    let qualities = values.flat_map(|value| value.split(',')).filter_map(|choice| {
        let own = || choice.split(';').map(str::trim);
        let has_parts = parts.iter().all(|part| own().any(|it| it.eq_ignore_ascii_case(part)));
        has_parts.then(|| own().find_map(|it| it.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0))
    });
    qualities.fold(0.0, f32::max)
}

async fn reload(State(exporter): State<Arc<Exporter>>) -> Result<&'static str, ApiError> {
    let failed = |error| ApiError::internal(format!("{error:#}"));
    blocking(move || exporter.mapping_file.reload().map_err(failed)).await?;
    Ok("Reloaded.\n")
}

async fn quit(State(exporter): State<Arc<Exporter>>) -> &'static str {
    exporter.quit.notify_one();
    "Stopping.\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clients_preferences_are_followed() {
        let protobuf = PROTOBUF.replace(' ', "");
        for (accept, encodings, is_protobuf, is_gzip) in [
            ("*/*".to_owned(), "identity", false, false),
            (format!("{PROTOBUF},text/plain;version=0.0.4;q=0.5"), "br, GZIP", true, true),
            (format!("{protobuf};q=0.2,text/plain;q=0.3"), "gzip;q=0", false, false),
            (format!("application/openmetrics-text,{protobuf};q=0.2"), "gzip; q=0.1", true, true),
            (protobuf.replace("delimited", "text"), "", false, false),
        ] {
            let headers = HeaderMap::from_iter([
                (header::ACCEPT, accept.parse().unwrap()),
                (header::ACCEPT_ENCODING, encodings.parse().unwrap()),
            ]);
            assert_eq!(negotiate(&headers), Encoding { is_protobuf, is_gzip }, "{accept}");
        }
    }
}
