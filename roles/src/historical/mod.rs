//! The historical role: it runs queries on the segments on its shelf.
//!
//! A request names exactly the segments to read, so a historical needs no catalog to answer, and its
//! answer is never of another version than the broker meant. The keeper does its loading and dropping.

mod activity;
mod open;
mod remote;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use activity::Activity;
use dolmen_metadata::{FileKey, SegmentRecord};
use dolmen_model::{Interval, SegmentId};
use dolmen_query::{Engine, Packed, Partial, Plan, Slice};
use dolmen_sabotage::step;
pub use open::OpenSegments;
pub use remote::ask;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::error::blocking;
use crate::remote::{Blame, Failure};
use crate::storage::{Alerts, Watched};
use crate::store::Store;

type Files = HashMap<SegmentId, Arc<Watched>>;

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
        let historical = self.clone();
        let (slices, files) = blocking(move || Ok(historical.open(parts))).await??;
        self.activity.segments_read.fetch_add(slices.len() as u64, Ordering::Relaxed);
        let packed = self.engine.execute_packing(plan, slices, &wanted).await;
        step("query", "read");
        let (is_quick, files) = (files.len() <= FILES_CHECKED_IN_PLACE, Arc::new(files));
        let all = files.clone();
        let check = move || Ok(all.values().try_for_each(|file| file.check()));
        let checked = if is_quick { check() } else { blocking(check).await }?;
        let mut packed = checked.map_err(Into::into).and(packed).map_err(|error| self.failure(error))?;
        let watch = |partial: Partial| {
            let files = files.clone();
            partial.checked_by(move |id| files.get(id).map_or(Ok(()), |file| file.check()))
        };
        packed.rest = packed.rest.into_iter().map(watch).collect();
        Ok(packed)
    }

    fn open(&self, parts: Vec<Part>) -> Result<(Vec<Slice>, Files), Failure> {
        let mut files = Files::with_capacity(parts.len());
        let (mut slices, mut unreadable, mut first_error) = (Vec::new(), Vec::<FileKey>::new(), None);
        for Part { segment: record, intervals, .. } in parts {
            match self.segments.get(&record.id.data_source, &record.file) {
                Ok((segment, file)) => {
                    slices.push(Slice { id: record.id.clone(), segment, intervals });
                    files.insert(record.id.clone(), file);
                }
                Err(error) => {
                    unreadable.push(record.file.key.as_str().into());
                    first_error.get_or_insert(error);
                }
            }
        }
        first_error.map_or(Ok((slices, files)), |error| Err(self.blame_files(error, unreadable)))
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
