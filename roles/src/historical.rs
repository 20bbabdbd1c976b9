//! The historical role: it holds segments open and runs queries on them.
//!
//! A segment is opened when a query first asks for it, so a published segment can be queried at once
//! and a restart serves at once. It is closed when a newer version hides all of it.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use dolmen_metadata::{Catalog, SegmentRecord, Visible};
use dolmen_query::{Engine, Partial, Plan, Slice};
use dolmen_segment::{Residence, Segment};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::broker::DataServer;
use crate::deep_storage::DeepStorage;
use crate::error::blocking;
use crate::store::{Replicated, now};
use crate::{Admission, Error, Ticket};

/// Linux allows a process 65,530 maps by default, and the allocator needs some of them.
const MAPPED_SEGMENTS_MAX: usize = 50_000;

/// A file's time of change moves in ticks of the kernel's clock, which are shorter than this.
const TICK_MILLIS: u64 = 20;

pub struct Historical {
    engine: Arc<Engine>,
    storage: DeepStorage,
    residence: Residence,
    heap: Admission,
    maps: Admission,
    /// By the key of the file.
    open: Mutex<HashMap<String, Open>>,
}

struct Open {
    segment: Arc<Segment>,
    /// `None` if the file was so new that another change might have left its stamp the same.
    stamp: Option<Stamp>,
    _room: Ticket,
}

/// A file's inode, length and time of change.
type Stamp = (u64, u64, i64, i64);

impl Historical {
    pub fn new(
        engine: Arc<Engine>,
        storage: DeepStorage,
        residence: Residence,
        heap_bytes: usize,
    ) -> Arc<Self> {
        let (heap, maps) = (Admission::new(heap_bytes), Admission::new(MAPPED_SEGMENTS_MAX));
        Arc::new(Self { engine, storage, residence, heap, maps, open: Mutex::default() })
    }

    /// Closes segments as they fall out of use. It runs until the catalog is shut down.
    pub async fn follow(self: Arc<Self>, mut changes: watch::Receiver<Arc<Replicated>>) {
        let mut previous = changes.borrow_and_update().clone();
        while changes.changed().await.is_ok() {
            let current = changes.borrow_and_update().clone();
            self.close_unused(&previous, &current);
            previous = current;
        }
    }

    fn close_unused(&self, previous: &Catalog, current: &Catalog) {
        for (name, timeline) in current.timelines() {
            if timeline.unused().len() != previous.timeline(name).map_or(0, |before| before.unused().len()) {
                // All of them, as a query that began before a replacement may have opened one again.
                timeline.unused().for_each(|segment| drop(self.open.lock().remove(&segment.file.key)));
                self.engine.forget(name);
            }
        }
    }

    /// A mapped file that is changed from outside would give wrong answers, or a signal if it were
    /// cut short. So each query looks at the file first, and one that has changed is checked anew.
    fn segment(&self, record: &SegmentRecord) -> Result<Arc<Segment>, Error> {
        let (key, path) = (&record.file.key, self.storage.path(&record.file.key));
        let looked_at = now();
        let file = fs::metadata(&path).map_err(Error::io("read segment file", &path))?;
        let stamp = (file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        if let Some(open) = self.open.lock().get(key).filter(|open| open.stamp == Some(stamp)) {
            return Ok(open.segment.clone());
        }
        self.open.lock().remove(key);
        let (residence, room) = self.find_room(file.len() as usize, &path)?;
        let segment = Arc::new(Segment::open(&path, residence)?);
        if (file.len(), segment.checksum()) != (record.file.bytes, record.file.checksum) {
            return Err(Error::Fault(format!(
                "segment file {} is not the one that was published",
                path.display()
            )));
        }
        let changed_at = file.ctime().saturating_mul(1000).saturating_add(file.ctime_nsec() / 1_000_000);
        let stamp = (looked_at.abs_diff(changed_at) > TICK_MILLIS).then_some(stamp);
        self.open.lock().insert(key.clone(), Open { segment: segment.clone(), stamp, _room: room });
        Ok(segment)
    }

    /// The configured residence while it has room, and the other one after that.
    fn find_room(&self, bytes: usize, path: &Path) -> Result<(Residence, Ticket), Error> {
        let mut choices = [(Residence::Mapped, &self.maps, 1), (Residence::Memory, &self.heap, bytes)];
        choices.sort_by_key(|&(residence, ..)| residence != self.residence);
        let found = choices.into_iter().find_map(|(residence, pool, cost)| {
            let mut ticket = pool.ticket();
            ticket.grow(cost).ok().map(|()| (residence, ticket))
        });
        found.ok_or_else(|| {
            Error::Fault(format!(
                "cannot open segment file {}: too many segments are open; \
                 load with a coarser segment granularity, or raise --memory",
                path.display()
            ))
        })
    }
}

impl DataServer for Historical {
    fn query(
        self: Arc<Self>,
        plan: Arc<Plan>,
        segments: Vec<Visible>,
    ) -> BoxFuture<'static, Result<Partial, Error>> {
        let engine = self.engine.clone();
        let open = move |Visible { segment: record, intervals }| match self.segment(&record) {
            Ok(segment) => Ok(Slice { id: record.id.clone(), segment, intervals }),
            Err(cause) => Err(Error::Fault(format!("segment {} is unavailable: {cause}", record.id))),
        };
        async move {
            let slices = blocking(move || segments.into_iter().map(open).collect()).await?;
            Ok(engine.execute(&plan, slices).await?)
        }
        .boxed()
    }
}
