//! Cuts a load's inputs, one after another, into chunks of whole records.

use std::sync::Arc;

use dolmen_model::{Invalid, invalid};

use super::Job;
use super::opener::{OpenFile, Opener};
use crate::format::OpenError;
use crate::input::{Text, Unpacker};
use crate::{Inputs, LoadError};

/// Where some records came from.
pub struct Chunk {
    pub file: Arc<OpenFile>,
    /// The line on which they start.
    pub line: u64,
    /// How many bytes are in all the chunks before.
    pub position: u64,
    /// How many bytes of the file's text they were.
    pub text_bytes: usize,
}

pub struct Reader<'a> {
    /// Dropped when they end or fail, and never asked again.
    files: Option<Unpacker<'a>>,
    opener: Opener<'a>,
    current: Option<(Arc<OpenFile>, Text)>,
    position: u64,
}

impl<'a> Reader<'a> {
    pub fn new(inputs: Box<dyn Inputs>, job: &Job<'a>) -> Self {
        let opener = Opener::new(job);
        let room = (job.scratch.directory, job.limits.file_bytes());
        let files = Some(Unpacker::new(inputs, opener.expects_parquet(), room, job.progress));
        Self { files, opener, current: None, position: 0 }
    }

    /// Puts the next records in `bytes`. Returns nothing once the input is over or the job has failed.
    pub fn next_chunk(&mut self, job: &Job<'_>, bytes: &mut Vec<u8>) -> Option<Chunk> {
        let chunk = self.try_next_chunk(job, bytes).unwrap_or_else(|cause| {
            job.fail(self.position, cause);
            None
        });
        if chunk.is_none() {
            (self.current, self.files) = (None, None);
        }
        chunk
    }

    fn try_next_chunk(&mut self, job: &Job<'_>, bytes: &mut Vec<u8>) -> Result<Option<Chunk>, LoadError> {
        let has_enough = self.position >= job.limits.input_bytes_max;
        while let Some(files) = self.files.as_mut().filter(|_| !has_enough && !job.should_stop()) {
            let Some((file, text)) = &mut self.current else {
                let Some((name, content)) = files.next_file()? else { break };
                let opened = self.opener.open(&name, content).map_err(|cause| naming(&name, cause))?;
                self.current = opened.map(|(file, text)| (Arc::new(file), text));
                continue;
            };
            let framing = file.layout.format.framing();
            let text_bytes = framing
                .peek_chunk(text, job.limits.chunk_bytes, job.limits.record_bytes_max, bytes)
                .map_err(|cause| naming(&file.name, cause))?;
            if text_bytes == 0 {
                self.current = None;
                continue;
            }
            let chunk = Chunk { file: file.clone(), line: text.line(), position: self.position, text_bytes };
            text.consume(text_bytes);
            self.position += bytes.len() as u64;
            return Ok(Some(chunk));
        }
        Ok(None)
    }
}

fn naming(name: &str, error: OpenError) -> Invalid {
    match error {
        OpenError::Read(cause) => invalid!("cannot read {name}: {cause}"),
        OpenError::Invalid(cause) => invalid!("{name}: {cause}"),
    }
}
