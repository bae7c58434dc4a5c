//! The route that says what changed between two ranges.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use axum::routing::get;

use super::query::{Parameters, with_warnings};
use crate::base::HOUR;
use crate::http::{App, Routes};
use crate::query::{QueryContext, QueryError, Result, diff, parse_duration};

const USUAL_LIMIT: usize = 20;
/// Each further change of a name takes another pass over its series.
const HIGHEST_LIMIT: usize = 200;

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/diff", get(changes))
}

async fn changes(State(app): State<Arc<App>>, parameters: Parameters) -> Result<Response> {
    let work = move |context: &QueryContext<'_>| {
        let mut range = parameters.range(context)?;
        if parameters.get("from").is_none() {
            range.from = (range.to.min(context.now) - HOUR).max(0);
        }
        let limit = parameters.count("limit")?.unwrap_or(USUAL_LIMIT);
        if !(1..=HIGHEST_LIMIT).contains(&limit) {
            return Err(QueryError::invalid(format!("limit must be from 1 to {HIGHEST_LIMIT}")));
        }
        let selector = parameters.get("series").unwrap_or("**");
        let baseline = parameters.parsed("baseline", parse_duration)?;
        let mut report =
            diff::compare(context, &diff::Request { selector, range, baseline, limit })?;
        report.warnings.extend(parameters.unknown(&["series", "baseline", "limit"]));
        Ok(with_warnings(context.json(&report)?, &report.warnings))
    };
    app.queries.run(work).await
}
