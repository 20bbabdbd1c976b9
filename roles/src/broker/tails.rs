//! Getting a result for the events after a query's segments: for each partition, from one replica.
//!
//! The offsets are those of the query's catalog and never change. If no replica has them any more, the
//! query begins again.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{Catalog, Origin, Role};
use dolmen_model::text::quote;
use dolmen_model::{Interval, SegmentId};
use dolmen_query::{Partial, Plan};
use futures::future::join_all;
use tokio::time::Instant;

use super::Broker;
use super::gather::Shortfall;
use crate::links::Patience;
use crate::realtime::TailKey;
use crate::remote::{Blame, Failure};
use crate::streams::serve::{self, Found, Miss, Request, Want};
use crate::{Error, journal};

/// How long a query waits for a replica to catch up, or for a partition to get a new one.
const WAIT_FOR_REPLICA: Duration = Duration::from_secs(15);
const ASK_AGAIN_EVERY: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Tails {
    pub partials: Vec<Partial>,
    pub extent: Option<Interval>,
    /// Left out, which only a query that allows it may have.
    pub missing: Vec<SegmentId>,
    pub is_stale: bool,
}

/// A partition that has no result yet.
struct Wanted {
    want: Want,
    /// The nodes that have been asked in this round, and what came of it.
    refusals: Vec<(u64, Result<Miss, Error>)>,
}

impl Wanted {
    fn has_missed(&self, is_it: impl Fn(&Miss) -> bool) -> bool {
        self.refusals.iter().any(|(_, refusal)| refusal.as_ref().is_ok_and(&is_it))
    }
}

impl Broker {
    /// `shunned` are the nodes that have failed this query before. They are asked last.
    pub(super) async fn gather_tails(
        &self,
        plan: &Arc<Plan>,
        (snapshot, is_stale): (&Catalog, bool),
        shunned: &HashSet<u64>,
    ) -> Result<Tails, Shortfall> {
        let is_in_scope = |want: &Want| self.is_broker || want.key.is_held_by(snapshot, self.links.own_id());
        let wants = plan.tables().iter().flat_map(|table| wants(snapshot, table)).filter(is_in_scope);
        let mut pending: Vec<_> = wants.map(|want| Wanted { want, refusals: Vec::new() }).collect();
        let (mut tails, give_up_at) =
            (Tails { is_stale, ..Tails::default() }, Instant::now() + WAIT_FOR_REPLICA);
        while !pending.is_empty() {
            let catalog = self.store.latest();
            let has_moved = |it: &Wanted| it.want.key.published(&catalog) != Some(it.want.from);
            if pending
                .iter()
                .any(|it| has_moved(it) && (!it.refusals.is_empty() || self.holders(&catalog, it).is_empty()))
            {
                return Err(Shortfall::Outdated);
            }
            let (mut batches, mut stranded) = (BTreeMap::<u64, (Vec<Wanted>, bool)>::new(), Vec::new());
            for wanted in pending {
                let mut nodes = self.holders(&catalog, &wanted);
                nodes.sort_by_key(|node| shunned.contains(node));
                let Some((&node, others)) = nodes.split_first() else {
                    stranded.push(wanted);
                    continue;
                };
                let (batch, has_spares) = batches.entry(node).or_insert((Vec::new(), true));
                *has_spares &= others.iter().any(|&other| self.trusts(&catalog, other));
                batch.push(wanted);
            }
            pending = stranded;
            if !batches.is_empty() {
                pending.extend(self.ask_replicas(plan, &catalog, batches, &mut tails).await?);
                continue;
            }
            let lacks_quorum = |it: &Wanted| it.has_missed(|miss| matches!(miss, Miss::NoQuorum(_)));
            if !tails.is_stale && plan.context.allow_stale && pending.iter().any(lacks_quorum) {
                tails.is_stale = true;
            } else if plan.context.allow_partial {
                tails.missing.extend(pending.drain(..).map(|it| stand_in(it.want)));
            } else {
                let is_hopeless =
                    |it: &&Wanted| Instant::now() > give_up_at || !self.is_on_its_way(&catalog, is_stale, it);
                pending.iter().find(is_hopeless).map_or(Ok(()), |it| Err(self.explain(it)))?;
                self.store.wait_for_change(&catalog, ASK_AGAIN_EVERY).await;
            }
            pending.iter_mut().for_each(|wanted| wanted.refusals.clear());
        }
        Ok(tails)
    }

    /// Returns the partitions that still have no result.
    async fn ask_replicas(
        &self,
        plan: &Arc<Plan>,
        catalog: &Catalog,
        batches: BTreeMap<u64, (Vec<Wanted>, bool)>,
        tails: &mut Tails,
    ) -> Result<Vec<Wanted>, Error> {
        let takes_stale = tails.is_stale;
        let ask = async |(node, (batch, has_spares)): (u64, (Vec<Wanted>, bool))| {
            let request =
                Request { wants: batch.iter().map(|it| it.want.clone()).collect(), takes_stale, has_spares };
            let patience = Patience::for_query(has_spares, !self.trusts(catalog, node));
            let outcome = match node == self.links.own_id() {
                true => self.streams.read(plan, request).await,
                false => serve::ask(self.asking(plan, node, patience), request).await,
            };
            (node, batch, outcome)
        };
        let mut unserved = Vec::new();
        for (node, mut batch, outcome) in join_all(batches.into_iter().map(ask)).await {
            let refusal = match outcome {
                Ok(Ok(Found { partial, extent })) => {
                    tails.partials.extend(partial);
                    tails.extent = tails.extent.into_iter().chain(extent).reduce(Interval::hull);
                    continue;
                }
                Ok(Err(miss)) => Ok(miss),
                Err(Failure { blame: Blame::Query, error }) => return Err(error),
                Err(Failure { blame: Blame::Tail, .. }) => Ok(Miss::Behind),
                Err(Failure { error, .. }) => Err(error),
            };
            batch.iter_mut().for_each(|wanted| wanted.refusals.push((node, refusal.clone())));
            unserved.extend(batch);
        }
        Ok(unserved)
    }

    /// The replicas that have not been asked yet, from the best.
    fn holders(&self, catalog: &Catalog, wanted: &Wanted) -> Vec<u64> {
        let (key, own_id) = (&wanted.want.key, self.links.own_id());
        let mut nodes = match &key.origin {
            Origin::Journal(_) => journal::holders(catalog, &self.links),
            Origin::Kafka(run) => {
                let partition = catalog.running(run).and_then(|it| it.partitions.get(&key.partition));
                let mut owners = partition.map(|partition| partition.owners.clone()).unwrap_or_default();
                // The first owner is never behind, so it comes before this node.
                owners.sort_by_key(|&node| !self.trusts(catalog, node));
                owners
            }
        };
        let is_asked = |node: u64| wanted.refusals.iter().any(|(asked, _)| *asked == node);
        nodes.retain(|&node| !is_asked(node) && (self.is_broker || node == own_id));
        nodes
    }

    pub(super) fn trusts(&self, catalog: &Catalog, node: u64) -> bool {
        catalog.node(node).is_some_and(|node| self.links.trusts(node))
    }

    /// Whether a replica is catching up, or the catalog is about to change.
    fn is_on_its_way(&self, catalog: &Catalog, is_stale: bool, wanted: &Wanted) -> bool {
        let can_move = matches!(wanted.want.key.origin, Origin::Kafka(_))
            && catalog.nodes().any(|node| node.is(Role::Realtime) && self.links.trusts(node));
        wanted.has_missed(|miss| matches!(miss, Miss::Behind))
            || !is_stale && (can_move || wanted.has_missed(|miss| matches!(miss, Miss::Gone)))
    }

    fn explain(&self, Wanted { want: Want { key, from, .. }, refusals }: &Wanted) -> Error {
        let what = match &key.origin {
            Origin::Journal(_) => format!("the latest events pushed to {}", quote(&key.data_source)),
            Origin::Kafka(run) => {
                format!(
                    "the events of the supervisor {} in partition {} from offset {from}",
                    quote(&run.id),
                    key.partition
                )
            }
        };
        let cause = |(node, refusal): &(u64, Result<Miss, Error>)| match refusal {
            Ok(miss) => format!("{}: {miss}", self.links.name(*node)),
            Err(error) => error.to_string(),
        };
        let causes = match refusals.iter().map(cause).collect::<Vec<_>>().join("; ") {
            none if none.is_empty() => "no realtime node has them; see `dolmen cluster status`".into(),
            causes => causes,
        };
        Error::Unavailable(format!("{what} are unavailable: {causes}"))
    }
}

/// The partitions that may have events of a data source outside its segments.
fn wants<'a>(catalog: &'a Catalog, data_source: &'a str) -> impl Iterator<Item = Want> + Send + 'a {
    let key = move |origin, partition| TailKey { origin, data_source: data_source.into(), partition };
    let pushed = catalog.journal().zip(catalog.pushed(data_source).and_then(|pushed| pushed.published));
    let mut wants = Vec::from_iter(pushed.map(|(it, from)| Want {
        key: key(Origin::Journal(it.epoch), 0),
        from,
        until: from,
    }));
    for (run, supervisor) in catalog.supervisors().filter(|(_, it)| *it.spec.data_source == *data_source) {
        for (&number, it) in supervisor.partitions.iter().filter(|(_, it)| it.published < it.visible) {
            wants.push(Want {
                key: key(Origin::Kafka(run.clone()), number),
                from: it.published,
                until: it.visible,
            });
        }
    }
    wants.into_iter()
}

/// How a partial answer names a partition's events, whose times are not known.
fn stand_in(Want { key: TailKey { data_source, partition, .. }, from, .. }: Want) -> SegmentId {
    SegmentId { data_source, interval: Interval::ETERNITY, version: from, partition }
}
