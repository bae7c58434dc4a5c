//! `GET /api/v1/export` and `POST /api/v1/import`.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use jiff::tz::TimeZone;
use serde::Deserialize;
use tokio::sync::{Semaphore, oneshot};
use tokio_util::io::{ReaderStream, SyncIoBridge};

use crate::http::body::WriteBody;
use crate::http::{ApiError, App, Routes};
use crate::input::{self, WriteReport};
use crate::model::Selector;
use crate::output::Export;
use crate::query::{parse_range, parse_zone};

/// How many series an export has, for a progress bar.
pub const SERIES_HEADER: &str = "sketchd-series";

/// Each export holds a thread, a snapshot of the store and the names of its series.
const CONCURRENT_EXPORTS: usize = 4;
/// How far an export may run ahead of its client.
const QUEUED_BYTES: usize = 1 << 20;

pub fn read_routes() -> Routes {
    let turns = Arc::new(Semaphore::new(CONCURRENT_EXPORTS));
    Routes::new().route("/api/v1/export", get(move |app, query| export(app, query, turns)))
}

pub fn write_routes() -> Routes {
    Routes::new().route("/api/v1/import", post(import))
}

async fn import(body: WriteBody) -> Result<Json<WriteReport>, ApiError> {
    body.process(|app, body| Ok(Json(input::import(&app.db, body)?))).await
}

/// A misspelt parameter must not widen an export.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Selection {
    series: Option<Selector>,
    from: Option<String>,
    to: Option<String>,
    tz: Option<String>,
}

async fn export(
    State(app): State<Arc<App>>,
    query: Result<Query<Selection>, QueryRejection>,
    turns: Arc<Semaphore>,
) -> Result<Response, ApiError> {
    let Selection { series, from, to, tz } = query?.0;
    let now = app.db.clock().seconds();
    let zone = tz.as_deref().map_or(Ok(TimeZone::UTC), parse_zone)?;
    let range = parse_range(from.as_deref(), to.as_deref(), now, &zone)?;
    let turn = turns.try_acquire_owned().map_err(|_| {
        let message = format!("{CONCURRENT_EXPORTS} exports are in progress: try again later");
        ApiError::new(StatusCode::SERVICE_UNAVAILABLE, message)
    })?;

    let (announce, announced) = oneshot::channel();
    let (sender, receiver) = tokio::io::duplex(QUEUED_BYTES);
    tokio::task::spawn_blocking(move || {
        let _held_until_done = turn;
        let select = || {
            // The snapshot takes the head's lock, under which a panic must end the process.
            let snapshot = app.db.snapshot()?;
            app.queries.catch_panic(|| Export::new(snapshot, series.as_ref(), range))?
        };
        match select() {
            Err(error) => drop(announce.send(Err(error))),
            Ok(export) => {
                let _ = announce.send(Ok(export.series_count()));
                // The status is sent already, so a failure shows only as a missing end mark.
                let written =
                    app.queries.catch_panic(|| export.write_to(SyncIoBridge::new(sender)));
                if let Err(error) = written.unwrap_or_else(|panic| Err(panic.into())) {
                    log::warn!("an export stopped early: {error:#}");
                }
            }
        }
    });
    let count = (announced.await.unwrap_or_else(|error| Err(error.into())))
        .map_err(|error| ApiError::internal(format!("{error:#}")))?;
    let headers = [
        ("content-type", "application/octet-stream"),
        ("content-disposition", "attachment; filename=\"export.sketchd\""),
        (SERIES_HEADER, &count.to_string()),
    ];
    let body = Body::from_stream(ReaderStream::with_capacity(receiver, QUEUED_BYTES / 4));
    Ok((headers, body).into_response())
}
