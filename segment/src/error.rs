//! What can go wrong with a segment.

use std::io;
use std::sync::Arc;

use dolmen_model::text::quote;

/// A failure to read or write a segment.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The bytes are not what was written.
    #[error("segment file {file} is corrupt: {cause}")]
    Corrupt {
        /// The file's path.
        file: Arc<str>,
        /// What is wrong, and in which part.
        cause: String,
    },
    /// The file is of a format that this release does not know.
    #[error("segment file {file} has format version {version}, which this release cannot read")]
    UnknownVersion {
        /// The file's path.
        file: Arc<str>,
        /// The version in its header.
        version: u32,
    },
    /// The operating system could not read the file.
    #[error("cannot read segment file {file}: {cause}")]
    Read {
        /// The file's path.
        file: Arc<str>,
        /// The system's error.
        cause: Arc<io::Error>,
    },
    /// The output could not be written.
    #[error("cannot write a segment: {0}")]
    Write(Arc<io::Error>),
    /// Rollup made a long sum that no long can hold.
    #[error("long overflow in the rolled-up sum {}; use doubleSum", quote(.column))]
    Overflow {
        /// The metric's name.
        column: String,
    },
    /// The rows cannot form a segment, or not one with the fields asked for.
    #[error("cannot write a segment: {0}")]
    Unfit(String),
    /// An [`Overlay`](crate::Overlay) could not make a column.
    #[error("{0}")]
    Overlay(Arc<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// The path of the file that could not be read, if that is what went wrong.
    pub fn file(&self) -> Option<&str> {
        match self {
            Self::Corrupt { file, .. } | Self::UnknownVersion { file, .. } | Self::Read { file, .. } => {
                Some(file)
            }
            Self::Write(_) | Self::Overflow { .. } | Self::Unfit(_) | Self::Overlay(_) => None,
        }
    }
}

impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        Self::Write(Arc::new(cause))
    }
}

/// Stored bytes that break the format. It becomes an [`Error`] once their [`Place`] is added.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Malformed(pub &'static str);

impl Malformed {
    pub fn unless(holds: bool, cause: &'static str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self(cause)) }
    }
}

/// A column of a file.
#[derive(Debug, Clone)]
pub(crate) struct Place {
    pub file: Arc<str>,
    pub column: Arc<str>,
}

impl Place {
    pub fn corrupt(&self, Malformed(cause): Malformed) -> Error {
        Error::Corrupt { file: self.file.clone(), cause: format!("column {}: {cause}", quote(&self.column)) }
    }
}
