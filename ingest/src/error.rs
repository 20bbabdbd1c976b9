//! Why a load failed.

use std::io;

use dolmen_model::Invalid;

/// Why a load failed. Its text is the task's error message.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// The input or the spec is at fault, and the same load would fail again.
    #[error(transparent)]
    BadInput(#[from] Invalid),
    /// [`Progress::cancel`](crate::Progress::cancel) was called.
    #[error("the load was cancelled")]
    Cancelled,
    /// The scratch directory could not be written or read back.
    #[error("cannot use the load's scratch files: {0}")]
    Scratch(#[source] io::Error),
    /// A segment could not be built.
    #[error("cannot build a segment: {0}")]
    Segment(#[source] dolmen_segment::Error),
    /// The system refused a thread.
    #[error("cannot start a thread for the load: {0}")]
    Thread(#[source] io::Error),
}

impl LoadError {
    /// Whether the user, rather than the server, has something to fix.
    pub fn is_bad_input(&self) -> bool {
        matches!(self, Self::BadInput(_))
    }
}

impl From<dolmen_segment::Error> for LoadError {
    fn from(error: dolmen_segment::Error) -> Self {
        match error {
            dolmen_segment::Error::Overflow { .. } => Self::BadInput(Invalid(error.to_string())),
            _ => Self::Segment(error),
        }
    }
}
