//! Getting a result for every segment of a query: from the cache, or from one node each.
//!
//! When a node fails, only its segments are asked for again. Where they are is taken from the newest
//! catalog, but which they are never changes, so no row is counted twice or left out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dolmen_metadata::{Catalog, NodeRecord, Visible};
use dolmen_model::SegmentId;
use dolmen_query::{Packed, Partial, Plan};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;

use super::Broker;
use super::route::{Faults, Router};
use crate::cache::CacheKey;
use crate::historical::{self, Part};
use crate::links::Patience;
use crate::remote::{Blame, Failure};
use crate::{Error, Ticket};

/// How long a query waits for a segment that is being loaded.
const WAIT_FOR_LOAD: Duration = Duration::from_secs(10);
/// Without a quorum no node can be told to load it, and only a repair can bring it back.
const WAIT_WHILE_STALE: Duration = Duration::from_secs(2);
const CHECK_LOAD_EVERY: Duration = Duration::from_millis(100);
/// A repair or a restart may leave the catalog as it was, so a query that waits cannot count on seeing it.
const ASK_AGAIN_EVERY: Duration = Duration::from_secs(1);
/// A query takes no more than this from the cache, and computes the rest.
const CACHED_BYTES_MAX: usize = 16 << 20;

/// Why not every segment has a result.
pub enum Shortfall {
    /// Some have fallen out of use, or events have been published, since the query began, so it should begin again.
    Outdated,
    Failed(Error),
}

impl From<Error> for Shortfall {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

#[derive(Default)]
pub struct Gathered {
    pub partials: Vec<Partial>,
    /// Left out, which only a query that allows it may have.
    pub missing: Vec<SegmentId>,
    packed: Vec<Bytes>,
}

/// A segment that has no result yet.
struct Wanted {
    visible: Visible,
    /// Where to cache its result.
    key: Option<CacheKey>,
}

impl Wanted {
    fn file_key(&self) -> &str {
        &self.visible.segment.file.key
    }

    fn part(&self) -> Part {
        let Visible { segment, intervals } = self.visible.clone();
        Part { segment, intervals, is_for_cache: self.key.is_some() }
    }
}

impl Broker {
    pub(super) async fn gather(
        &self,
        plan: &Arc<Plan>,
        (segments, is_stale): (Vec<Visible>, bool),
        faults: &mut Faults,
        mut room: Ticket,
    ) -> Result<Gathered, Shortfall> {
        let mut gathered = Gathered::default();
        let mut pending = self.consult_cache(plan, segments, &mut gathered, &mut room).await;
        let (mut requests, mut give_up_at) = (FuturesUnordered::new(), None);
        let mut retried_at = Instant::now();
        let wait = if is_stale { WAIT_WHILE_STALE } else { WAIT_FOR_LOAD };
        loop {
            let catalog = self.store.latest();
            let (batches, stranded) = self.with_router(&catalog, faults, |router| assign(router, pending));
            requests.extend(batches.into_iter().map(|(node, (batch, has_spares))| async move {
                let is_hopeless = is_stale && !self.trusts(&self.store.latest(), node);
                let patience = Patience::for_query(has_spares, is_hopeless);
                (
                    self.ask(node, patience, plan, batch.iter().map(Wanted::part).collect()).await,
                    batch,
                    has_spares,
                )
            }));
            pending = stranded;
            if !pending.is_empty() {
                if pending.iter().any(|it| catalog.file(it.file_key()).is_none_or(|file| !file.is_used())) {
                    return Err(Shortfall::Outdated);
                }
                if plan.context.allow_partial {
                    gathered.missing.extend(pending.drain(..).map(|it| it.visible.segment.id.clone()));
                } else {
                    let is_late = *give_up_at.get_or_insert(Instant::now() + wait) < Instant::now();
                    self.with_router(&catalog, faults, |router| {
                        check_worth_waiting(router, &pending, is_late)
                    })?;
                }
            }
            let (outcome, batch, had_spares) = match requests.next().await {
                Some(answered) => answered,
                None if pending.is_empty() => break,
                None => {
                    self.store.wait_for_change(&catalog, CHECK_LOAD_EVERY).await;
                    faults.forget_files_changed(&catalog, &self.store.latest());
                    if retried_at.elapsed() > ASK_AGAIN_EVERY {
                        *faults = Faults::default();
                        retried_at = Instant::now();
                    }
                    continue;
                }
            };
            match outcome {
                Ok(packed) => self.accept(packed, &batch, &mut gathered),
                Err(Failure { blame: Blame::Node(node), .. }) if had_spares => {
                    faults.pass_over(node);
                    pending.extend(batch);
                }
                Err(failure) => {
                    faults.record(failure)?;
                    pending.extend(batch);
                }
            }
        }
        if !gathered.packed.is_empty() {
            let packed = std::mem::take(&mut gathered.packed);
            gathered.partials.push(self.engine.unpack(plan, packed).await.map_err(Error::from)?);
        }
        Ok(gathered)
    }

    /// Returns the segments that the cache has no result for.
    async fn consult_cache(
        &self,
        plan: &Plan,
        segments: Vec<Visible>,
        gathered: &mut Gathered,
        room: &mut Ticket,
    ) -> Vec<Wanted> {
        let (reads, writes) = (plan.context.use_cache, plan.context.populate_cache);
        let fingerprint = ((reads || writes) && !self.cache.is_off()).then(|| plan.fingerprint()).flatten();
        let Some((fingerprint, cluster)) = fingerprint.zip(self.links.peers.cluster_id()) else {
            return segments.into_iter().map(|visible| Wanted { visible, key: None }).collect();
        };
        let key = |it: &Visible| CacheKey::new(cluster, &fingerprint, &it.segment.file, &it.intervals);
        let keys: Vec<CacheKey> = segments.iter().map(key).collect();
        let mut hits =
            if reads { self.cache.get(&keys, CACHED_BYTES_MAX).await } else { Vec::new() }.into_iter();
        let mut misses = Vec::new();
        for (visible, key) in segments.into_iter().zip(keys) {
            match hits.next().flatten().filter(|hit| room.grow(hit.len()).is_ok()) {
                Some(hit) => gathered.packed.push(hit),
                None => misses.push(Wanted { visible, key: writes.then_some(key) }),
            }
        }
        misses
    }

    async fn ask(
        &self,
        node: u64,
        patience: Patience,
        plan: &Arc<Plan>,
        parts: Vec<Part>,
    ) -> Result<Packed, Failure> {
        let keys: Vec<_> = parts.iter().map(|part| part.segment.clone()).collect();
        let mut outcome = match node == self.links.own_id() {
            true => {
                let _counted = self.historical.activity.count(plan);
                self.historical.query(plan, parts).await
            }
            false => historical::ask(self.asking(plan, node, patience), parts).await,
        };
        // Blame must fall on something that was asked for, or the same request would be sent for ever.
        if let Err(Failure { blame, .. }) = &mut outcome
            && let Blame::Files(_, blamed) = blame
            && !blamed.first().is_some_and(|key| keys.iter().any(|segment| segment.file.key == **key))
        {
            *blame = Blame::Node(node);
        }
        outcome
    }

    fn accept(&self, Packed { each, rest }: Packed, batch: &[Wanted], gathered: &mut Gathered) {
        let entries = each.iter().filter_map(|(index, bytes)| Some((batch.get(*index)?.key?, bytes.clone())));
        self.cache.put(entries.collect());
        gathered.packed.extend(each.into_iter().map(|(_, bytes)| bytes));
        gathered.partials.extend(rest);
    }

    fn with_router<T>(&self, catalog: &Catalog, faults: &Faults, work: impl FnOnce(&Router<'_>) -> T) -> T {
        let own_id = self.links.own_id();
        let trusts = |node: &NodeRecord| self.links.trusts(node);
        let (is_own_historical, preferred_tiers) = (self.is_historical, &self.preferred_tiers[..]);
        let only = (!self.is_broker).then_some(own_id);
        work(&Router { catalog, faults, own_id, is_own_historical, only, preferred_tiers, trusts: &trusts })
    }
}

/// For each node its segments, and whether all of them could be had elsewhere.
type Batches = BTreeMap<u64, (Vec<Wanted>, bool)>;

/// Also returns the segments that have no route.
fn assign(router: &Router<'_>, segments: Vec<Wanted>) -> (Batches, Vec<Wanted>) {
    let (mut batches, mut stranded) = (Batches::new(), Vec::new());
    for wanted in segments {
        match router.route(wanted.file_key()) {
            Some(route) => {
                let (batch, has_spares) = batches.entry(route.node).or_insert((Vec::new(), true));
                batch.push(wanted);
                *has_spares &= route.has_spare;
            }
            None => stranded.push(wanted),
        }
    }
    (batches, stranded)
}

/// Fails, naming what is missing, unless every one of the segments is on its way.
fn check_worth_waiting(router: &Router<'_>, stranded: &[Wanted], is_late: bool) -> Result<(), Error> {
    let Some(first) = stranded.iter().find(|it| is_late || !router.is_on_its_way(it.file_key())) else {
        return Ok(());
    };
    let id = &first.visible.segment.id;
    let what = match stranded.len() - 1 {
        0 => format!("segment {id} is unavailable"),
        others => format!("segment {id} and {others} more are unavailable"),
    };
    Err(match router.explain(first.file_key()) {
        Error::Fault(cause) => Error::Fault(format!("{what}: {cause}")),
        cause => Error::Unavailable(format!("{what}: {cause}")),
    })
}
