//! When a tail is persisted, and when it is handed off.

use std::time::{Duration, Instant};

use dolmen_ingest::stream::Sizing;

use crate::Settings;

/// Every query reads every part, so a tail with this many is handed off.
pub const PARTS_MAX: usize = 64;

#[derive(Debug, Clone, Copy)]
pub struct Pace {
    pub persist_rows: u64,
    pub persist_bytes: usize,
    pub persist_every: Duration,
    pub handoff_rows: u64,
    pub handoff_every: Duration,
    pub sizing: Sizing,
}

impl Pace {
    pub(super) fn of(settings: &Settings) -> Self {
        Self {
            persist_rows: settings.persist_rows,
            persist_bytes: usize::MAX,
            persist_every: settings.persist_every,
            handoff_rows: settings.handoff_rows,
            handoff_every: settings.handoff_every,
            sizing: Sizing::default(),
        }
    }
}

/// What some chunks add up to.
#[derive(Debug, Clone, Copy, Default)]
pub struct Backlog {
    pub rows: u64,
    /// Of memory.
    pub bytes: usize,
    pub parts: usize,
    /// When this node got the first of them.
    pub since: Option<Instant>,
}

impl Backlog {
    /// Whether it should be handed off.
    pub fn is_due(&self, pace: &Pace) -> bool {
        self.rows >= pace.handoff_rows || self.parts >= PARTS_MAX || self.is_older_than(pace.handoff_every)
    }

    pub(super) fn is_older_than(&self, age: Duration) -> bool {
        self.since.is_some_and(|since| since.elapsed() >= age)
    }
}

impl std::iter::Sum for Backlog {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, next| Self {
            rows: sum.rows + next.rows,
            bytes: sum.bytes + next.bytes,
            parts: sum.parts + next.parts,
            since: sum.since.into_iter().chain(next.since).min(),
        })
    }
}
