//! `POST /api/v1/write`.

use std::borrow::Cow;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::routing::post;
use encoding_rs::{Encoding, UTF_8};

use crate::http::body::with_write_body;
use crate::http::{ApiError, App, Routes};
use crate::input;
use crate::input::WriteReport;

/// Routes that need write access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/write", post(write))
}

async fn write(
    State(app): State<Arc<App>>,
    request: Request,
) -> Result<Json<WriteReport>, ApiError> {
    with_write_body(app, request, |app, body| {
        Ok(Json(input::write_lines(&app.db, &as_utf8_lines(body))?))
    })
    .await
}

/// The body is often a file, so it may be saved as UTF-16, or end its lines with a return alone.
fn as_utf8_lines(body: &[u8]) -> Cow<'_, [u8]> {
    let mut text = match Encoding::for_bom(body) {
        Some((encoding, _)) if encoding != UTF_8 => {
            Cow::Owned(encoding.decode(body).0.into_owned().into_bytes())
        }
        _ => Cow::Borrowed(body),
    };
    let mut from = 0;
    while let Some(distance) = memchr::memchr(b'\r', &text[from..]) {
        from += distance + 1;
        if text.get(from) != Some(&b'\n') {
            text.to_mut()[from - 1] = b'\n';
        }
    }
    text
}
