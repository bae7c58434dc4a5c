//! `/api/v1/status`, `/metrics` and `/healthz`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use serde::Serialize;

use crate::agent::{AgentsStatus, SpoolStatus};
use crate::base::{Measured, Seconds, metrics};
use crate::db::IngestStatus;
use crate::http::{ApiError, App, Routes, blocking};
use crate::input::listen::ListenStatus;
use crate::output::BackendsStatus;
use crate::query::QueryStatus;
use crate::store::{Store, StoreStatus};

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/status", get(status)).route("/metrics", get(prometheus))
}

/// Routes that need no token, since probes rarely have one.
pub fn open_routes() -> Routes {
    Routes::new().route("/healthz", get(health))
}

/// The reply to `/api/v1/status`.
#[derive(Serialize)]
struct Status {
    version: &'static str,
    time: Seconds,
    uptime_seconds: u64,
    healthy: bool,
    problem: Option<String>,
    listeners: ListenStatus,
    ingest: IngestStatus,
    store: Option<StoreStatus>,
    backends: BackendsStatus,
    agents: AgentsStatus,
    spool: Option<SpoolStatus>,
    queries: QueryStatus,
}

metrics! { Status:
    "healthy" = healthy, "1 while data is reaching the disk.";
    "uptime_seconds" = uptime_seconds, "Time since the server started.";
    ..listeners; ..ingest; ..store; ..agents; ..spool; ..backends; ..queries;
}

async fn status(State(app): State<Arc<App>>) -> Result<Json<Status>, ApiError> {
    blocking(move || {
        let (problem, now) = (problem(&app), app.db.clock().now());
        Ok(Json(Status {
            version: env!("CARGO_PKG_VERSION"),
            time: now.seconds(),
            uptime_seconds: app.started.elapsed().as_secs(),
            healthy: problem.is_none(),
            problem,
            listeners: app.listeners.status(),
            ingest: app.db.status(),
            store: app.db.store().map(Store::status),
            backends: app.backends.status(),
            agents: app.roster.status(now.millis()),
            spool: app.agent.as_ref().map(|agent| agent.status()),
            queries: app.queries.status(),
        }))
    })
    .await
}

async fn prometheus(app: State<Arc<App>>) -> Result<impl IntoResponse, ApiError> {
    let mut text = String::new();
    status(app).await?.0.write_metrics(&mut text);
    Ok(([(header::CONTENT_TYPE, crate::http::exporter::TEXT)], text))
}

async fn health(State(app): State<Arc<App>>) -> Result<&'static str, ApiError> {
    problem(&app)
        .map_or(Ok("ok\n"), |problem| Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, problem)))
}

/// Why the process is not doing its job: to keep data or, if it is read-only, to read the fleet's.
fn problem(app: &App) -> Option<String> {
    let read_only = app.db.store().filter(|store| store.is_read_only());
    app.db.problem().or_else(|| read_only.and_then(Store::peer_problem))
}
