//! Reading a bulk log, from memory where it can, and a bounded piece at a time.

use std::fmt::Debug;
use std::io;
use std::ops::{Range, RangeBounds};
use std::sync::Arc;

use futures::{Stream, TryStreamExt, stream};
use openraft::RaftLogReader;
use parking_lot::Mutex;

use super::backlog::Backlog;
use super::recent::Recent;
use super::{command_bytes, weight};
use crate::raft::{Entry, Types, Vote};
use crate::storage::Store;
use crate::storage::log::{BATCH_BYTES, half_open};

const PICKED_FROM_FILES_MAX: usize = 4096;

#[derive(Clone)]
pub struct Reader {
    pub(super) store: Store,
    pub(super) recent: Arc<Mutex<Recent>>,
    pub backlog: Backlog,
}

impl Reader {
    /// The first of the entries present in `indexes`, and those after it up to about `bytes_max`.
    async fn batch(&self, indexes: Range<u64>, bytes_max: usize) -> io::Result<Vec<Entry>> {
        let first_recent = {
            let recent = self.recent.lock();
            if let Some(entries) = recent.get(indexes.clone(), bytes_max) {
                return Ok(entries);
            }
            recent.first_index()
        };
        let older = indexes.start..indexes.end.min(first_recent.unwrap_or(u64::MAX));
        let entries = self.store.run(move |dir| dir.entries(older, bytes_max)).await?;
        Ok(match first_recent {
            Some(first) if entries.is_empty() => {
                self.recent.lock().get(first..indexes.end, bytes_max).unwrap_or_default()
            }
            _ => entries,
        })
    }

    /// The entries present in `indexes`, in batches.
    pub fn batches(&self, indexes: Range<u64>) -> impl Stream<Item = io::Result<Vec<Entry>>> + use<> {
        stream::try_unfold((self.clone(), indexes), |(reader, indexes)| async move {
            if indexes.is_empty() {
                return Ok(None);
            }
            let batch = reader.batch(indexes.clone(), BATCH_BYTES).await?;
            let next = batch.last().map(|last| last.log_id.index + 1);
            Ok(next.map(|next| (batch, (reader, next..indexes.end))))
        })
    }

    /// The entries at a prefix of `indexes`, stopping after the one that reaches `bytes_max` or before
    /// one that is not in the log.
    pub async fn pick(&self, indexes: &[u64], bytes_max: usize) -> io::Result<Vec<Entry>> {
        let recent = |index| self.recent.lock().get(index..index + 1, 1).and_then(|mut found| found.pop());
        let (mut picked, mut bytes) = (Vec::new(), 0);
        while let Some(&index) = indexes.get(picked.len()).filter(|_| bytes < bytes_max.max(1)) {
            let found = match recent(index) {
                Some(entry) => vec![entry],
                None => {
                    let rest = indexes[picked.len()..].iter().take(PICKED_FROM_FILES_MAX);
                    self.pick_from_files(rest.copied().collect(), bytes_max - bytes).await?
                }
            };
            if found.is_empty() {
                break;
            }
            bytes += found.iter().map(command_bytes).sum::<usize>();
            picked.extend(found);
        }
        Ok(picked)
    }

    /// One trip to a blocking thread, and one read for each run of consecutive indexes.
    async fn pick_from_files(&self, indexes: Vec<u64>, bytes_max: usize) -> io::Result<Vec<Entry>> {
        let pick = self.store.run(move |dir| {
            let (mut picked, mut bytes) = (Vec::new(), 0);
            for run in indexes.chunk_by(|index, next| index + 1 == *next) {
                let found = dir.entries(run[0]..run[0] + run.len() as u64, bytes_max - bytes)?;
                if found.first().is_none_or(|first| first.log_id.index != run[0]) {
                    break;
                }
                bytes += found.iter().map(weight).sum::<usize>();
                let whole = found.len() == run.len();
                picked.extend(found);
                if !whole || bytes >= bytes_max {
                    break;
                }
            }
            Ok(picked)
        });
        pick.await
    }
}

impl RaftLogReader<Types> for Reader {
    /// Raft calls this only as it starts, for a few entries that are not known to be committed.
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.batches(half_open(range)).try_concat().await
    }

    /// What Raft applies.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.batches(half_open(range)).map_ok(|batch| stream::iter(batch.into_iter().map(Ok))).try_flatten()
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut entries = self.batch(start..end, BATCH_BYTES).await?;
        // The senders of a leader that has been replaced may still ask for what it has purged since.
        if entries.first().is_some_and(|first| first.log_id.index != start) {
            entries.clear();
        }
        Ok(entries)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        self.store.run(|dir| dir.db.vote()).await
    }
}
