//! The events between two offsets of a partition.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use dolmen_ingest::stream::{Events, Part, view};
use dolmen_metadata::Report;
use dolmen_segment::Segment;

use super::Backlog;
use crate::Error;
use crate::storage::Watched;

/// Small batches are read as one segment, which is made again whenever one is added. So they stay few.
const JOINED_ROWS_MAX: u64 = 4096;
const JOINED_BATCHES_MAX: usize = 256;
/// A batch is held as it came, and again in the columns that queries have read.
const COPIES: usize = 2;

/// What a tail is given.
pub struct Stretch {
    /// The offset at which the last one ended.
    pub from: u64,
    pub to: u64,
    /// All the rows between the offsets, if there are any.
    pub events: Option<Events>,
    pub report: Report,
    /// Whether a handoff ends or has ended at `from`. It is then kept apart from what came before.
    pub starts_slice: bool,
}

/// Rows that can be queried. Clones share them.
#[derive(Clone)]
pub enum Rows {
    Buffered(Arc<Batches>),
    Persisted(Arc<[Arc<Part>]>, Arc<[Watched]>),
}

pub struct Batches {
    pub(super) events: Vec<Arc<Events>>,
    view: OnceLock<Result<Vec<Arc<Segment>>, Error>>,
}

impl Rows {
    fn buffered(events: Vec<Arc<Events>>) -> Self {
        Self::Buffered(Arc::new(Batches { events, view: OnceLock::new() }))
    }

    /// Whether [`segments`](Self::segments) has nothing to compute.
    pub fn are_ready(&self) -> bool {
        !matches!(self, Self::Buffered(batches) if batches.view.get().is_none())
    }

    pub fn parts(&self) -> Option<&[Arc<Part>]> {
        if let Self::Persisted(parts, _) = self { Some(parts) } else { None }
    }

    /// Fails if a file that they are in has been changed.
    pub fn check(&self) -> Result<(), dolmen_segment::Error> {
        if let Self::Persisted(_, files) = self {
            files.iter().map(Watched::check).fold(Ok(()), first_error)
        } else {
            Ok(())
        }
    }

    pub fn segments(&self) -> Result<Vec<Arc<Segment>>, Error> {
        match self {
            Self::Buffered(batches) => {
                batches.view.get_or_init(|| Ok(view("unpublished events", &batches.events)?)).clone()
            }
            Self::Persisted(parts, _) => Ok(parts.iter().map(|part| part.segment().clone()).collect()),
        }
    }
}

pub struct Chunk {
    pub from: u64,
    pub to: u64,
    pub rows: Rows,
    pub report: Report,
    pub size: Backlog,
    pub starts_slice: bool,
    /// Whether it takes no more events, as it is being persisted.
    pub is_closed: bool,
    /// When this node saw that it had been published.
    pub published_at: Option<Instant>,
}

impl Chunk {
    pub fn persisted(
        (from, to): (u64, u64),
        parts: Vec<Part>,
        report: Report,
        since: Option<Instant>,
    ) -> Self {
        let size = Backlog { rows: parts.iter().map(Part::rows).sum(), bytes: 0, parts: parts.len(), since };
        let files = parts.iter().map(|part| Watched::new(part.path().into())).collect();
        let rows = Rows::Persisted(parts.into_iter().map(Arc::new).collect(), files);
        Self { from, to, rows, report, size, starts_slice: false, is_closed: true, published_at: None }
    }

    pub fn buffered(Stretch { from, to, events, report, starts_slice }: Stretch) -> Self {
        let size = Backlog {
            rows: events.as_ref().map_or(0, |events| events.rows() as u64),
            bytes: size_of::<Self>() + COPIES * events.as_ref().map_or(0, Events::heap_bytes),
            parts: 0,
            since: Some(Instant::now()),
        };
        let rows = Rows::buffered(events.into_iter().map(Arc::new).collect());
        Self { from, to, rows, report, size, starts_slice, is_closed: false, published_at: None }
    }

    pub fn batches(&self) -> Option<&[Arc<Events>]> {
        if let Rows::Buffered(batches) = &self.rows { Some(&batches.events) } else { None }
    }

    /// Takes in the chunk that follows, or gives it back.
    pub fn absorb(&mut self, next: Self) -> Option<Self> {
        let (Some(own), Some(more)) = (self.batches(), next.batches()) else { return Some(next) };
        let fits = own.len() < JOINED_BATCHES_MAX && self.size.rows + next.size.rows <= JOINED_ROWS_MAX;
        if !fits || self.is_closed || next.starts_slice {
            return Some(next);
        }
        if !more.is_empty() {
            self.rows = Rows::buffered([own, more].concat());
            self.size = [self.size, next.size].into_iter().sum();
        }
        self.to = next.to;
        self.report.add(next.report);
        None
    }
}

/// For looking at every file even after one has failed, as the others are deleted with it.
pub(super) fn first_error<E>(so_far: Result<(), E>, next: Result<(), E>) -> Result<(), E> {
    so_far.and(next)
}
