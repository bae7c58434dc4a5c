//! Deleting series and backing up. Both are off until the config enables them.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, RawQuery, State};
use axum::http::StatusCode;
use axum::middleware::from_fn;
use axum::routing::{delete, post};
use serde::Deserialize;
use serde_json::{Value, json};

use super::query::warn_of_parameters;
use crate::db::WriteError;
use crate::http::{ApiError, App, Routes, blocking};
use crate::model::{MetricType, Selector};
use crate::store::Store;

const NOTHING_TO_BACK_UP: &str =
    "only a server that writes to a local store can back it up: use `sketchd export`";

/// Routes that need write access.
pub fn routes() -> Routes {
    Routes::new()
        .route("/api/v1/series", delete(delete_series))
        .route("/api/v1/backup", post(back_up).route_layer(from_fn(warn_of_parameters)))
}

/// A misspelt parameter must not widen a deletion.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Deletion {
    series: Selector,
    #[serde(rename = "type")]
    kind: Option<MetricType>,
}

async fn delete_series(
    State(app): State<Arc<App>>,
    RawQuery(request): RawQuery,
    query: Result<Query<Deletion>, QueryRejection>,
) -> Result<Json<Value>, ApiError> {
    if !app.settings.allow_delete {
        return Err(ApiError::forbidden("deleting is off: start the server with --allow-delete"));
    }
    let Deletion { series, kind } = query?.0;
    blocking(move || {
        if app.db.store().is_some_and(Store::is_read_only) {
            return Err(WriteError::ReadOnly.into());
        }
        let selector = Selector { kind, ..series };
        let deleted = app.db.delete_series(&selector).map_err(ApiError::internal)?;
        let request = request.unwrap_or_default();
        let asked: Vec<_> = form_urlencoded::parse(request.as_bytes()).collect();
        log::warn!("deleted {deleted} series, as a request asked: {asked:?}");
        Ok(Json(json!({ "deleted": deleted })))
    })
    .await
}

async fn back_up(State(app): State<Arc<App>>) -> Result<Json<Value>, ApiError> {
    let Some(parent) = app.settings.backup_dir.clone() else {
        return Err(ApiError::forbidden("backups are off: start the server with --backup-dir DIR"));
    };
    blocking(move || {
        let store = app
            .db
            .store()
            .filter(|store| !store.is_shared() && !store.is_read_only())
            .ok_or_else(|| ApiError::new(StatusCode::CONFLICT, NOTHING_TO_BACK_UP))?;
        app.db.sync()?;
        let now = jiff::Timestamp::from_microsecond(app.db.clock().now().0)
            .map_err(ApiError::internal)?;
        let path = std::path::absolute(parent)
            .map_err(ApiError::internal)?
            .join(now.strftime("%Y%m%dT%H%M%S%.3fZ").to_string());
        store.back_up(&path).map_err(ApiError::internal)?;
        log::info!("backed up to {}", path.display());
        Ok(Json(json!({ "path": path.to_string_lossy() })))
    })
    .await
}
