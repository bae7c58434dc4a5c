//! `GET /api/v1/events`.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use serde::Serialize;

use super::query::{Parameters, with_warnings};
use crate::http::{ApiError, App, Routes};
use crate::model::Event;
use crate::query::{EventQuery, QueryContext, QueryError, Result};

const USUAL_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 10_000;

#[derive(Serialize)]
struct Reply {
    /// The earliest, in order of time.
    events: Vec<Event>,
    truncated: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/events", get(events))
}

async fn events(State(app): State<Arc<App>>, request: Parameters) -> Result<Response, ApiError> {
    let work = move |context: &QueryContext<'_>| {
        let reply = read(context, &request)?;
        Ok(with_warnings(Json(&reply), &reply.warnings))
    };
    Ok(app.queries.run(work).await?)
}

fn read(context: &QueryContext<'_>, request: &Parameters) -> Result<Reply> {
    let range = request.range(context)?;
    let limit = request.count("limit")?.unwrap_or(USUAL_LIMIT);
    if limit > MAX_LIMIT {
        return Err(QueryError::invalid(format!("limit can be {MAX_LIMIT} at most")));
    }
    let mut events = EventQuery::default().run(context, range, limit + 1)?;
    // Their copy as JSON.
    context.budget.hold(events.iter().map(Event::heap_bytes).sum())?;
    let truncated = events.len() > limit;
    events.truncate(limit);
    let warnings = request.unknown(&["limit"]);
    Ok(Reply { events, truncated, warnings })
}
