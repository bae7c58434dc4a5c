//! The routes that list names and tags.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use serde::Serialize;

use super::query::{Parameters, with_warnings};
use crate::http::{App, Routes};
use crate::model::Selector;
use crate::query::{Inventory, QueryContext, QueryError, Result};

const USUAL_LIMIT: usize = 1000;

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/names", get(names)).route("/api/v1/tags", get(tags))
}

async fn names(State(app): State<Arc<App>>, request: Parameters) -> Result<Response> {
    let work = move |context: &QueryContext<'_>| {
        reply(context, &request, &[], |inventory| inventory.names(context))
    };
    app.queries.run(work).await
}

async fn tags(State(app): State<Arc<App>>, request: Parameters) -> Result<Response> {
    let work = move |context: &QueryContext<'_>| {
        reply(context, &request, &["key"], |inventory| inventory.tags(context, request.get("key")))
    };
    app.queries.run(work).await
}

/// Reads the parameters that both routes have, and writes what `list` gives. The route reads its `own` parameters.
fn reply<T: Serialize>(
    context: &QueryContext<'_>,
    request: &Parameters,
    own: &[&str],
    list: impl FnOnce(&Inventory<'_>) -> Result<T>,
) -> Result<Response> {
    #[derive(Serialize)]
    struct Reply<'a, T> {
        #[serde(flatten)]
        listed: T,
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        warnings: &'a [String],
    }
    let pattern = request.get("match").unwrap_or("**");
    let _compiled = context.budget.reserve_for_patterns(&[pattern])?;
    let kind = request.parsed("type", |text| text.parse().map_err(QueryError::invalid))?;
    let listed = list(&Inventory {
        selector: Selector { kind, ..pattern.parse()? },
        contains: request.get("contains").unwrap_or_default(),
        limit: request.count("limit")?.unwrap_or(USUAL_LIMIT),
    })?;
    let mut warnings = request.unknown(&[own, &["match", "contains", "type", "limit"]].concat());
    if request.get("from").or(request.get("to")).is_some() {
        warnings.push("the range was ignored: this route lists all that is kept".to_owned());
    }
    Ok(with_warnings(context.json(&Reply { listed, warnings: &warnings })?, &warnings))
}
