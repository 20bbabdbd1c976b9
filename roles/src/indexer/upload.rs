//! Files that arrive over a connection, as the input of a load.
//!
//! The end of each file, and of the whole upload, is a message. A connection that just stops is
//! therefore an error, never a shorter file.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use dolmen_ingest::{Input, Inputs};
use dolmen_metadata::TaskState;
use dolmen_model::Invalid;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::Indexer;
use super::job::Job;
use crate::Error;

/// How many pieces may wait, before the sender is made to.
const PIECES_MAX: usize = 16;
const PIECE_BYTES_MAX: usize = 64 << 10;
/// The memory of an upload: its waiting pieces, and as much again in its connection.
pub const BUFFER_BYTES: usize = 2 * PIECES_MAX * PIECE_BYTES_MAX;

pub enum Message {
    File(String),
    Data(Bytes),
    EndOfFile,
    End,
}

/// The sending side. Once the load has ended, what is sent is discarded.
///
/// Dropping it fails the load, unless that is being published already: whoever interrupts a load will
/// repeat it, and would get its rows twice.
pub struct Upload {
    messages: mpsc::Sender<Message>,
    indexer: Arc<Indexer>,
    job: Arc<Job>,
}

impl Upload {
    pub(super) fn new(messages: mpsc::Sender<Message>, indexer: Arc<Indexer>, job: Arc<Job>) -> Self {
        Self { messages, indexer, job }
    }

    /// The id of its task.
    pub fn task(&self) -> &str {
        &self.job.id
    }

    /// Begins a file.
    pub async fn start_file(&self, name: String) {
        self.send(Message::File(name)).await;
    }

    /// Sends more of the file.
    pub async fn write(&self, mut data: Bytes) {
        while !data.is_empty() {
            self.send(Message::Data(data.split_to(data.len().min(PIECE_BYTES_MAX)))).await;
        }
    }

    /// Says that the file is whole.
    pub async fn end_file(&self) {
        self.send(Message::EndOfFile).await;
    }

    /// Says that there are no more files.
    pub async fn finish(&self) {
        self.send(Message::End).await;
    }

    /// Fails the load for a fault in what the client sent.
    pub async fn fail(&self, cause: Invalid) -> Result<(), Error> {
        self.indexer.fail(self.task(), cause.into()).await
    }

    /// Waits for the load to end, which for a failure may be before the upload has.
    pub async fn outcome(&self) -> Result<(), Error> {
        let mut changes = self.indexer.store.watch();
        loop {
            let state = changes.borrow_and_update().task(self.task()).map(|task| task.state.clone());
            match state {
                Some(TaskState::Running) => {}
                Some(TaskState::Succeeded { .. }) => return Ok(()),
                Some(TaskState::Failed { error }) => {
                    return Err(self.job.failure().unwrap_or(Error::Cancelled(error)));
                }
                // It has ended, and been forgotten since.
                None => return self.job.failure().map_or(Ok(()), Err),
            }
            tokio::select! {
                changed = changes.changed() => changed.map_err(|_| Error::stopping())?,
                // Without a quorum the failure is recorded late, and the client should not wait for that.
                error = self.job.unrecorded() => return Err(error),
            }
        }
    }

    async fn send(&self, message: Message) {
        let _ = self.messages.send(message).await;
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.job
            .cancel(Error::Cancelled("the client's connection was cut off, so nothing was loaded".into()));
    }
}

pub fn channel() -> (mpsc::Sender<Message>, Box<dyn Inputs>) {
    let (sender, receiver) = mpsc::channel(PIECES_MAX);
    (sender, Box::new(Files { messages: Arc::new(Mutex::new(receiver)), has_ended: false }))
}

type Messages = Arc<Mutex<mpsc::Receiver<Message>>>;

fn cut_off() -> io::Error {
    io::Error::other("the upload was cut off")
}

struct Files {
    messages: Messages,
    has_ended: bool,
}

impl Inputs for Files {
    fn next_input(&mut self) -> io::Result<Option<Input>> {
        if self.has_ended {
            return Ok(None);
        }
        match self.messages.lock().blocking_recv() {
            Some(Message::File(name)) => {
                let reader =
                    Box::new(File { messages: self.messages.clone(), data: Bytes::new(), has_ended: false });
                return Ok(Some(Input { name, reader }));
            }
            Some(Message::End) => self.has_ended = true,
            _ => return Err(cut_off()),
        }
        Ok(None)
    }
}

struct File {
    messages: Messages,
    data: Bytes,
    has_ended: bool,
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.data.is_empty() && !self.has_ended {
            match self.messages.lock().blocking_recv() {
                Some(Message::Data(data)) => self.data = data,
                Some(Message::EndOfFile) => self.has_ended = true,
                _ => return Err(cut_off()),
            }
        }
        (&mut self.data).reader().read(buffer)
    }
}
