//! Prometheus's query API, under `/prometheus/api/v1`.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::Serialize;
use serde_json::{Value, json};

use super::api::query::{Parameters, with_warnings};
use super::{ApiError, App, Routes};
use crate::base::Millis;
use crate::query::promql::{Listing, Promql, Steps, parse_duration, parse_time};
use crate::query::{QueryContext, QueryError, Result};

/// The release of Prometheus whose language is matched. Grafana chooses its requests by it.
const VERSION: &str = "3.8.0";
const LISTING_PARAMETERS: &[&str] = &["match", "start", "end", "limit"];

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new().route("/prometheus/api/v1/{*endpoint}", get(serve).post(serve))
}

/// One request, on its query thread.
struct Request<'a> {
    promql: Promql<'a>,
    parameters: Parameters,
    /// What follows `/api/v1/`.
    path: String,
    /// Set once the query is parsed, since Prometheus gives later errors another status.
    is_evaluating: Arc<AtomicBool>,
}

async fn serve(
    State(app): State<Arc<App>>,
    Path(path): Path<String>,
    parameters: Result<Parameters, ApiError>,
) -> Result<Response, Failure> {
    let (path, parameters) = (path.trim_matches('/').to_owned(), parameters?);
    let constant =
        |data: Value| Ok(Json(json!({ "status": "success", "data": data })).into_response());
    let endpoint: fn(&Request<'_>) -> Result<Response> = match path.as_str() {
        "query" => query,
        "query_range" => query_range,
        "series" => series,
        "labels" => labels,
        "metadata" => metadata,
        _ if label_in(&path).is_some() => label_values,
        "status/buildinfo" => {
            let revision = concat!("sketchd ", env!("CARGO_PKG_VERSION"));
            return constant(json!({ "version": VERSION, "revision": revision }));
        }
        // sketchd has none of these, and Grafana shows an error unless it is told so.
        "rules" => return constant(json!({ "groups": [] })),
        "alerts" => return constant(json!({ "alerts": [] })),
        "query_exemplars" => return constant(json!([])),
        _ => return Err(ApiError::no_route(&format!("/prometheus/api/v1/{path}")).into()),
    };
    let timeout = parameters.parsed("timeout", parse_duration).map_err(ApiError::from)?;
    let timeout = timeout.map_or(Duration::MAX, |it| Duration::from_millis(it.0 as u64));

    let (mapping, is_evaluating) = (app.mapping.get(), Arc::<AtomicBool>::default());
    let has_parsed = is_evaluating.clone();
    let work = move |context: &QueryContext<'_>| {
        endpoint(&Request {
            promql: Promql::new(context, &mapping),
            parameters,
            path,
            is_evaluating,
        })
    };
    let mut error = match tokio::time::timeout(timeout, app.queries.run(work)).await {
        Ok(Ok(response)) => return Ok(response),
        Ok(Err(error)) => ApiError::from(error),
        Err(_) => {
            ApiError::new(StatusCode::GATEWAY_TIMEOUT, "the query took longer than its timeout")
        }
    };
    if error.status == StatusCode::BAD_REQUEST && has_parsed.load(Relaxed) {
        error.status = StatusCode::UNPROCESSABLE_ENTITY;
    }
    Err(error.into())
}

/// An error in Prometheus's shape.
struct Failure(ApiError);

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let (status, kind) = match self.0.status {
            StatusCode::GATEWAY_TIMEOUT => (StatusCode::SERVICE_UNAVAILABLE, "timeout"),
            status @ StatusCode::SERVICE_UNAVAILABLE => (status, "unavailable"),
            status @ StatusCode::UNPROCESSABLE_ENTITY => (status, "execution"),
            status @ StatusCode::NOT_FOUND => (status, "not_found"),
            status if status.is_client_error() => (status, "bad_data"),
            status => (status, "internal"),
        };
        let body = json!({ "status": "error", "errorType": kind, "error": self.0.message });
        (status, Json(body)).into_response()
    }
}

impl Request<'_> {
    fn time(&self, name: &str) -> Result<Option<Millis>> {
        self.parameters.parsed(name, |text| parse_time(text, self.promql.now))
    }

    /// As in Prometheus, 0 is no limit.
    fn limit(&self) -> Result<Option<usize>> {
        Ok(self.parameters.count("limit")?.filter(|&limit| limit > 0))
    }

    fn listing(&self) -> Result<Listing> {
        let parse = |text| self.promql.parse(text);
        Ok(Listing {
            selectors: self.parameters.all("match").map(parse).collect::<Result<_>>()?,
            start: self.time("start")?,
            end: self.time("end")?,
            limit: self.limit()?,
        })
    }

    /// Answers `query` at `steps`. The route has read its `own` parameters.
    fn evaluate(&self, steps: Steps, own: &[&str]) -> Result<Response> {
        let text = self.parameters.required("query", Some("query=rate(api_login_count[5m])"))?;
        let (query, limit) = (self.promql.parse(text)?, self.limit()?);
        query.check_type(steps)?;
        self.is_evaluating.store(true, Relaxed);
        // `vmalert` sends `step` and `nocache`, which need nothing done.
        let known = [own, &["query", "limit", "timeout", "step", "nocache"]].concat();
        self.reply(self.promql.evaluate(&query, steps, limit)?, &known)
    }

    fn reply(&self, data: impl Serialize, known: &[&str]) -> Result<Response> {
        #[derive(Serialize)]
        struct Envelope<'a, T> {
            status: &'a str,
            data: T,
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            warnings: &'a [String],
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            infos: &'a [String],
        }
        let warnings = &[self.promql.warnings(), self.parameters.unknown(known)].concat();
        let envelope = Envelope { status: "success", data, warnings, infos: &self.promql.infos() };
        Ok(with_warnings(self.promql.context.json(&envelope)?, warnings))
    }
}

fn query(request: &Request<'_>) -> Result<Response> {
    let time = request.time("time")?.unwrap_or(request.promql.now);
    request.evaluate(Steps::instant(time), &["time"])
}

fn query_range(request: &Request<'_>) -> Result<Response> {
    let missing = |name| QueryError::invalid(format!("the parameter {name} is missing"));
    let start = request.time("start")?.ok_or_else(|| missing("start"))?;
    let end = request.time("end")?.ok_or_else(|| missing("end"))?;
    let step = request.parameters.parsed("step", parse_duration)?.ok_or_else(|| missing("step"))?;
    request.evaluate(Steps::range(start, end, step)?, &["start", "end"])
}

fn series(request: &Request<'_>) -> Result<Response> {
    request.parameters.required("match", Some("match[]=api_login_count"))?;
    request.reply(request.promql.series(&request.listing()?)?, LISTING_PARAMETERS)
}

fn labels(request: &Request<'_>) -> Result<Response> {
    request.reply(request.promql.label_names(&request.listing()?)?, LISTING_PARAMETERS)
}

/// The name in `label/NAME/values`. The mapping gives only plain names, so Grafana never has to escape one.
fn label_in(path: &str) -> Option<&str> {
    path.strip_prefix("label/")?.strip_suffix("/values")
}

fn label_values(request: &Request<'_>) -> Result<Response> {
    let label = label_in(&request.path).unwrap_or_default();
    request.reply(request.promql.label_values(label, &request.listing()?)?, LISTING_PARAMETERS)
}

fn metadata(request: &Request<'_>) -> Result<Response> {
    // Here Prometheus's word for no limit is -1.
    let limit =
        if request.parameters.get("limit") == Some("-1") { None } else { request.limit()? };
    let metadata = request.promql.metadata(request.parameters.get("metric"), limit)?;
    request.reply(metadata, &["metric", "limit", "limit_per_metric"])
}
