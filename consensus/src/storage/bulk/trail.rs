//! Snapshots that trail the state.
//!
//! The log is purged up to the snapshot, and a new member gets only the log after it. So a snapshot must
//! be of a state from before the oldest command that is still needed. A few earlier states are kept for
//! that, spread evenly over the bytes of the log.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::LogIdOptionExt;

use super::segments::SEGMENT_BYTES;
use crate::StateMachine;
use crate::raft::SnapshotMeta;

/// Each holds on to whatever the state has dropped or changed since.
const CANDIDATES_MAX: usize = 8;
/// This long after a snapshot, the next is taken however little it frees,
const PAUSE: Duration = Duration::from_secs(1);
/// or this long after, if it is large and frees less than it writes.
const LONG_PAUSE: Duration = Duration::from_secs(60);
const SMALL_SNAPSHOT_BYTES: u64 = 1 << 20;

struct Candidate<S> {
    meta: SnapshotMeta,
    state: Arc<S>,
    /// The bytes of the commands applied up to it.
    position: u64,
}

pub struct Trail<S> {
    /// The newest state that no needed command precedes, unless the snapshot is of it already.
    ripe: Option<Candidate<S>>,
    /// Later states, oldest first.
    unripe: Vec<Candidate<S>>,
    /// The entries applied since a snapshot was loaded or installed.
    applied: Range<u64>,
    position: u64,
    snapshot_taken: Instant,
    snapshot_next: u64,
    snapshot_position: u64,
    /// The size of the last snapshot taken, and so about that of the next.
    pub snapshot_bytes: u64,
}

impl<S: StateMachine> Trail<S> {
    pub fn after(snapshot: &SnapshotMeta) -> Self {
        let next = snapshot.last_log_id.next_index();
        Self {
            ripe: None,
            unripe: Vec::new(),
            applied: next..next,
            position: 0,
            snapshot_taken: Instant::now(),
            snapshot_next: next,
            snapshot_position: 0,
            snapshot_bytes: 0,
        }
    }

    /// Only these are known to be right in the log. Before them, until it is purged, it may hold entries
    /// that were never committed, and that a leader's snapshot has replaced.
    pub fn applied(&self) -> Range<u64> {
        self.applied.clone()
    }

    /// Notes the state after a batch of entries with `bytes` of commands. Returns the states that are no
    /// longer kept, to be dropped outside any lock.
    pub fn advance(&mut self, meta: &SnapshotMeta, state: &Arc<S>, bytes: u64) -> Vec<Arc<S>> {
        self.applied.end = meta.last_log_id.next_index();
        self.position += bytes;
        self.unripe.push(Candidate { meta: meta.clone(), state: state.clone(), position: self.position });

        let needed = state.oldest_needed().unwrap_or(u64::MAX);
        let ripened = self.unripe.partition_point(|old| old.meta.last_log_id.next_index() <= needed);
        let mut dropped: Vec<_> =
            self.unripe.drain(..ripened).filter_map(|new| self.ripe.replace(new)).collect();
        if self.unripe.len() > CANDIDATES_MAX {
            let start = self.ripe.as_ref().map_or(self.snapshot_position, |ripe| ripe.position);
            let before = |at: usize| at.checked_sub(1).map_or(start, |at| self.unripe[at].position);
            let least_missed =
                (0..CANDIDATES_MAX).min_by_key(|&at| self.unripe[at + 1].position - before(at));
            dropped.extend(least_missed.map(|at| self.unripe.remove(at)));
        }
        dropped.into_iter().map(|old| old.state).collect()
    }

    /// Whether a snapshot is worth its cost now.
    pub fn is_due(&self, snapshot_every: u64) -> bool {
        let Some(ripe) = &self.ripe else { return false };
        let (freed, snapshot_bytes) = (ripe.position - self.snapshot_position, self.snapshot_bytes);
        let pause = if snapshot_bytes > freed.max(SMALL_SNAPSHOT_BYTES) { LONG_PAUSE } else { PAUSE };
        ripe.meta.last_log_id.next_index() - self.snapshot_next >= snapshot_every
            || freed >= 2 * snapshot_bytes.max(SEGMENT_BYTES.into())
            || freed > 0 && self.snapshot_taken.elapsed() >= pause
    }

    /// The state to take a snapshot of, if there is a newer one than the last.
    pub fn take_ripe(&mut self) -> Option<(SnapshotMeta, Arc<S>)> {
        let Candidate { meta, state, position } = self.ripe.take()?;
        (self.snapshot_next, self.snapshot_position) = (meta.last_log_id.next_index(), position);
        self.snapshot_taken = Instant::now();
        Some((meta, state))
    }
}
