//! Why a query has no answer.

use dolmen_model::Invalid;
use dolmen_model::text::quote;

/// A failure while running a valid query.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// A segment could not be read.
    #[error(transparent)]
    Segment(dolmen_segment::Error),
    /// An expression has no value for a row.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// The true value of a long sum does not fit a long.
    #[error("long overflow in the sum {}; use doubleSum", quote(.aggregator))]
    Overflow {
        /// The aggregator's name.
        aggregator: String,
    },
    /// The query asks for more than a limit allows. The message says what to change.
    #[error("{0}")]
    TooLarge(String),
    /// The query might fit, but other queries hold the memory that it needs.
    #[error("other queries hold the memory that this one needs; try again, or raise --memory")]
    Busy,
    /// Nobody waits for the answer any more.
    #[error("the query was cancelled")]
    Cancelled,
    /// A stream of frames from another node failed.
    #[error("{0}")]
    Peer(String),
    /// Some bytes are no partial result of this plan.
    #[error("a partial result is malformed: {0}")]
    Malformed(String),
    /// A bug.
    #[error("internal error: {0}")]
    Internal(String),
}

impl From<dolmen_segment::Error> for Error {
    /// The error of a virtual column is one of this crate's own, on its way through the segment.
    fn from(error: dolmen_segment::Error) -> Self {
        let own =
            if let dolmen_segment::Error::Overlay(cause) = &error { cause.downcast_ref() } else { None };
        own.cloned().unwrap_or(Self::Segment(error))
    }
}
