//! Grafana's JSON datasources under `/grafana`: the simPod plugin, and the older SimpleJson.

mod annotations;
mod choices;
mod lists;
mod panels;
mod request;
mod variables;

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::json;

use super::{ApiError, App, Routes};
use crate::query::{QueryContext, Rendered, Result};
pub use annotations::MAX_EVENTS;
use request::Request;

type Endpoint = fn(&QueryContext<'_>, &Request) -> Result<Rendered>;

/// Routes that need read access.
pub fn routes() -> Routes {
    let connection_test = get(async || Json(json!({ "status": "ok" })));
    Routes::new()
        .route("/grafana", connection_test.clone())
        .route("/grafana/", connection_test.clone())
        .route("/grafana//", connection_test)
        .route("/grafana/{*endpoint}", axum::routing::post(serve))
}

/// `error` in the one shape whose message Grafana shows when it tests a datasource.
pub fn refusal(ApiError { status, message }: ApiError) -> Response {
    let details = json!({ "code": status.as_u16(), "message": message });
    (status, Json(json!({ "message": message, "error": details }))).into_response()
}

async fn serve(
    State(app): State<Arc<App>>,
    Path(path): Path<String>,
    body: Bytes,
) -> Result<Rendered, ApiError> {
    let endpoint: Endpoint = match path.trim_matches('/') {
        "query" => panels::query,
        "annotations" => annotations::annotations,
        "metrics" => choices::metrics,
        "metric-payload-options" => choices::payload_options,
        "search" | "variable" => choices::variable,
        "tag-keys" => choices::tag_keys,
        "tag-values" => choices::tag_values,
        _ => return Err(ApiError::no_route(&format!("/grafana/{path}"))),
    };
    Ok(app.queries.run(move |context| endpoint(context, &Request::parse(&body)?)).await?)
}
