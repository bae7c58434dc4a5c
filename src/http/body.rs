//! Reads request bodies within limits on size, time and the memory of all of them together.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequest, Request};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use bytesize::ByteSize;
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::{ApiError, App, MAX_REQUEST_BYTES, blocking};
use crate::base::memory;

/// A body gets this long, and a second more for each [`SLOWEST_BYTES_PER_SECOND`] that has arrived.
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
const SLOWEST_BYTES_PER_SECOND: usize = 64 << 10;
/// The bodies of all writes in progress may take this many times the limit for one.
const BODIES_IN_BUDGET: u64 = 4;
const LEAST_BUDGET: ByteSize = ByteSize::mib(64);

/// One permit for each byte that writes may hold.
pub fn budget(max_body: ByteSize) -> Semaphore {
    let wanted = ByteSize(max_body.0.saturating_mul(BODIES_IN_BUDGET)).max(LEAST_BUDGET);
    // An agent's delivery is held both compressed and not.
    let bytes = memory::scaled(wanted).0.max(max_body.0.saturating_mul(2));
    Semaphore::new((bytes as usize).min(Semaphore::MAX_PERMITS))
}

/// Middleware that reads a small body before its route runs.
pub async fn read_in_time(request: Request, next: Next) -> Result<Response, ApiError> {
    let (parts, body) = request.into_parts();
    let bytes = read(body, MAX_REQUEST_BYTES, |_| Ok(())).await?;
    Ok(next.run(Request::from_parts(parts, bytes.into())).await)
}

/// The body of a write, with its part of the memory for writes.
pub struct WriteBody {
    app: Arc<App>,
    bytes: Vec<u8>,
    _held: OwnedSemaphorePermit,
}

impl FromRequest<Arc<App>> for WriteBody {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, ApiError> {
        let encoding = request.headers().get(header::CONTENT_ENCODING);
        if encoding.is_some_and(|encoding| encoding != "identity") {
            let message = "send the body uncompressed";
            return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
        }
        let mut held = reserve(app, 0)?;
        let grow = |bytes| reserve(app, bytes).map(|more| held.merge(more));
        let bytes = read(request.into_body(), app.settings.max_body.0 as usize, grow).await?;
        Ok(Self { app: app.clone(), bytes, _held: held })
    }
}

impl WriteBody {
    /// Waits for a turn, and runs `work` where it may block.
    pub async fn process<T: Send + 'static>(
        self,
        work: impl FnOnce(&App, &[u8]) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let turn = self.app.writes.clone().acquire_owned().await.map_err(|_| busy())?;
        blocking(move || {
            let (body, _held_until_done) = (self, turn);
            work(&body.app, &body.bytes)
        })
        .await
    }
}

/// Takes `bytes` of the memory for writes, until the permit is dropped.
pub fn reserve(app: &App, bytes: usize) -> Result<OwnedSemaphorePermit, ApiError> {
    app.body_budget.clone().try_acquire_many_owned(bytes as u32).map_err(|_| busy())
}

fn busy() -> ApiError {
    let message = "nothing was written: too many writes are in progress";
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, message)
}

/// An error if a body of `size` bytes is too large.
pub fn check_size(size: u64, limit: u64) -> Result<(), ApiError> {
    if size <= limit {
        return Ok(());
    }
    let message = format!("the body is over the limit of {}", ByteSize(limit));
    Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message))
}

async fn read(
    mut body: Body,
    limit: usize,
    mut reserve: impl FnMut(usize) -> Result<(), ApiError>,
) -> Result<Vec<u8>, ApiError> {
    let started = Instant::now();
    let mut bytes = Vec::new();
    loop {
        let promised = body.size_hint().lower();
        check_size(promised.saturating_add(bytes.len() as u64), limit as u64)?;
        let earned = Duration::from_secs((bytes.len() / SLOWEST_BYTES_PER_SECOND) as u64);
        let deadline = (started + earned).min(Instant::now()) + BODY_TIMEOUT;
        let too_slow =
            |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body arrived too slowly");
        let Some(frame) = timeout_at(deadline, body.frame()).await.map_err(too_slow)? else {
            return Ok(bytes);
        };
        let frame = frame
            .map_err(|error| ApiError::bad_request(format!("cannot read the body: {error}")))?;
        if let Some(data) = frame.data_ref() {
            reserve(data.len())?;
            bytes.extend_from_slice(data);
        }
    }
}
