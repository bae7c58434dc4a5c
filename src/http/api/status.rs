//! `/api/v1/status`, `/metrics` and `/healthz`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use serde_json::{Value, json};

use crate::http::{ApiError, App, Routes, blocking, metrics};
use crate::store::Store;

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/status", get(status)).route("/metrics", get(prometheus))
}

/// Routes that need no token, since probes rarely have one.
pub fn open_routes() -> Routes {
    Routes::new().route("/healthz", get(health))
}

async fn status(State(app): State<Arc<App>>) -> Result<Json<Value>, ApiError> {
    blocking(move || {
        let problem = problem(&app);
        Ok(Json(json!({
            "version": env!("CARGO_PKG_VERSION"),
            "time": app.db.clock().seconds(),
            "uptime_seconds": app.started.elapsed().as_secs(),
            "healthy": problem.is_none(),
            "problem": problem,
            "listeners": app.listeners.status(),
            "ingest": app.db.status(),
            "store": app.db.store().map(Store::status),
            "backends": app.backends.status(),
            "agents": app.db.agents_status(),
            "spool": app.agent.as_ref().map(|agent| agent.status()),
            "queries": app.queries.status(),
        })))
    })
    .await
}

async fn prometheus(app: State<Arc<App>>) -> Result<impl IntoResponse, ApiError> {
    let text = metrics::render(&status(app).await?.0);
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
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
