//! Dealing morsels to the workers of one query.
//!
//! Each worker takes a segment of its own while there are any, so that binding, which may read a
//! whole dictionary, runs in parallel too. After that it helps with the segments of the others.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use dolmen_segment::Segment;
use parking_lot::Mutex;

use super::worker::BoundSegment;
use crate::morsel::Morsel;
use crate::{Error, Slice};

pub struct Queue(Mutex<State>);

struct State {
    unopened: std::vec::IntoIter<Slice>,
    /// A segment's binding is freed as soon as no worker holds it.
    open: Vec<Weak<Share>>,
}

/// The morsels of one segment.
pub struct Share {
    pub segment: Arc<Segment>,
    /// Filled by the first worker to run a morsel.
    pub bound: OnceLock<Result<Option<BoundSegment>, Error>>,
    morsels: Vec<Morsel>,
    taken: AtomicUsize,
}

impl Share {
    pub fn take(&self) -> Option<&Morsel> {
        self.morsels.get(self.taken.fetch_add(1, Ordering::Relaxed))
    }

    fn left(&self) -> usize {
        self.morsels.len().saturating_sub(self.taken.load(Ordering::Relaxed))
    }
}

impl Queue {
    pub fn new(slices: Vec<Slice>) -> Self {
        Self(Mutex::new(State { unopened: slices.into_iter(), open: Vec::new() }))
    }

    /// What a worker that has run out of morsels should go on with, if anything is left.
    pub fn next_share(&self) -> Result<Option<Arc<Share>>, Error> {
        let mut state = self.0.lock();
        state.open.retain(|share| share.strong_count() > 0);
        let Some(slice) = state.unopened.next() else {
            let open = state.open.iter().filter_map(Weak::upgrade);
            return Ok(open.max_by_key(|share| share.left()).filter(|share| share.left() > 0));
        };
        let morsels = slice.morsels()?;
        let share =
            Arc::new(Share { segment: slice.segment, bound: OnceLock::new(), morsels, taken: 0.into() });
        state.open.push(Arc::downgrade(&share));
        Ok(Some(share))
    }
}
