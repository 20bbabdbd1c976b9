//! Where the bytes of a load come from.

mod archive;
mod block;
mod compressed;
mod lines;
mod local;
mod parquet;
mod segment;
mod slice;
mod text;
mod unpack;

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use block::{Block, Cell};
pub(crate) use lines::{Lines, Rows};
use local::LocalFiles;
pub(crate) use segment::{SegmentFilter, SegmentRows};
pub(crate) use text::Text;
pub(crate) use unpack::{Content, Unpacker};

pub(crate) use self::parquet::{ParquetRows, Style};
use crate::Remote;

/// One file, or something read like one.
pub struct Input {
    /// What messages call it.
    pub name: String,
    /// Its bytes, which may be compressed.
    pub reader: Box<dyn Read + Send>,
}

/// The files of one load, in order.
pub trait Inputs: Send {
    /// The next file. It is asked for only when the last one has been drained and dropped.
    fn next_input(&mut self) -> io::Result<Option<Input>>;

    /// The file on disk that the last input reads, which spares a copy of one that is not read in order.
    fn last_file(&mut self) -> Option<File> {
        None
    }
}

impl Inputs for std::vec::IntoIter<Input> {
    fn next_input(&mut self) -> io::Result<Option<Input>> {
        Ok(self.next())
    }
}

/// A task's `inputSource`.
#[derive(Debug, Clone)]
pub(crate) enum Source {
    Inline(Arc<[u8]>),
    Local {
        /// A directory, and a wildcard for the names of files at any depth below it.
        search: Option<(PathBuf, String)>,
        files: Vec<PathBuf>,
    },
    Remote(Remote),
}

impl Source {
    /// Local files must be within the `allowed` directories, if any are given.
    pub fn inputs(&self, allowed: Option<&[PathBuf]>) -> Option<Box<dyn Inputs>> {
        Some(match self.clone() {
            Self::Inline(data) => Box::new(
                vec![Input { name: "inline data".into(), reader: Box::new(Cursor::new(data)) }].into_iter(),
            ),
            Self::Local { search, files } => Box::new(LocalFiles::new(search, files, allowed)),
            Self::Remote(_) => return None,
        })
    }
}

fn malformed(cause: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
