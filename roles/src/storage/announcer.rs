//! Tells the catalog what this node holds. Announcements that wait together share one command.

use dolmen_metadata::{Command, FileKey};
use tokio::sync::{mpsc, oneshot};

use crate::Error;
use crate::store::Store;

const BATCH_MAX: usize = 1024;

/// What has happened to a file. [`Command::Announce`] explains each.
#[derive(Clone, Copy)]
pub enum News {
    Held,
    Lost,
    Released,
    Offloaded,
}

type Message = (FileKey, News, oneshot::Sender<Result<(), Error>>);

pub struct Announcer(mpsc::Sender<Message>);

impl Announcer {
    /// Its task ends when it is dropped.
    pub fn start(store: Store, node: u64) -> Self {
        let (sender, mut receiver) = mpsc::channel::<Message>(BATCH_MAX);
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while receiver.recv_many(&mut batch, BATCH_MAX).await > 0 {
                let mut lists: [Vec<FileKey>; 4] = Default::default();
                batch.iter().for_each(|(key, news, _)| lists[*news as usize].push(key.clone()));
                let [held, lost, released, offloaded] = lists;
                let written = store.write(Command::Announce { node, held, lost, released, offloaded }).await;
                let outcome = written.and_then(|outcome| Ok(outcome?));
                batch.drain(..).for_each(|(.., reply)| drop(reply.send(outcome.clone())));
            }
        });
        Self(sender)
    }

    /// Returns once this node's catalog shows the news.
    pub async fn announce(&self, key: &FileKey, news: News) -> Result<(), Error> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.0.send((key.clone(), news, reply)).await;
        outcome.await.map_err(|_| Error::stopping())?
    }
}
