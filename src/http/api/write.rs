//! `POST /api/v1/write`.

use std::borrow::Cow;

use axum::Json;
use axum::routing::post;
use encoding_rs::{Encoding, UTF_8};

use crate::http::body::WriteBody;
use crate::http::{ApiError, Routes};
use crate::input::{self, WriteReport};

/// Routes that need write access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/write", post(write))
}

async fn write(body: WriteBody) -> Result<Json<WriteReport>, ApiError> {
    body.process(|app, body| Ok(Json(input::write_lines(&app.db, &as_utf8_lines(body))?))).await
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
