//! The native query routes.

mod parameters;
mod warnings;

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::from_fn;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::json;

use crate::base::TimeRange;
use crate::http::{ApiError, App, Routes};
use crate::query::{
    Answer, Format, Length, Listing, Options, QueryContext, QueryError, QueryFault, Rendered,
    Result, parse_length, pipeline, step_for,
};
pub use parameters::Parameters;
pub use warnings::{WARNING_HEADER, warn_of_parameters, with_warnings};

/// Infinity cannot send a panel's interval, so `rows` gets a step that gives at most this many points.
const POINTS_IN_A_PANEL: usize = 1500;
const SERIES_LISTED: usize = 1000;
const CSV: &str = "text/csv; charset=utf-8";

/// Routes that need read access.
pub fn routes() -> Routes {
    let operators = async || Json(json!({ "operators": Vec::from_iter(pipeline::operators()) }));
    Routes::new()
        .route("/api/v1/operators", get(operators).route_layer(from_fn(warn_of_parameters)))
        .route("/api/v1/query", get(query).post(query))
        .route("/api/v1/percentiles", get(percentiles))
        .route("/api/v1/series", get(series))
}

async fn query(State(app): State<Arc<App>>, request: Parameters) -> Result<Response> {
    let work = move |context: &QueryContext<'_>| {
        let text = request.required("q", Some(r#"q=quantile(fetch("api.*"), 0.99)"#))?;
        reply(context, &request, &["q"], |options| pipeline::evaluate(context, text, options))
    };
    app.queries.run(work).await
}

async fn percentiles(State(app): State<Arc<App>>, request: Parameters) -> Result<Response> {
    let work = move |context: &QueryContext<'_>| {
        let selector = request.required("series", Some("series=api.*"))?;
        let percents = request.all("p").collect::<Vec<_>>().join(",");
        let percents = if percents.is_empty() { "50,90,99" } else { &percents };
        reply(context, &request, &["series", "p"], |options| {
            pipeline::percentiles(context, selector, percents, options)
        })
    };
    app.queries.run(work).await
}

async fn series(State(app): State<Arc<App>>, request: Parameters) -> Result<Response> {
    let work = move |context: &QueryContext<'_>| {
        let pattern = request.get("match");
        let _compiled = context.budget.reserve_for_patterns(pattern.as_slice())?;
        let listing = Listing {
            selector: pattern.unwrap_or("**"),
            contains: request.get("contains").unwrap_or_default(),
            kind: request.parsed("type", |text| text.parse().map_err(QueryError::invalid))?,
            range: request.range(context)?,
            limit: request.count("limit")?.unwrap_or(SERIES_LISTED),
        };
        let listed = context.list(&listing)?;
        let mut warnings = request.unknown(&["match", "contains", "type", "limit"]);
        if let Some(pattern) = pattern.filter(|_| listed.total == 0) {
            warnings.extend(context.why_nothing_matches(pattern, listing.kind));
        }
        Ok(with_warnings(listed.render(&warnings, context)?, &warnings))
    };
    app.queries.run(work).await
}

/// Reads the parameters that shape an answer, and writes the one that `evaluate` gives.
/// The route has read its `own` parameters.
fn reply(
    context: &QueryContext<'_>,
    request: &Parameters,
    own: &[&str],
    evaluate: impl FnOnce(&Options) -> Result<Answer>,
) -> Result<Response> {
    let format = request.get("format").map_or(Ok(Format::Json), str::parse)?;
    let explains = request.parsed("explain", switch)?.unwrap_or(false);
    let range = request.range(context)?;
    let step = request.parsed("step", parse_length)?.or_else(|| {
        let drawn = TimeRange { to: range.to.min(context.now), ..range };
        (format == Format::Rows && range.from > 0)
            .then(|| Length::Seconds(step_for(drawn, POINTS_IN_A_PANEL)))
    });
    let mut answer =
        evaluate(&Options { range, step, zone: request.zone()?, filters: Vec::new() })?;
    answer.warnings.extend(request.unknown(&[own, &["step", "format", "explain"]].concat()));
    answer.explanation.take_if(|_| !explains);

    let mut response = answer.render(format, &context.budget)?.into_response();
    if format == Format::Csv {
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(CSV));
    }
    // CSV and rows have no other place for them.
    Ok(with_warnings(response, &answer.warnings))
}

fn switch(text: &str) -> Result<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(QueryError::invalid("use true or false")),
    }
}

/// The reply's content type is JSON.
impl IntoResponse for Rendered {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, "application/json")], Bytes::from_owner(self)).into_response()
    }
}

impl From<QueryError> for ApiError {
    fn from(error: QueryError) -> Self {
        let status = match error.fault {
            QueryFault::Invalid => StatusCode::BAD_REQUEST,
            QueryFault::TooLarge => StatusCode::UNPROCESSABLE_ENTITY,
            QueryFault::Busy => StatusCode::SERVICE_UNAVAILABLE,
            QueryFault::Stopped => StatusCode::GATEWAY_TIMEOUT,
            QueryFault::Store | QueryFault::Panic => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error.to_string())
    }
}

/// As [`ApiError`], with the column as a number too, for an editor to point at.
impl IntoResponse for QueryError {
    fn into_response(self) -> Response {
        match (self.column, ApiError::from(self)) {
            (Some(column), ApiError { status, message }) => {
                (status, Json(json!({ "message": message, "column": column }))).into_response()
            }
            (None, error) => error.into_response(),
        }
    }
}
