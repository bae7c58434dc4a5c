//! `POST /api/v1/batch`, where agents deliver.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequest, Query, Request, State};
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use serde::Deserialize;

use crate::format::delivery::{self, Envelope, FORMAT, NOT_WRITTEN_HEADER};
use crate::http::body::{self, WriteBody};
use crate::http::{ApiError, App, Routes};
use crate::input;

/// Routes that need write access.
pub fn routes() -> Routes {
    Routes::new().route("/api/v1/batch", post(deliver))
}

/// An error after which an agent may take its delivery elsewhere.
fn not_written(error: impl Into<ApiError>) -> Response {
    ([(NOT_WRITTEN_HEADER, "true")], error.into()).into_response()
}

async fn deliver(State(app): State<Arc<App>>, request: Request) -> Response {
    let arrived = app.db.clock().now().millis();
    let received = async {
        Ok::<_, ApiError>((envelope(request.uri())?, WriteBody::from_request(request, &app).await?))
    };
    let (envelope, body) = match received.await {
        Ok(received) => received,
        Err(error) => return not_written(error),
    };
    let work = move |app: &App, body: &[u8]| {
        let unpacked = envelope.id.map(|_| unpack(app, body)).transpose();
        let (archive, _held) = match unpacked {
            Ok(unpacked) => unpacked.unzip(),
            Err(error) => return Ok(not_written(error)),
        };
        Ok(match input::deliver(&app.db, envelope.id, &archive.unwrap_or_default()) {
            Ok(receipt) => {
                app.roster.note(&envelope, receipt.as_ref(), arrived);
                Json(receipt.unwrap_or_default()).into_response()
            }
            Err(error) if error.may_have_written() => ApiError::from(error).into_response(),
            Err(error) => not_written(error),
        })
    };
    body.process(work).await.into_response()
}

fn envelope(uri: &Uri) -> Result<Envelope, ApiError> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    match Query::<Version>::try_from_uri(uri)?.format {
        FORMAT => Ok(Query::try_from_uri(uri)?.0),
        // Not a 400, so that the agent keeps the delivery until the server has been upgraded.
        format => Err(ApiError::new(
            StatusCode::NOT_IMPLEMENTED,
            format!("the batch has format {format}, and this server reads format {FORMAT}"),
        )),
    }
}

/// The archive in `body`, and its part of the memory for writes.
fn unpack(app: &App, body: &[u8]) -> Result<(Vec<u8>, impl Sized + use<>), ApiError> {
    let size = delivery::archive_size(body);
    body::check_size(size as u64, app.settings.max_body.0)?;
    let held = body::reserve(app, size)?;
    let archive = delivery::decompress(body).ok_or_else(|| {
        ApiError::bad_request("nothing was written: the body is not an LZ4 block")
    })?;
    Ok((archive, held))
}
