//! graphite-web's API, under `/graphite` and at the root.

mod lookup;
mod render;
mod request;

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use percent_encoding::percent_decode_str;

use super::api::query::with_warnings;
use super::{ApiError, App, Routes};
use crate::query::graphite::{Body, Graphite, describe_functions};
use crate::query::{QueryContext, QueryError, Result};
use request::Request;

/// The release of graphite-web whose behaviour is matched.
const VERSION: &str = "1.1.8";

/// Many tools take only a host and port, so these answer at the root too. `/metrics` itself is the server's own.
const PATHS: [&str; 13] = [
    "/graphite/{*endpoint}",
    "/render",
    "/render/",
    "/metrics/{*endpoint}",
    "/tags",
    "/tags/",
    "/tags/{*endpoint}",
    "/functions",
    "/functions/",
    "/functions/{*name}",
    "/events/{*endpoint}",
    "/version",
    "/version/",
];

type Endpoint = fn(&Graphite<'_>, &Request) -> Result<Body>;

/// Routes that need read access.
pub fn routes() -> Routes {
    PATHS.into_iter().fold(Routes::new(), |routes, path| routes.route(path, get(serve).post(serve)))
}

async fn serve(
    State(app): State<Arc<App>>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, PlainError> {
    let whole_path = percent_decode_str(uri.path()).decode_utf8_lossy();
    let path = whole_path.strip_prefix("/graphite").unwrap_or(&whole_path).trim_matches('/');
    let (section, subject) = path.split_once('/').unwrap_or((path, ""));
    let endpoint: Endpoint = match (section, subject) {
        ("version", "") => return Ok(VERSION.into_response()),
        ("render", "") => render::render,
        ("metrics", "" | "find") => lookup::find,
        ("metrics", "expand") => lookup::expand,
        ("metrics", "index.json") => lookup::index,
        ("functions", "") => lookup::functions,
        ("functions", name) if describe_functions().contains_key(name) => lookup::function,
        ("tags", "tagSeries" | "tagMultiSeries" | "delSeries") => {
            let message = "tags cannot be changed here: they come with the lines that are sent";
            return Err(PlainError(ApiError::new(StatusCode::NOT_FOUND, message)));
        }
        ("tags", "") => lookup::tag_keys,
        ("tags", "findSeries") => lookup::tagged_series,
        ("tags", "autoComplete/tags") => lookup::complete_key,
        ("tags", "autoComplete/values") => lookup::complete_value,
        ("tags", _) => lookup::tag_values,
        ("events", "get_data") => lookup::events,
        _ => return Err(PlainError(ApiError::no_route(&whole_path))),
    };
    let request = Request::read(subject, uri.query().unwrap_or_default(), &headers, &body)?;
    let (db, settings) = (app.db.clone(), app.backends.settings());
    let work = move |context: &QueryContext<'_>| {
        let _compiled = context.budget.reserve_for_patterns(&request.list("expr"))?;
        let graphite = Graphite::new(context, &db, settings.reporting());
        let Body { bytes, media_type } = endpoint(&graphite, &request)?;
        let reply = ([(header::CONTENT_TYPE, media_type)], Bytes::from_owner(bytes));
        Ok(with_warnings(reply, &graphite.warnings()))
    };
    Ok(app.queries.run(work).await?)
}

/// Grafana shows the body of a failed Graphite request as it is, so it is not JSON.
struct PlainError(ApiError);

impl From<QueryError> for PlainError {
    fn from(error: QueryError) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for PlainError {
    fn into_response(self) -> Response {
        // Some versions of Grafana show it as HTML.
        let message = self.0.message.replace('<', "‹").replace('>', "›");
        (self.0.status, [(header::X_CONTENT_TYPE_OPTIONS, "nosniff")], message).into_response()
    }
}
