//! The historical role: it runs queries on the segments on its shelf.
//!
//! A request names exactly the segments to read, so a historical needs no catalog to answer, and its
//! answer is never of another version than the broker meant. The keeper does its loading and dropping.

mod activity;
mod open;
mod remote;

use std::cell::LazyCell;
use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use activity::Activity;
pub use activity::rows_of;
use dolmen_metadata::{FileKey, SegmentRecord};
use dolmen_model::{Interval, SegmentId};
use dolmen_query::{Engine, Packed, Partial, Plan, Slice};
use dolmen_sabotage::step;
pub use open::OpenSegments;
use open::Opened;
pub use remote::ask;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::error::blocking;
use crate::remote::{Blame, Failure};
use crate::storage::{Alerts, Calm, Watched};
use crate::store::Store;

type Files = Arc<[(Arc<SegmentRecord>, Arc<Watched>)]>;

const CLOSE_REST: Duration = Duration::from_millis(500);
/// Looking at so many takes no longer than passing the work to another thread.
const FILES_CHECKED_IN_PLACE: usize = 128;
/// A query that began before a segment fell out of use may have opened it again.
const CLOSE_EVERY: Duration = Duration::from_secs(30);

/// The part of a segment that a historical is asked to read.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Part {
    pub segment: Arc<SegmentRecord>,
    pub intervals: Vec<Interval>,
    /// Whether the broker would like its result by itself, to cache.
    pub is_for_cache: bool,
}

pub struct Historical {
    pub activity: Activity,
    node: u64,
    engine: Arc<Engine>,
    segments: OpenSegments,
    alerts: Arc<Alerts>,
}

impl Historical {
    pub fn new(node: u64, engine: Arc<Engine>, segments: OpenSegments, alerts: Arc<Alerts>) -> Arc<Self> {
        Arc::new(Self { activity: Activity::default(), node, engine, segments, alerts })
    }

    /// Closes segments as they fall out of use. Runs until it is dropped.
    pub async fn follow(self: Arc<Self>, store: Store) {
        loop {
            let catalog = store.latest();
            self.segments.close_stale(&catalog, self.node).iter().for_each(|name| self.engine.forget(name));
            tokio::time::sleep(CLOSE_REST).await;
            store.wait_for_change(&catalog, CLOSE_EVERY).await;
        }
    }

    /// Runs `plan` over exactly `parts`.
    pub async fn query(self: &Arc<Self>, plan: &Arc<Plan>, parts: Vec<Part>) -> Result<Packed, Failure> {
        let wanted: Vec<usize> = (0..parts.len()).filter(|&index| parts[index].is_for_cache).collect();
        let calm = self.segments.touches.calm();
        let known = calm.and_then(|calm| self.segments.known(parts.iter().map(|it| &it.segment.file), calm));
        let (opened, parts) = match known {
            Some(opened) => (opened, parts),
            None => {
                let historical = self.clone();
                blocking(move || Ok(historical.open(&parts, calm).map(|opened| (opened, parts)))).await??
            }
        };
        let take_apart = |(Part { segment: record, intervals, .. }, (segment, file)): (Part, Opened)| {
            (Slice { id: record.id.clone(), segment, intervals }, (record, file))
        };
        let (slices, files): (Vec<_>, Vec<_>) = parts.into_iter().zip(opened).map(take_apart).unzip();
        self.activity.segments_read.fetch_add(slices.len() as u64, Ordering::Relaxed);
        self.activity.rows_read.fetch_add(rows_of(&slices), Ordering::Relaxed);
        let (packed, files) = (self.engine.execute_packing(plan, slices, &wanted).await, Files::from(files));
        step("query", "read");
        let checked = match calm.is_some() && self.segments.touches.calm() == calm {
            true => Ok(()),
            false => check(files.clone()).await?,
        };
        let mut packed = checked.map_err(Into::into).and(packed).map_err(|error| self.failure(error))?;
        packed.rest = packed.rest.into_iter().map(|partial| watch(partial, files.clone())).collect();
        Ok(packed)
    }

    fn open(&self, parts: &[Part], calm: Option<Calm>) -> Result<Vec<Opened>, Failure> {
        let (mut opened, mut unreadable, mut first_error) = (Vec::new(), Vec::<FileKey>::new(), None);
        for Part { segment: record, .. } in parts {
            match self.segments.get(&record.id.data_source, &record.file, calm) {
                Ok(segment) => opened.push(segment),
                Err(error) => {
                    unreadable.push(record.file.key.as_str().into());
                    first_error.get_or_insert(error);
                }
            }
        }
        first_error.map_or(Ok(opened), |error| Err(self.blame_files(error, unreadable)))
    }

    /// Finds who is to blame for an error of the engine, which a scan may meet long after it began.
    pub fn failure(&self, error: dolmen_query::Error) -> Failure {
        let key = match &error {
            dolmen_query::Error::Segment(cause) => {
                cause.file().and_then(|path| Path::new(path).file_name()?.to_str())
            }
            dolmen_query::Error::Peer(text) => return Failure::from_text(text),
            _ => None,
        };
        match key.map(FileKey::from) {
            Some(key) => self.blame_files(error.into(), vec![key]),
            None => Error::from(error).into(),
        }
    }

    fn blame_files(&self, error: Error, keys: Vec<FileKey>) -> Failure {
        keys.iter().for_each(|key| self.alerts.doubt(key.clone()));
        Failure { error, blame: Blame::Files(self.node, keys) }
    }
}

/// The inner error names a file that has been changed.
async fn check(files: Files) -> Result<Result<(), dolmen_segment::Error>, Error> {
    let is_quick = files.len() <= FILES_CHECKED_IN_PLACE;
    let check = move || Ok(files.iter().try_for_each(|(_, file)| file.check()));
    if is_quick { check() } else { blocking(check).await }
}

/// Has a scan look at each file as it reads it. Other queries have read theirs already.
fn watch(partial: Partial, files: Files) -> Partial {
    let by_id: LazyCell<HashMap<SegmentId, Arc<Watched>>, _> =
        LazyCell::new(move || files.iter().map(|(record, file)| (record.id.clone(), file.clone())).collect());
    partial.checked_by(move |id| by_id.get(id).map_or(Ok(()), |file| file.check()))
}
