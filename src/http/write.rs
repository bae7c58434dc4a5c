//! `POST /api/v1/write`.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::routing::post;
use encoding_rs::{Encoding, UTF_8};

use super::body::with_write_body;
use super::{ApiError, App, Routes};
use crate::ingest::WriteReport;

/// Routes that need write access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/write", post(write))
}

async fn write(
    State(app): State<Arc<App>>,
    request: Request,
) -> Result<Json<WriteReport>, ApiError> {
    with_write_body(app, request, |app, body| {
        // The body is often a file, saved with a byte-order mark.
        let report = match Encoding::for_bom(body) {
            None => app.ingest.write_lines(body),
            Some((encoding, mark)) if encoding == UTF_8 => app.ingest.write_lines(&body[mark..]),
            Some((encoding, _)) => app.ingest.write_lines(encoding.decode(body).0.as_bytes()),
        };
        Ok(Json(report?))
    })
    .await
}
