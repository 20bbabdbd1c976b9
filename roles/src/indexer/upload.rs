//! Files that arrive over a connection, as the input of a load.
//!
//! The end of each file, and of the whole upload, is a message. A connection that just stops is
//! therefore an error, never a shorter file.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use dolmen_ingest::{Input, Inputs};
use parking_lot::Mutex;
use tokio::sync::mpsc;

/// How many pieces may wait, before the sender is made to.
const PIECES_MAX: usize = 8;

enum Message {
    File(String),
    Data(Bytes),
    EndOfFile,
    End,
}

/// The sending side. Dropping it without [`finish`](Self::finish) fails the load. Once the load has
/// ended, what is sent is discarded.
pub struct Upload(mpsc::Sender<Message>);

impl Upload {
    /// Begins a file.
    pub async fn start_file(&self, name: String) {
        self.send(Message::File(name)).await;
    }

    /// Sends more of the file.
    pub async fn write(&self, data: Bytes) {
        self.send(Message::Data(data)).await;
    }

    /// Says that the file is whole.
    pub async fn end_file(&self) {
        self.send(Message::EndOfFile).await;
    }

    /// Says that there are no more files.
    pub async fn finish(&self) {
        self.send(Message::End).await;
    }

    async fn send(&self, message: Message) {
        let _ = self.0.send(message).await;
    }
}

pub fn channel() -> (Upload, Box<dyn Inputs>) {
    let (sender, receiver) = mpsc::channel(PIECES_MAX);
    (Upload(sender), Box::new(Files { messages: Arc::new(Mutex::new(receiver)), has_ended: false }))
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
