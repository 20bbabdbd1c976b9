//! Bounds the memory that request bodies hold, however many arrive at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::Error;

/// A pool of bytes.
#[derive(Debug, Clone)]
pub struct Admission {
    limit: usize,
    used: Arc<AtomicUsize>,
}

impl Admission {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, used: Arc::default() }
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    /// A claim on no bytes yet.
    pub fn ticket(&self) -> Ticket {
        Ticket { pool: self.clone(), bytes: 0 }
    }
}

/// Bytes that go back to the pool when this is dropped.
#[derive(Debug)]
pub struct Ticket {
    pool: Admission,
    bytes: usize,
}

impl Ticket {
    /// A further claim on the same pool, of no bytes yet.
    pub(crate) fn another(&self) -> Self {
        self.pool.ticket()
    }

    /// Claims more bytes.
    pub fn grow(&mut self, bytes: usize) -> Result<(), Error> {
        let Admission { limit, used } = &self.pool;
        if self.bytes.saturating_add(bytes) > *limit {
            return Err(Error::TooLarge(
                "the request is too large for this node's memory; raise --memory".into(),
            ));
        }
        used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |used| {
            Some(used + bytes).filter(|total| total <= limit)
        })
        .map_err(|_| Error::Busy("too many requests are under way or waiting; try again".into()))?;
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.pool.used.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
