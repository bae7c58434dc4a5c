//! The one shape of an error reply: a status and `{"message":"…"}`.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::db::WriteError;

#[derive(Debug)]
pub struct ApiError {
    /// 4xx or 5xx.
    pub status: StatusCode,
    pub message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, message)
    }

    pub fn no_route(path: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("no such route: {path}"))
    }

    pub fn stopping() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping")
    }

    pub fn internal(error: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(json!({ "message": self.message }))).into_response()
    }
}

impl From<WriteError> for ApiError {
    fn from(error: WriteError) -> Self {
        let status = match error {
            WriteError::Unavailable(_) | WriteError::Dropped => StatusCode::SERVICE_UNAVAILABLE,
            WriteError::BadInput(_) => StatusCode::BAD_REQUEST,
            WriteError::Fenced => StatusCode::INTERNAL_SERVER_ERROR,
            WriteError::ReadOnly => StatusCode::FORBIDDEN,
            WriteError::NoStore => StatusCode::CONFLICT,
            WriteError::AllRejected(..) => StatusCode::UNPROCESSABLE_ENTITY,
            WriteError::Pending | WriteError::InProgress => StatusCode::GATEWAY_TIMEOUT,
            WriteError::StoreFull(_) => StatusCode::INSUFFICIENT_STORAGE,
        };
        Self::new(status, error.to_string())
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}
