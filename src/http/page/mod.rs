//! The built-in page: files embedded in the binary, and the one route that only it needs.

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use xxhash_rust::xxh3::xxh3_64;

use super::Routes;
use super::api::events;

/// Only the page's own files run or load, and the browser refuses to parse a string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! assets {
    ($($name:literal)*) => {
        [$((concat!("/assets/", $name), include_str!(concat!("assets/", $name)))),*]
    };
}

/// Routes that need read access.
pub fn routes() -> Routes {
    let assets = assets! {
        "api.js" "axis.js" "base.css" "bins.js" "change.js"
        "changes.js" "charts.css" "completion.js" "controls.js" "distribution.js"
        "dom.js" "editor.js" "event-list.js" "explore.js" "format.js"
        "gestures.js" "heatmap.js" "icon.svg" "layout.css" "line-chart.js"
        "lines.js" "load.js" "main.js" "monitor.js" "overlay.js"
        "overview.js" "pipeline.js" "plot.js" "range-picker.js" "series-list.js"
        "sparkline.js" "state.js" "status.js" "suggestions.js" "summary.js"
        "table.js" "theme.js" "time.js" "welcome.js"
    };
    let files = assets.into_iter().chain([("/", include_str!("index.html"))]);
    files.fold(events::routes(), |routes, (path, text)| {
        routes.route(path, get(async move |request: HeaderMap| file(path, text, &request)))
    })
}

/// Serves one file. Browsers ask again on each load, so an upgrade never leaves them with a mix of versions.
fn file(path: &str, text: &'static str, request: &HeaderMap) -> Response {
    let media_type = match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let tag = format!("\"{:016x}\"", xxh3_64(text.as_bytes()));
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-cache"),
        (header::ETAG, &tag),
    ];
    let known = request.get(header::IF_NONE_MATCH).and_then(|tags| tags.to_str().ok());
    if known.is_some_and(|tags| tags.contains(&tag)) {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, text).into_response()
    }
}
