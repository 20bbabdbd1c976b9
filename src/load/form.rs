//! Files as one `multipart/form-data` body, read as it is sent.

use std::collections::{HashSet, VecDeque};
use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, bail};

use crate::client;

pub struct Form {
    /// Random, so that no file holds it.
    boundary: String,
    parts: VecDeque<Part>,
    sent: Arc<Sent>,
    error: Option<anyhow::Error>,
}

enum Part {
    Text(Cursor<String>),
    /// Opened when its turn comes, as there may be more files than descriptors.
    File(PathBuf, Option<Box<dyn Read + Send>>),
}

/// How far the upload is.
pub struct Sent {
    pub bytes: AtomicU64,
    /// Unknown for a pipe.
    pub total: Option<u64>,
}

impl Form {
    /// Fails at once for a file that is not there or is named twice, before anything is sent.
    pub fn new(files: &[PathBuf]) -> Result<Self> {
        let boundary = format!("dolmen-{:032x}", fastrand::u128(..));
        let (mut parts, mut total) = (VecDeque::new(), Some(0));
        let text = |text: String| Part::Text(Cursor::new(text));
        let mut seen = HashSet::new();
        for path in files {
            total = total.zip(size(path)?).map(|(total, size)| total + size);
            let name =
                if path == Path::new("-") { "standard input".into() } else { path.display().to_string() };
            // A pipe has no canonical path.
            let canonical = path.canonicalize().ok().filter(|_| path != Path::new("-"));
            if !seen.insert(canonical.unwrap_or_else(|| path.clone())) {
                bail!("{name} is named more than once, which would repeat its rows");
            }
            let name = name.replace(|letter: char| letter.is_control() || matches!(letter, '"' | '\\'), "_");
            let head = format!(
                "--{boundary}\r\nContent-Disposition: form-data; name=\"file\"; filename=\"{name}\"\r\n\r\n"
            );
            parts.extend([text(head), Part::File(path.clone(), None), text("\r\n".into())]);
        }
        parts.push_back(text(format!("--{boundary}--\r\n")));
        Ok(Self { boundary, parts, sent: Arc::new(Sent { bytes: 0.into(), total }), error: None })
    }

    pub fn content_type(&self) -> String {
        format!("multipart/form-data; boundary={}", self.boundary)
    }

    pub fn progress(&self) -> Arc<Sent> {
        self.sent.clone()
    }

    /// Whether the server may have got all of it.
    pub fn is_sent(&self) -> bool {
        self.parts.len() <= 1
    }

    /// Why a file could not be read, if that is what stopped the upload.
    pub fn take_error(&mut self) -> Option<anyhow::Error> {
        self.error.take()
    }

    fn read_parts(&mut self, buffer: &mut [u8]) -> Result<usize> {
        while let Some(part) = self.parts.front_mut().filter(|_| !buffer.is_empty()) {
            let length = match part {
                Part::Text(text) => text.read(buffer)?,
                Part::File(path, file) => {
                    let file = match file {
                        Some(file) => file,
                        None => file.insert(client::open(path)?),
                    };
                    let length =
                        file.read(buffer).with_context(|| format!("cannot read {}", path.display()))?;
                    self.sent.bytes.fetch_add(length as u64, Ordering::Relaxed);
                    length
                }
            };
            if length > 0 {
                return Ok(length);
            }
            self.parts.pop_front();
        }
        Ok(0)
    }
}

impl Read for Form {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_parts(buffer).map_err(|error| io::Error::other(self.error.insert(error).to_string()))
    }
}

fn size(path: &Path) -> Result<Option<u64>> {
    if path == Path::new("-") {
        return Ok(None);
    }
    let file = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
    if file.is_dir() {
        bail!("{0} is a directory; name its files, as in {0}/*", path.display());
    }
    Ok(file.is_file().then_some(file.len()))
}
