//! Where the bytes of a load come from.

mod archive;
mod compressed;
mod lines;
mod parquet;
mod slice;
mod text;
mod unpack;

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use dolmen_model::text::quote;
pub(crate) use lines::Lines;
pub(crate) use text::Text;
pub(crate) use unpack::{Content, Unpacker};
use walkdir::WalkDir;
use wildmatch::WildMatch;

pub(crate) use self::parquet::{ParquetRows, Style};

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
}

impl Source {
    pub fn inputs(&self) -> Box<dyn Inputs> {
        match self.clone() {
            Self::Inline(data) => Box::new(
                vec![Input { name: "inline data".into(), reader: Box::new(Cursor::new(data)) }].into_iter(),
            ),
            Self::Local { search, files } => Box::new(LocalFiles { search, files, listed: None, last: None }),
        }
    }
}

/// Touches the disk only once the load asks, on the load's own threads.
struct LocalFiles {
    search: Option<(PathBuf, String)>,
    files: Vec<PathBuf>,
    listed: Option<std::vec::IntoIter<PathBuf>>,
    last: Option<File>,
}

impl LocalFiles {
    /// Finds every file before any is read, so that a missing one fails the load at once.
    /// As in Druid they are a set: a file that is reached in two ways is read once.
    fn list(&self) -> io::Result<Vec<PathBuf>> {
        let mut paths = match &self.search {
            Some((directory, filter)) => search(directory, filter)?,
            None => Vec::new(),
        };
        for path in &self.files {
            // Opening a pipe could block for ever, and a device may never end.
            if !path.metadata().map_err(|error| naming(path, &error))?.is_file() {
                return Err(naming(path, &io::Error::other("it is not a regular file")));
            }
        }
        paths.extend_from_slice(&self.files);
        let (mut distinct, mut seen) = (Vec::new(), HashSet::new());
        for path in paths {
            if seen.insert(path.canonicalize().map_err(|error| naming(&path, &error))?) {
                distinct.push(path);
            }
        }
        Ok(distinct)
    }
}

impl Inputs for LocalFiles {
    fn next_input(&mut self) -> io::Result<Option<Input>> {
        if self.listed.is_none() {
            self.listed = Some(self.list()?.into_iter());
        }
        let Some(path) = self.listed.as_mut().and_then(Iterator::next) else { return Ok(None) };
        let file = File::open(&path).map_err(|error| naming(&path, &error))?;
        self.last = file.try_clone().ok();
        Ok(Some(Input { name: path.display().to_string(), reader: Box::new(file) }))
    }

    fn last_file(&mut self) -> Option<File> {
        self.last.take()
    }
}

fn search(directory: &Path, filter: &str) -> io::Result<Vec<PathBuf>> {
    let wildcard = WildMatch::new(filter);
    let is_wanted =
        |path: &Path| path.file_name().is_some_and(|name| wildcard.matches(&name.to_string_lossy()));
    let mut paths = Vec::new();
    for entry in WalkDir::new(directory).follow_links(true).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() && is_wanted(entry.path()) {
            paths.push(entry.into_path());
        }
    }
    if paths.is_empty() {
        let cause = format!("no file's name matches the filter {}", quote(filter));
        return Err(naming(directory, &io::Error::new(io::ErrorKind::NotFound, cause)));
    }
    Ok(paths)
}

fn naming(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

fn malformed(cause: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
