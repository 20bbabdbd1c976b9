//! The segments that are open.
//!
//! A segment is opened when a query first asks for it, so a restart serves at once. It is closed when it
//! falls out of use, or moves to another node.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;
use std::sync::Arc;

use dolmen_metadata::{Catalog, SegmentFile};
use dolmen_segment::{Residence, Segment};
use parking_lot::Mutex;

use crate::storage::shelf::{Stamp, check_identity};
use crate::storage::{Calm, Shelf, Touches, Watched};
use crate::store::now;
use crate::{Admission, Error, Ticket};

/// Linux allows a process 65,530 maps by default, and the allocator needs some of them.
const MAPPED_SEGMENTS_MAX: usize = 50_000;

/// A file's time of change moves in ticks of the kernel's clock, which are shorter than this.
const TICK_MILLIS: u64 = 20;

pub struct OpenSegments {
    pub touches: Touches,
    shelf: Shelf,
    residence: Residence,
    heap: Admission,
    maps: Admission,
    /// By the key of the file.
    open: Mutex<HashMap<String, Open>>,
}

pub type Opened = (Arc<Segment>, Arc<Watched>);

struct Open {
    opened: Opened,
    data_source: Arc<str>,
    /// `None` if the file was so new that another change might have left its stamp the same.
    stamp: Option<Stamp>,
    /// In which the file was last found unchanged.
    calm: Option<Calm>,
    _room: Ticket,
}

impl OpenSegments {
    pub fn new(shelf: Shelf, residence: Residence, heap_bytes: usize) -> Self {
        let (heap, maps) = (Admission::new(heap_bytes), Admission::new(MAPPED_SEGMENTS_MAX));
        Self { touches: Touches::new(shelf.dir()), shelf, residence, heap, maps, open: Mutex::default() }
    }

    /// Closes what `node` has no more use for, and returns the data sources of that.
    pub fn close_stale(&self, catalog: &Catalog, node: u64) -> HashSet<Arc<str>> {
        let is_wanted =
            |key: &str| catalog.file(key).is_some_and(|it| it.is_used() && it.replica(node).is_some());
        let closed: Vec<_> = self.open.lock().extract_if(|key, _| !is_wanted(key)).collect();
        closed.into_iter().map(|(_, open)| open.data_source).collect()
    }

    /// The segments of `files`, if all have been found unchanged in this calm. It does not block.
    pub fn known<'a>(&self, files: impl Iterator<Item = &'a SegmentFile>, calm: Calm) -> Option<Vec<Opened>> {
        let all = self.open.lock();
        let find = |file: &SegmentFile| {
            let open = all.get(&file.key)?;
            (open.calm == Some(calm) && open.opened.0.checksum() == file.checksum)
                .then(|| open.opened.clone())
        };
        files.map(find).collect()
    }

    /// A mapped file that is changed from outside would give wrong answers, or a signal if it were
    /// cut short. So this looks at the file first, and one that has changed is checked anew.
    pub fn get(
        &self,
        data_source: &Arc<str>,
        file: &SegmentFile,
        calm: Option<Calm>,
    ) -> Result<Opened, Error> {
        let (path, looked_at) = (self.shelf.path(&file.key)?, now());
        let found = fs::metadata(&path).map_err(Error::io("read segment file", &path))?;
        let stamp = Stamp::of(&found);
        let is_current =
            |open: &&mut Open| open.stamp == Some(stamp) && open.opened.0.checksum() == file.checksum;
        if let Some(open) = self.open.lock().get_mut(&file.key).filter(is_current) {
            open.calm = calm;
            return Ok(open.opened.clone());
        }
        self.open.lock().remove(&file.key);
        let (residence, room) = self.find_room(found.len() as usize, &path)?;
        let watched = Arc::new(Watched::new(path.clone()));
        let segment = Arc::new(Segment::open(&path, residence)?);
        check_identity(&path, (found.len(), segment.checksum()), file)?;
        let stamp = (looked_at.abs_diff(stamp.changed_at_millis()) > TICK_MILLIS).then_some(stamp);
        let opened = (segment, watched);
        let open =
            Open { opened: opened.clone(), data_source: data_source.clone(), stamp, calm: None, _room: room };
        self.open.lock().insert(file.key.clone(), open);
        Ok(opened)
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
