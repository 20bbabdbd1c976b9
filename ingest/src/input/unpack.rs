//! Undoes what a load's inputs are packed in.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use dolmen_model::invalid;

use super::archive::Archive;
use super::{Input, Inputs, Text};
use crate::{LoadError, Progress};

const PIECE_BYTES: usize = 256 << 10;

/// A file without its compression.
pub enum Content {
    /// Yet to be decoded.
    Text(Text),
    Parquet(File),
}

pub struct Unpacker<'a> {
    inputs: Box<dyn Inputs>,
    archive: Option<Archive>,
    /// Whether every file is said to be Parquet.
    is_parquet: bool,
    scratch_dir: &'a Path,
    memory_bytes: usize,
    progress: &'a Progress,
}

impl<'a> Unpacker<'a> {
    pub fn new(
        inputs: Box<dyn Inputs>,
        is_parquet: bool,
        (scratch_dir, memory_bytes): (&'a Path, usize),
        progress: &'a Progress,
    ) -> Self {
        Self { inputs, archive: None, is_parquet, scratch_dir, memory_bytes, progress }
    }

    /// The next file and its name. Those of an archive come one by one.
    pub fn next_file(&mut self) -> Result<Option<(String, Content)>, LoadError> {
        loop {
            self.progress.check_cancelled()?;
            let (Input { name, reader }, on_disk) = match self.archive.as_mut().and_then(Iterator::next) {
                Some(entry) => (entry, None),
                None => {
                    self.archive = None;
                    match self.inputs.next_input().map_err(|it| invalid!("cannot read the input: {it}"))? {
                        Some(input) => (input, self.inputs.last_file()),
                        None => return Ok(None),
                    }
                }
            };
            let unreadable = |cause| LoadError::from(invalid!("cannot read {name}: {cause}"));
            let (mut text, was_compressed) = Text::decompress(reader).map_err(unreadable)?;
            let head = text.peek(5).map_err(unreadable)?;
            let is_archive =
                self.archive.is_none() && matches!(head, [b'P', b'K', 3, 4, _] | [b'P', b'K', 5, 6, _]);
            if !is_archive && !self.is_parquet && head != b"PAR1\x15" {
                return Ok(Some((name, Content::Text(text))));
            }
            let file = match on_disk.filter(|_| !was_compressed) {
                Some(file) => file,
                None => self.copy(text.into_reader(), &unreadable)?,
            };
            if !is_archive {
                return Ok(Some((name, Content::Parquet(file))));
            }
            self.archive = Some(Archive::open(name.clone(), file, self.memory_bytes).map_err(unreadable)?);
        }
    }

    /// Puts a stream on disk, in a file that is gone once it is closed.
    fn copy(
        &self,
        mut from: impl Read,
        unreadable: &dyn Fn(io::Error) -> LoadError,
    ) -> Result<File, LoadError> {
        let mut file = tempfile::tempfile_in(self.scratch_dir).map_err(LoadError::Scratch)?;
        let mut piece = Vec::with_capacity(PIECE_BYTES);
        while from.by_ref().take(PIECE_BYTES as u64).read_to_end(&mut piece).map_err(unreadable)? > 0 {
            self.progress.check_cancelled()?;
            file.write_all(&piece).map_err(LoadError::Scratch)?;
            piece.clear();
        }
        Ok(file)
    }
}
