//! A handoff: a task that merges the parts of a slice into segments, and publishes those.
//!
//! Its one command also moves the offsets, and only from where they stood. So however many nodes hand off
//! a slice, and however often, it is published once.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use dolmen_ingest::stream::{Finished, finish};
use dolmen_ingest::{LoadError, Progress, Resources};
use dolmen_metadata::{Command, Move, Origin, Report, StreamCommand, Task};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Realtime, Rows, Tail, TailKey};
use crate::leisure::at_leisure;
use crate::store::{RETRY_AFTER, now};
use crate::{Error, Indexer};

const RETRY_AFTER_MAX: Duration = Duration::from_secs(10);
/// Less memory than this for each would make small segments.
const SLOT_BYTES_MIN: usize = 256 << 20;
/// A merge is long and may be waited for, so even beside busy queries it keeps a quarter of a core.
const NICENESS: i32 = 5;

type Stream = (Origin, Arc<str>);

pub struct Handoffs {
    /// How many this node has published.
    pub count: AtomicU64,
    indexer: Arc<Indexer>,
    slots: Semaphore,
    bytes_per_slot: usize,
    /// The streams whose handoff is under way, or has failed.
    attempts: Mutex<HashMap<Stream, Attempt>>,
}

#[derive(Default)]
struct Attempt {
    /// `None` while it runs.
    retry_at: Option<Instant>,
    pause: Duration,
    error: Option<Error>,
}

impl Handoffs {
    pub(super) fn new(indexer: Arc<Indexer>, memory_bytes: usize) -> Self {
        let slots = (memory_bytes / SLOT_BYTES_MIN).clamp(1, 4);
        let (count, attempts) = Default::default();
        Self { count, indexer, slots: Semaphore::new(slots), bytes_per_slot: memory_bytes / slots, attempts }
    }

    /// Why this node's last handoff of a stream failed, if it did.
    pub fn last_error(&self, origin: &Origin, data_source: &Arc<str>) -> Option<Error> {
        self.attempts.lock().get(&(origin.clone(), data_source.clone()))?.error.clone()
    }

    fn begin(&self, stream: &Stream) -> bool {
        let mut attempts = self.attempts.lock();
        attempts.retain(|_, it| it.retry_at.is_none_or(|at| at.elapsed() < 6 * RETRY_AFTER_MAX));
        match attempts.get_mut(stream) {
            Some(attempt) => attempt.retry_at.take_if(|at| *at <= Instant::now()).is_some(),
            None => attempts.insert(stream.clone(), Attempt::default()).is_none(),
        }
    }

    fn end(&self, stream: Stream, outcome: Result<(), Error>) {
        let mut attempts = self.attempts.lock();
        if let (Some(last), Err(error)) = (attempts.remove(&stream), outcome) {
            let pause = (2 * last.pause).clamp(RETRY_AFTER, RETRY_AFTER_MAX);
            attempts.insert(
                stream,
                Attempt { retry_at: Some(Instant::now() + pause), pause, error: Some(error) },
            );
        }
    }
}

impl Realtime {
    /// Starts to hand off the slices between these offsets, as one task, if the tails have them. Call it for
    /// as long as they are cut: it does nothing while a handoff of the stream runs, or just after one failed.
    pub fn hand_off(self: &Arc<Self>, origin: &Origin, data_source: &Arc<str>, moves: Vec<Move>) {
        let key = |it: &Move| TailKey {
            origin: origin.clone(),
            data_source: data_source.clone(),
            partition: it.partition,
        };
        let slices = moves.into_iter().map(|it| (self.tail(&key(&it)), it));
        let slices: Vec<_> = slices.filter(|(tail, it)| tail.end() >= it.to).collect();
        let stream = (origin.clone(), data_source.clone());
        if !slices.is_empty() && self.handoffs.begin(&stream) {
            let (realtime, work) = (self.clone(), tokio::spawn(self.clone().publish(stream.clone(), slices)));
            tokio::spawn(async move {
                realtime.handoffs.end(stream, work.await.unwrap_or_else(|it| Err(it.into())))
            });
        }
    }

    async fn publish(
        self: Arc<Self>,
        stream: Stream,
        mut slices: Vec<(Arc<Tail>, Move)>,
    ) -> Result<(), Error> {
        let Handoffs { indexer, slots, bytes_per_slot, count, .. } = &self.handoffs;
        let _slot = slots.acquire().await;
        let catalog = self.store.latest();
        slices.retain(|(tail, it)| tail.key.published(&catalog) == Some(it.from));
        if slices.is_empty() {
            return Ok(());
        }
        let ((origin, data_source), realtime) = (stream, self.clone());
        let moves: Vec<Move> = slices.iter().map(|&(_, it)| it).collect();
        let build =
            move |resources: &Resources, progress: &Progress| realtime.merge(&slices, resources, progress);
        let command = move |task, segments, report: &Report| {
            let (origin, moves, report) = (origin.clone(), moves.clone(), report.clone());
            Command::Stream(StreamCommand::Handoff { task, origin, moves, segments, report, at: now() })
        };
        let (own, memory_bytes) = (indexer.clone(), *bytes_per_slot);
        let work = move |job| async move { own.build_and_publish(&job, memory_bytes, build, command).await };
        indexer.run_in_background(Task::HANDOFF, data_source, work).await?;
        count.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn merge(
        &self,
        slices: &[(Arc<Tail>, Move)],
        resources: &Resources,
        progress: &Progress,
    ) -> Result<(Vec<Finished>, Report), Error> {
        let (mut rows, mut report) = (Vec::new(), Report::default());
        for (tail, Move { from, to, .. }) in slices {
            let (more, read) = self.persist_slice(tail, *from, *to)?;
            rows.extend(more);
            report.add(read);
        }
        let sizing = slices.first().map_or(self.pace, |(tail, _)| tail.pace()).sizing;
        let parts: Vec<_> = rows.iter().filter_map(Rows::parts).flatten().cloned().collect();
        self.check(&rows)?;
        let merge = || finish(&parts, sizing, resources, progress);
        let is_behind =
            slices.iter().any(|(tail, it)| tail.backlog(it.to).rows > tail.pace().handoff_rows / 2);
        let finished = if is_behind { merge() } else { at_leisure(NICENESS, merge) }.inspect_err(|error| {
            if let LoadError::Segment(cause) = error {
                self.discard_damaged(cause);
            }
        });
        self.check(&rows)?;
        Ok((finished?, report))
    }
}
