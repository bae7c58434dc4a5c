//! `GET /api/v1/events`.

use std::cell::OnceCell;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::{Deserialize, Serialize};

use crate::http::{ApiError, App, Routes};
use crate::model::Event;
use crate::query::{QueryError, Scope};

const USUAL_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 10_000;

#[derive(Deserialize)]
struct Request {
    from: Option<String>,
    to: Option<String>,
    limit: Option<usize>,
}

#[derive(Serialize)]
struct Reply {
    /// The earliest, in order of time.
    events: Vec<Event>,
    truncated: bool,
}

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/events", get(events))
}

async fn events(
    State(app): State<Arc<App>>,
    request: Result<Query<Request>, QueryRejection>,
) -> Result<Response, ApiError> {
    let Query(request) = request?;
    let work = move |scope: &Scope<'_>| Ok(Json(read(scope, &request)?).into_response());
    Ok(app.queries.run(work).await?)
}

fn read(scope: &Scope<'_>, request: &Request) -> Result<Reply, QueryError> {
    let range = scope.range(request.from.as_deref(), request.to.as_deref())?;
    let limit = request.limit.unwrap_or(USUAL_LIMIT);
    if limit > MAX_LIMIT {
        return Err(QueryError::invalid(format!("limit can be {MAX_LIMIT} at most")));
    }
    let refusal = OnceCell::new();
    let is_affordable = |event: &Event| {
        // Once as itself, and once as JSON.
        let held = scope.budget.check().and_then(|()| scope.budget.hold(2 * event.heap_bytes()));
        held.map_err(|error| refusal.set(error)).is_ok()
    };
    let mut events = scope.reader.events(range, limit + 1, &is_affordable)?;
    let truncated = events.len() > limit;
    events.truncate(limit);
    refusal.into_inner().map_or(Ok(Reply { events, truncated }), Err)
}
