//! The events of one partition that this node holds: chunks that follow one another without a gap.
//!
//! Every offset that is ever published is where one chunk ends and the next begins. So a query, whichever
//! catalog it took, is given exactly the events after that catalog's segments, or is told that they are gone.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use dolmen_metadata::{Catalog, Origin, Report};
use dolmen_sabotage::Bug;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::chunk::Chunk;
use super::pace::PARTS_MAX;
use super::{Backlog, Buffer, Pace, Rows, Stretch};

/// Names a partition of a stream.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TailKey {
    pub origin: Origin,
    pub data_source: Arc<str>,
    pub partition: u32,
}

impl TailKey {
    pub fn published(&self, catalog: &Catalog) -> Option<u64> {
        catalog.published(&self.data_source, &self.origin, self.partition)
    }

    pub fn is_held_by(&self, catalog: &Catalog, node: u64) -> bool {
        match &self.origin {
            Origin::Journal(epoch) => catalog
                .journal()
                .is_some_and(|journal| journal.epoch == *epoch && journal.members.contains(&node)),
            Origin::Kafka(run) => (catalog.running(run).and_then(|it| it.partitions.get(&self.partition)))
                .is_some_and(|partition| partition.owners.contains(&node)),
        }
    }
}

pub struct Tail {
    pub key: TailKey,
    pub(super) dir: PathBuf,
    /// Held while its files change.
    pub(super) disk: Mutex<()>,
    buffer: Arc<Buffer>,
    state: Mutex<State>,
    end: watch::Sender<u64>,
}

pub(super) struct State {
    /// Zero, or an offset that has been published.
    pub start: u64,
    pub chunks: Vec<Chunk>,
    /// Whether its files are no longer those that it should have.
    pub has_stale_files: bool,
    pace: Pace,
    /// What the buffer has been told that it holds.
    bytes: usize,
}

impl State {
    fn end(&self) -> u64 {
        self.chunks.last().map_or(self.start, |chunk| chunk.to)
    }

    /// How many chunks lie before `offset`, unless it is outside the tail or inside a chunk.
    pub fn place_of(&self, offset: u64) -> Option<usize> {
        match offset == self.start {
            true => Some(0),
            false => self.chunks.binary_search_by_key(&offset, |chunk| chunk.to).ok().map(|place| place + 1),
        }
    }

    pub fn unpublished(&self) -> impl Iterator<Item = &Chunk> {
        self.chunks.iter().filter(|chunk| chunk.published_at.is_none())
    }

    fn start_again(&mut self, start: u64) {
        (self.start, self.chunks, self.has_stale_files) = (start, Vec::new(), true);
    }

    fn should_persist(&self) -> bool {
        let (pace, sizes) = (&self.pace, || self.unpublished().map(|chunk| chunk.size));
        let buffered: Backlog = sizes().filter(|size| size.bytes > 0).sum();
        buffered.rows >= pace.persist_rows
            || buffered.bytes >= pace.persist_bytes
            // While handoffs fail, time alone must not make ever more files.
            || buffered.is_older_than(pace.persist_every) && sizes().sum::<Backlog>().parts < PARTS_MAX
    }
}

impl Tail {
    pub(super) fn new(key: TailKey, parent: &Path, buffer: Arc<Buffer>, pace: Pace) -> Self {
        let state = State { start: 0, chunks: Vec::new(), has_stale_files: false, pace, bytes: 0 };
        let (dir, end) = (parent.join(super::files::dir_name(&key)), watch::Sender::new(0));
        Self { key, dir, disk: Mutex::new(()), buffer, state: Mutex::new(state), end }
    }

    pub fn pace(&self) -> Pace {
        self.state.lock().pace
    }

    pub fn set_pace(&self, pace: Pace) {
        self.state.lock().pace = pace;
    }

    /// The offset after its last event.
    pub fn end(&self) -> u64 {
        *self.end.borrow()
    }

    pub async fn wait_for(&self, end: u64) {
        let _ = self.end.subscribe().wait_for(|&own| own >= end).await;
    }

    /// Where reading goes on, given an offset that has been published. A tail that does not reach it
    /// starts again there.
    pub fn resume(&self, published: u64) -> u64 {
        self.change(|state| {
            if published > state.start && state.place_of(published).is_none() {
                state.start_again(published);
            }
            state.end()
        })
    }

    /// Does nothing if the tail no longer ends where the stretch begins. Its reader then [resumes](Self::resume).
    pub fn append(&self, stretch: Stretch) {
        if stretch.events.is_some() {
            self.buffer.arrivals.note();
        }
        let chunk = Chunk::buffered(stretch);
        let should_persist = self.change(|state| {
            if chunk.from == state.end() && chunk.from < chunk.to {
                let apart = match state.chunks.last_mut() {
                    Some(last) => last.absorb(chunk),
                    None => Some(chunk),
                };
                state.chunks.extend(apart);
            }
            state.should_persist()
        });
        if should_persist || self.buffer.is_pressed() {
            self.buffer.filled.notify_one();
        }
    }

    /// All that it has from a published offset on, each piece with its own offset. `None` if it no longer
    /// has the first, or does not reach `until`.
    pub fn rows(&self, from: u64, until: u64) -> Option<Vec<(u64, Rows)>> {
        let state = self.state.lock();
        let mut first = state.place_of(from).filter(|_| state.end() >= until)?;
        if Bug::DropBeforeLoad.is_planted() {
            first = first.max(state.chunks.iter().rposition(|chunk| chunk.starts_slice).unwrap_or(0));
        }
        Some(state.chunks[first..].iter().map(|chunk| (chunk.from, chunk.rows.clone())).collect())
    }

    pub(super) fn all_rows(&self) -> Vec<Rows> {
        self.state.lock().chunks.iter().map(|chunk| chunk.rows.clone()).collect()
    }

    /// How much it has from an offset on.
    pub fn backlog(&self, offset: u64) -> Backlog {
        self.state.lock().chunks.iter().filter(|chunk| chunk.from >= offset).map(|chunk| chunk.size).sum()
    }

    /// What was read from an offset on.
    pub fn report(&self, offset: u64) -> Report {
        total(self.state.lock().chunks.iter().filter(|chunk| chunk.from >= offset))
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.state.lock().bytes
    }

    pub(super) fn should_persist(&self) -> bool {
        self.state.lock().should_persist()
    }

    /// Forgets every event, so that they are read again.
    pub(super) fn discard(&self) {
        self.change(|state| state.start_again(state.start));
    }

    /// Gives up what has been published for `linger`, or at once if its memory is needed.
    pub(super) fn forget_published(&self, published: u64, linger: Duration) -> Vec<Chunk> {
        let (is_pressed, now) = (self.buffer.is_pressed(), Instant::now());
        self.change(|state| {
            let count = state.chunks.partition_point(|chunk| chunk.to <= published);
            for chunk in state.chunks[..count].iter_mut().filter(|chunk| chunk.published_at.is_none()) {
                (chunk.published_at, chunk.is_closed) = (Some(now), true);
                state.has_stale_files |= chunk.rows.parts().is_some();
            }
            let has_lingered = |chunk: &Chunk| chunk.published_at.is_some_and(|at| now - at >= linger);
            let holds_memory = state.chunks[..count].iter().any(|chunk| chunk.batches().is_some());
            // The chunks of one slice are published together, so the new start is a published offset.
            let count =
                if is_pressed && holds_memory { count } else { state.chunks.partition_point(has_lingered) };
            let gone: Vec<Chunk> = state.chunks.drain(..count).collect();
            state.start = gone.last().map_or(state.start, |chunk| chunk.to);
            gone
        })
    }

    /// Changes the state, and tells the buffer and those who wait.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = change(&mut state);
        let (bytes, end) = (state.chunks.iter().map(|chunk| chunk.size.bytes).sum(), state.end());
        let earlier = std::mem::replace(&mut state.bytes, bytes);
        self.buffer.bytes.fetch_add(bytes.wrapping_sub(earlier), Ordering::Relaxed);
        self.end.send_if_modified(|own| std::mem::replace(own, end) != end);
        outcome
    }
}

impl Drop for Tail {
    fn drop(&mut self) {
        self.buffer.bytes.fetch_sub(self.state.get_mut().bytes, Ordering::Relaxed);
    }
}

pub(super) fn total<'a>(chunks: impl IntoIterator<Item = &'a Chunk>) -> Report {
    let mut sum = Report::default();
    chunks.into_iter().for_each(|chunk| sum.add(chunk.report.clone()));
    sum
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;

    /// A tail with a stretch between each two offsets, of which those at `cuts` start a slice.
    fn tail(offsets: &[u64], cuts: &[u64]) -> Tail {
        let key = TailKey { origin: Origin::Journal(1), data_source: "t".into(), partition: 0 };
        let buffer = Buffer::new(usize::MAX, Default::default());
        let tail = Tail::new(key, "nowhere".as_ref(), buffer, Pace::of(&Settings::default()));
        tail.resume(offsets[0]);
        for pair in offsets.windows(2) {
            let (report, starts_slice) =
                (Report { unparseable: 1, ..Report::default() }, cuts.contains(&pair[0]));
            tail.append(Stretch { from: pair[0], to: pair[1], events: None, report, starts_slice });
        }
        tail
    }

    #[test]
    fn it_is_read_only_from_where_a_slice_starts() {
        let tail = tail(&[10, 12, 15, 20, 21], &[15]);
        let pieces = [0, 10, 12, 15, 21, 22].map(|offset| tail.rows(offset, 0).map(|rows| rows.len()));
        assert_eq!(pieces, [None, Some(2), None, Some(1), Some(0), None]);
        assert_eq!([10, 15].map(|offset| tail.report(offset).unparseable), [4, 2]);
    }

    #[test]
    fn it_starts_again_only_at_a_published_offset_that_it_cannot_serve() {
        let ends = [5, 10, 15, 12, 30].map(|published| tail(&[10, 12, 15, 20], &[15]).resume(published));
        assert_eq!(ends, [20, 20, 20, 12, 30]);
    }

    #[test]
    fn it_takes_no_stretch_twice_and_leaves_no_gap() {
        let tail = tail(&[10, 12], &[]);
        for from in [10, 13] {
            tail.append(Stretch {
                from,
                to: 20,
                events: None,
                report: Report::default(),
                starts_slice: false,
            });
        }
        assert_eq!(tail.end(), 12);
    }

    #[test]
    fn what_is_published_lingers_and_then_frees_its_memory() {
        let tail = tail(&[10, 15, 20], &[15]);
        tail.forget_published(15, Duration::MAX);
        assert!(tail.rows(10, 0).is_some());
        tail.forget_published(15, Duration::ZERO);
        assert!(tail.rows(10, 0).is_none() && tail.rows(15, 0).is_some());
        tail.forget_published(20, Duration::ZERO);
        assert_eq!((tail.end(), tail.buffer.bytes.load(Ordering::Relaxed)), (20, 0));
    }
}
