//! The upkeep of external deep storage: a current catalog beside the files, so that the cluster can be
//! rebuilt from there alone; no file too many, and none missing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{Catalog, Order, TaskState};
use tokio::time::{Instant, sleep, timeout};

use super::Term;
use crate::error::blocking;
use crate::storage::orphan_test;
use crate::store::Snapshot;
use crate::{Error, ExternalStorage};

const AUDIT_EVERY_MAX: Duration = Duration::from_secs(600);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// So many lost files are put back at a time.
const ORDERS_MAX: usize = 10_000;

impl Term<'_> {
    pub(super) async fn archive(&self) {
        let (store, audit_every) = (&self.of.store, self.of.settings.scrub_every.min(AUDIT_EVERY_MAX));
        store.wait_for(|catalog| catalog.storage().is_some()).await;
        let (mut audited, mut is_failing) = (None::<(Snapshot, Instant)>, false);
        loop {
            let (catalog, started) = (store.latest(), Instant::now());
            let needs_audit = |now: &Catalog| {
                audited
                    .as_ref()
                    .is_none_or(|(then, at)| at.elapsed() >= audit_every || leaves_orphans(then, now))
            };
            let audits = needs_audit(&catalog);
            match self.tend_external(&catalog, audits).await {
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!(%error, "cannot keep deep storage up to date; trying again");
                    }
                    sleep(RETRY_AFTER).await;
                    continue;
                }
                Ok(()) if audits => audited = Some((catalog.clone(), Instant::now())),
                Ok(()) => {}
            }
            is_failing = false;
            // A large catalog is saved less often.
            sleep(started.elapsed()).await;
            let failures = failures(&catalog);
            let is_due = |now: &Catalog| now.revision() > now.archived() || self::failures(now) != failures;
            let _ = timeout(audit_every, store.wait_for(is_due)).await;
        }
    }

    /// The catalog goes first, so that the newest one there never names a file that has been deleted.
    async fn tend_external(&self, catalog: &Snapshot, audits: bool) -> Result<(), Error> {
        let Some(external) = self.of.storage.own_external().await? else { return Ok(()) };
        let is_lost = audits && external.revisions().await?.pop().unwrap_or_default() < catalog.archived();
        if catalog.revision() > catalog.archived() || is_lost {
            external.put_catalog(catalog.revision(), Arc::new(Catalog::clone(catalog))).await?;
            self.order(catalog, vec![Order::Archived(catalog.revision())]).await?;
        }
        if audits { self.audit(external, catalog.clone()).await } else { Ok(()) }
    }

    /// `catalog` is older than the listing, so every file that it calls offloaded must be in that.
    async fn audit(&self, external: &ExternalStorage, catalog: Snapshot) -> Result<(), Error> {
        let (listing, compared) = (external.list_segments().await?, catalog.clone());
        let (orphans, missing) =
            blocking(move || Ok(compare(&compared, listing.into_iter().collect()))).await?;
        if !missing.is_empty() {
            tracing::warn!(files = missing.len(), "deep storage has lost files; putting them back");
            self.order(&catalog, missing).await?;
        }
        external.delete_segments(orphans).await
    }
}

/// The orphans among the files found, and an order for each missing file that a node can put back.
fn compare(catalog: &Catalog, found: HashMap<String, u64>) -> (Vec<String>, Vec<Order>) {
    let mut orders = Vec::new();
    for (key, file) in catalog.files().filter(|(_, file)| file.offloaded) {
        if found.get(&**key) == Some(&file.segment.file.bytes) {
            continue;
        }
        if catalog.replicas(file).any(|(_, replica)| replica.held) {
            orders.extend((orders.len() < ORDERS_MAX).then(|| Order::Reoffload(key.clone())));
        } else {
            tracing::error!(segment = %file.segment.id, file = &**key, "deep storage has lost a file that no node has");
        }
    }
    let is_orphan = orphan_test(catalog);
    (found.into_keys().filter(|key| is_orphan(key)).collect(), orders)
}

fn leaves_orphans(then: &Catalog, now: &Catalog) -> bool {
    failures(then) != failures(now) || now.files_changed_since(then).any(|key| now.file(key).is_none())
}

/// A number that changes when a task fails.
fn failures(catalog: &Catalog) -> u64 {
    let failed = catalog.tasks().filter(|task| matches!(task.state, TaskState::Failed { .. }));
    failed.fold(0, |sum, task| sum.wrapping_add(task.version))
}
