//! Errors in Druid's shape. This is the one place where a failure gets its status code.

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use dolmen_model::Invalid;
use dolmen_roles::Error;
use serde_json::json;

const CANCELLED: &str = "Query cancelled";

#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    /// One of Druid's names for a kind of error, by which clients decide whether to retry.
    kind: &'static str,
    pub message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, kind: "Unknown exception", message: message.into() }
    }

    /// Druid has a kind of error for a cancelled query, and gives it the status 500.
    pub fn of_query(error: Error) -> Self {
        match error {
            Error::Cancelled(message) => {
                Self { status: StatusCode::INTERNAL_SERVER_ERROR, kind: CANCELLED, message }
            }
            other => other.into(),
        }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Invalid(_) => Self::bad_request(message),
            Error::TooLarge(_) => {
                Self { status: StatusCode::BAD_REQUEST, kind: "Resource limit exceeded", message }
            }
            Error::Busy(_) => {
                Self { status: StatusCode::TOO_MANY_REQUESTS, kind: "Query capacity exceeded", message }
            }
            Error::Timeout(_) => Self { status: StatusCode::GATEWAY_TIMEOUT, kind: "Query timeout", message },
            Error::Cancelled(_) => Self::new(StatusCode::CONFLICT, message),
            Error::Unavailable(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, message),
            Error::Fault(_) => {
                tracing::error!(error = message, "request failed");
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, message)
            }
        }
    }
}

impl From<Invalid> for ApiError {
    fn from(Invalid(message): Invalid) -> Self {
        Self::bad_request(message)
    }
}

impl From<PathRejection> for ApiError {
    fn from(rejection: PathRejection) -> Self {
        Self::new(rejection.status(), rejection.body_text())
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self::new(rejection.status(), rejection.body_text())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (persona, category) = match self.status {
            _ if self.kind == CANCELLED => ("USER", "CANCELED"),
            StatusCode::NOT_FOUND => ("USER", "NOT_FOUND"),
            StatusCode::CONFLICT => ("USER", "CANCELED"),
            StatusCode::TOO_MANY_REQUESTS => ("OPERATOR", "CAPACITY_EXCEEDED"),
            StatusCode::GATEWAY_TIMEOUT => ("OPERATOR", "TIMEOUT"),
            StatusCode::NOT_IMPLEMENTED => ("USER", "UNSUPPORTED"),
            status if status.is_client_error() => ("USER", "INVALID_INPUT"),
            _ => ("OPERATOR", "RUNTIME_FAILURE"),
        };
        let body = json!({
            "error": self.kind,
            "errorMessage": self.message,
            "errorClass": null,
            "host": null,
            "persona": persona,
            "category": category,
        });
        let mut response = (self.status, Json(body)).into_response();
        if matches!(self.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from(1));
        }
        response
    }
}
