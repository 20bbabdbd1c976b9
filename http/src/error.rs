//! Errors in Druid's shape. This is the one place where a failure gets its status code.

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use dolmen_model::Invalid;
use dolmen_roles::{Ending, Error};
use serde_json::json;

const CANCELLED: &str = "Query cancelled";
const UNSUPPORTED: &str = "Unsupported operation";
const TOO_LARGE: &str = "Resource limit exceeded";

/// What a failed push has done.
#[derive(Debug, Clone, Copy)]
pub enum Outcome {
    Absent,
    Unknown,
}

#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    /// One of Druid's names for a kind of error, by which clients decide whether to retry.
    kind: &'static str,
    pub message: String,
    outcome: Option<Outcome>,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        let is_refused = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        let kind = if is_refused { "Unauthorized request" } else { "Unknown exception" };
        Self { status, kind, message: message.into(), outcome: None }
    }

    /// Druid has a kind of error for a cancelled query, and gives it the status 500.
    pub fn of_query(error: Error) -> Self {
        match error {
            Error::Cancelled(message) => {
                Self { kind: CANCELLED, ..Self::new(StatusCode::INTERNAL_SERVER_ERROR, message) }
            }
            other => other.into(),
        }
    }

    /// A sender can split a batch that is too large, so that has a status of its own.
    pub fn of_push(self, outcome: Outcome) -> Self {
        let status = if self.kind == TOO_LARGE { StatusCode::PAYLOAD_TOO_LARGE } else { self.status };
        Self { status, outcome: Some(outcome), ..self }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    /// Clients know not to try this kind again.
    pub fn unsupported(message: impl Into<String>) -> Self {
        Self { kind: UNSUPPORTED, ..Self::bad_request(message) }
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }

    /// What it counts as in the metrics.
    pub fn ending(&self) -> Ending {
        match self.status {
            _ if self.kind == CANCELLED => Ending::Cancelled,
            _ if self.kind == TOO_LARGE => Ending::TooLarge,
            StatusCode::PAYLOAD_TOO_LARGE => Ending::TooLarge,
            StatusCode::TOO_MANY_REQUESTS => Ending::Busy,
            StatusCode::SERVICE_UNAVAILABLE => Ending::Unavailable,
            StatusCode::GATEWAY_TIMEOUT => Ending::Timeout,
            status if status.is_client_error() => Ending::Invalid,
            _ => Ending::Error,
        }
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Invalid(_) => Self::bad_request(message),
            Error::TooLarge(_) => Self { kind: TOO_LARGE, ..Self::new(StatusCode::BAD_REQUEST, message) },
            Error::Busy(_) => {
                Self { kind: "Query capacity exceeded", ..Self::new(StatusCode::TOO_MANY_REQUESTS, message) }
            }
            Error::Timeout(_) => {
                Self { kind: "Query timeout", ..Self::new(StatusCode::GATEWAY_TIMEOUT, message) }
            }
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
            StatusCode::UNAUTHORIZED => ("USER", "UNAUTHORIZED"),
            StatusCode::FORBIDDEN => ("USER", "FORBIDDEN"),
            StatusCode::NOT_FOUND => ("USER", "NOT_FOUND"),
            StatusCode::CONFLICT if self.outcome.is_none() => ("USER", "CANCELED"),
            StatusCode::TOO_MANY_REQUESTS => ("OPERATOR", "CAPACITY_EXCEEDED"),
            StatusCode::GATEWAY_TIMEOUT => ("OPERATOR", "TIMEOUT"),
            status if status == StatusCode::NOT_IMPLEMENTED || self.kind == UNSUPPORTED => {
                ("USER", "UNSUPPORTED")
            }
            status if status.is_client_error() => ("USER", "INVALID_INPUT"),
            _ => ("OPERATOR", "RUNTIME_FAILURE"),
        };
        let mut body = json!({
            "error": self.kind,
            "errorMessage": self.message,
            "errorClass": null,
            "host": null,
            "persona": persona,
            "category": category,
        });
        match self.outcome {
            Some(Outcome::Absent) => body["outcome"] = "absent".into(),
            Some(Outcome::Unknown) => body["outcome"] = "unknown".into(),
            None => {}
        }
        let mut response = (self.status, Json(body)).into_response();
        if matches!(self.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from(1));
        }
        if self.status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static(r#"Basic realm="Dolmen", charset="UTF-8""#);
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}
