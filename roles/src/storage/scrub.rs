//! Looking for trouble on the shelf, which the keeper then mends.
//!
//! The sweep lists the files every few seconds, and so notices what was done to them from outside. The
//! scrub slowly reads every byte, and so notices what a disk did to them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{Catalog, FileKey};
use tokio::time::{Instant, sleep, timeout};

use super::shelf::Stamp;
use super::{Alerts, DeepStorage, orphan_test};
use crate::error::blocking;

const SWEEP_EVERY: Duration = Duration::from_secs(3);
/// The sweep of a large shelf rests this many times as long as it took.
const SWEEP_REST: u32 = 50;
/// A sweep may have been slow only because the process was paused.
const SWEEP_REST_MAX: Duration = Duration::from_secs(30);
const SCRUB_BYTES_PER_SECOND: f64 = 32e6;

/// Runs until it is dropped.
pub async fn sweep(storage: Arc<DeepStorage>, alerts: Arc<Alerts>) {
    let mut stamps = None;
    loop {
        let (started, catalog) = (Instant::now(), storage.store.latest());
        let (storage_now, catalog_now, alerts) = (storage.clone(), catalog.clone(), alerts.clone());
        let swept = blocking(move || {
            let mut found = storage_now.shelf.list()?.into_iter().collect();
            compare(stamps.as_ref(), &found, &catalog_now, storage_now.links.own_id(), &alerts);
            // A file can be verified only once it is published, and is new until then.
            found.retain(|key, _| catalog_now.file(key).is_some());
            Ok(Some(found))
        });
        stamps = swept.await.unwrap_or_else(|error| {
            tracing::error!(%error, "cannot sweep the segment files");
            None
        });
        sleep((started.elapsed() * SWEEP_REST).min(SWEEP_REST_MAX)).await;
        // A task that ends may leave orphans.
        let running: Vec<_> = catalog.running_tasks().map(|task| task.id.clone()).collect();
        let has_ended =
            |now: &Catalog| running.iter().any(|id| now.task(id).is_none_or(|task| task.ended.is_some()));
        let _ = timeout(SWEEP_EVERY, storage.store.wait_for(has_ended)).await;
    }
}

/// A new file is doubted like a changed one, as it may have been changed before it was first seen.
/// The files that are there at the start are left to the scrub.
fn compare(
    earlier: Option<&HashMap<FileKey, Stamp>>,
    found: &HashMap<FileKey, Stamp>,
    catalog: &Catalog,
    node: u64,
    alerts: &Alerts,
) {
    let is_orphan = orphan_test(catalog);
    for (key, stamp) in found {
        let needs_a_look = match catalog.file(key) {
            None => is_orphan(key),
            Some(file) => file.replica(node).is_none() || (catalog.storage().is_some() && !file.offloaded),
        };
        if catalog.file(key).is_some() && earlier.is_some_and(|earlier| earlier.get(key) != Some(stamp)) {
            alerts.doubt(key.clone());
        } else if needs_a_look {
            alerts.look_at(key.clone());
        }
    }
    // The count spares most sweeps a pass over the files of the whole cluster.
    let has_part = |key: &&FileKey| catalog.file(key).is_some_and(|file| file.replica(node).is_some());
    if found.keys().filter(has_part).count() as u64 != catalog.load(node).files {
        let held = catalog.files().filter(|(_, file)| file.replica(node).is_some_and(|replica| replica.held));
        held.filter(|(key, _)| !found.contains_key(*key)).for_each(|(key, _)| alerts.look_at(key.clone()));
    }
}

/// Verifies every file at the start, and again after each `period`. Runs until it is dropped.
pub async fn scrub(storage: Arc<DeepStorage>, alerts: Arc<Alerts>, period: Duration) {
    loop {
        let (started, shelf) = (Instant::now(), storage.shelf.clone());
        let mut files = blocking(move || shelf.list()).await.unwrap_or_default();
        // So that a node that is restarted often still gets round to each.
        fastrand::shuffle(&mut files);
        for (key, _) in files {
            let Some(segment) = storage.store.latest().file(&key).map(|file| file.segment.clone()) else {
                continue;
            };
            let (shelf, bytes) = (storage.shelf.clone(), segment.file.bytes);
            if blocking(move || shelf.verify(&segment.file)).await.is_err() {
                alerts.doubt(key);
            }
            sleep(Duration::from_secs_f64(bytes as f64 / SCRUB_BYTES_PER_SECOND)).await;
        }
        sleep(period.saturating_sub(started.elapsed())).await;
    }
}
