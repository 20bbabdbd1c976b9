//! One of several readers of an open file.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// A file from some offset on.
pub struct Slice {
    file: Arc<File>,
    offset: u64,
}

impl Slice {
    pub fn new(file: &Arc<File>, offset: u64) -> Self {
        Self { file: file.clone(), offset }
    }
}

impl Read for Slice {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|&bytes| self.offset += bytes as u64)
    }
}
