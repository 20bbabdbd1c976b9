//! Cuts a load's inputs, one after another, into chunks of whole records.

use std::sync::Arc;

use dolmen_model::{Invalid, invalid};

use super::Job;
use crate::detect::{Detection, Layout, detect};
use crate::format::OpenError;
use crate::input::Text;
use crate::spec::Reading;
use crate::{Input, Inputs};

/// An input whose start has been read.
pub struct OpenFile {
    pub name: String,
    pub layout: Layout,
}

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

pub struct Reader {
    /// Dropped when they end or fail, and never asked again.
    inputs: Option<Box<dyn Inputs>>,
    current: Option<(Arc<OpenFile>, Text)>,
    position: u64,
}

impl Reader {
    pub fn new(inputs: Box<dyn Inputs>) -> Self {
        Self { inputs: Some(inputs), current: None, position: 0 }
    }

    /// Puts the next records in `bytes`. Returns nothing once the input is over or the job has failed.
    pub fn next_chunk(&mut self, job: &Job<'_>, bytes: &mut Vec<u8>) -> Option<Chunk> {
        let chunk = self.try_next_chunk(job, bytes).unwrap_or_else(|cause| {
            job.fail(self.position, cause.into());
            None
        });
        if chunk.is_none() {
            (self.current, self.inputs) = (None, None);
        }
        chunk
    }

    fn try_next_chunk(&mut self, job: &Job<'_>, bytes: &mut Vec<u8>) -> Result<Option<Chunk>, Invalid> {
        while let Some(inputs) = self.inputs.as_mut().filter(|_| !job.should_stop()) {
            let Some((file, text)) = &mut self.current else {
                match inputs.next_input().map_err(|cause| invalid!("cannot read the input: {cause}"))? {
                    Some(input) => self.current = open(input, job)?,
                    None => break,
                }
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

/// Reads an input up to its first record. Returns nothing if it turns out to have none.
fn open(Input { name, reader }: Input, job: &Job<'_>) -> Result<Option<(Arc<OpenFile>, Text)>, Invalid> {
    let record_bytes_max = job.limits.record_bytes_max;
    let read_start = || match &job.spec.reading {
        Reading::Declared { format, time } => {
            let (format, text) = format.open(Text::open(reader, None)?, record_bytes_max)?;
            Ok(Some((Layout { format, time: time.clone() }, text)))
        }
        Reading::Detected(hints) => {
            let detection = detect(Text::open(reader, hints.encoding)?, hints, record_bytes_max)?;
            let Some(Detection { layout, text, summary, note }) = detection else {
                job.progress.add_detection(format!("{name} has no rows"));
                return Ok(None);
            };
            [summary].into_iter().chain(note).for_each(|line| job.progress.add_detection(line));
            Ok(Some((layout, text)))
        }
    };
    let start = read_start().map_err(|cause| naming(&name, cause))?;
    Ok(start.map(|(layout, text)| (Arc::new(OpenFile { name, layout }), text)))
}

fn naming(name: &str, error: OpenError) -> Invalid {
    match error {
        OpenError::Read(cause) => invalid!("cannot read {name}: {cause}"),
        OpenError::Invalid(cause) => invalid!("{name}: {cause}"),
    }
}
