//! How much of a bulk log waits for the disk, and whether writing it has failed.

use std::io;

use tokio::sync::watch;

#[derive(Clone)]
pub struct Backlog {
    totals: watch::Sender<Totals>,
    bytes_max: u64,
}

#[derive(Default)]
struct Totals {
    added: u64,
    synced: u64,
    failure: Option<String>,
}

impl Backlog {
    pub fn new(bytes_max: usize) -> Self {
        Self { totals: watch::Sender::default(), bytes_max: bytes_max as u64 }
    }

    /// Waits until `bytes` more would fit, or would be alone. It reserves nothing.
    pub async fn room_for(&self, bytes: usize) -> io::Result<()> {
        self.until(|now| now.added - now.synced <= self.bytes_max.saturating_sub(bytes as u64)).await
    }

    /// Waits until all that was added before this call is synced.
    pub async fn settled(&self) -> io::Result<()> {
        let added = self.totals.borrow().added;
        self.until(|now| now.synced >= added).await
    }

    pub fn add(&self, bytes: usize) {
        self.totals.send_modify(|totals| totals.added += bytes as u64);
    }

    pub fn mark_synced(&self, bytes: usize) {
        self.totals.send_modify(|totals| totals.synced += bytes as u64);
    }

    /// For good: a sync that succeeds after one has failed says nothing of the pages that the first lost.
    pub fn fail(&self, error: &io::Error) {
        self.totals.send_modify(|totals| totals.failure = totals.failure.take().or(Some(error.to_string())));
    }

    pub fn check(&self) -> io::Result<()> {
        self.totals.borrow().failure.clone().map_or(Ok(()), |why| Err(io::Error::other(why)))
    }

    async fn until(&self, condition: impl Fn(&Totals) -> bool) -> io::Result<()> {
        let mut totals = self.totals.subscribe();
        totals.wait_for(|now| now.failure.is_some() || condition(now)).await.map_err(io::Error::other)?;
        self.check()
    }
}
