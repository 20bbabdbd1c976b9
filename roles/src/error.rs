//! Errors, classified by what the caller can do next.

use std::io;
use std::path::Path;
use std::time::Duration;

use dolmen_consensus::WriteError;
use dolmen_consensus::peer::PeerError;
use dolmen_metadata::Refusal;
use dolmen_model::Invalid;
use serde::{Deserialize, Serialize};

/// Why a request, or the start of a node, failed. It crosses between nodes as it is.
#[derive(Debug, Clone, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    /// The request is wrong, and would fail again.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// The request asks for more than a limit allows.
    #[error("{0}")]
    TooLarge(String),
    /// The node has no room now, but may have later.
    #[error("{0}")]
    Busy(String),
    /// The query used up its time.
    #[error("the query took longer than its timeout of {} ms", .0.as_millis())]
    Timeout(Duration),
    /// A user stopped the task or the query.
    #[error("{0}")]
    Cancelled(String),
    /// The node is stopping, or the cluster cannot agree on anything now.
    #[error("{0}")]
    Unavailable(String),
    /// Something is wrong with the node or its data. The message names it.
    #[error("{0}")]
    Fault(String),
}

impl Error {
    pub(crate) fn stopping() -> Self {
        Self::Unavailable("the node is shutting down".into())
    }

    /// For `map_err`: a failure to `verb` the file or directory at `path`.
    pub(crate) fn io(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Fault(format!("cannot {verb} {}: {cause}", path.display()))
    }
}

impl From<dolmen_query::Error> for Error {
    fn from(error: dolmen_query::Error) -> Self {
        use dolmen_query::Error::{Busy, Cancelled, Internal, Malformed, Overflow, Peer, Segment, TooLarge};
        let message = error.to_string();
        match error {
            Overflow { .. } | dolmen_query::Error::Invalid(_) => Self::Invalid(Invalid(message)),
            TooLarge(_) => Self::TooLarge(message),
            Busy => Self::Busy(message),
            Segment(_) | Cancelled | Internal(_) | Malformed(_) | Peer(_) => Self::Fault(message),
        }
    }
}

impl From<dolmen_segment::Error> for Error {
    fn from(error: dolmen_segment::Error) -> Self {
        Self::Fault(error.to_string())
    }
}

impl From<dolmen_ingest::LoadError> for Error {
    fn from(error: dolmen_ingest::LoadError) -> Self {
        match error.is_bad_input() {
            true => Self::Invalid(Invalid(error.to_string())),
            false => Self::Fault(error.to_string()),
        }
    }
}

impl From<dolmen_consensus::Error> for Error {
    fn from(error: dolmen_consensus::Error) -> Self {
        use dolmen_consensus::Error::{Stopped, Unavailable};
        match error {
            Unavailable(_) | Stopped => Self::Unavailable(error.to_string()),
            _ => Self::Fault(error.to_string()),
        }
    }
}

impl From<WriteError> for Error {
    fn from(error: WriteError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<PeerError> for Error {
    fn from(error: PeerError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Invalid(Invalid(refusal.to_string()))
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(failure: tokio::task::JoinError) -> Self {
        Self::Fault(format!("internal error: {failure}"))
    }
}

/// Runs work that blocks, on a thread that may.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await?
}
