//! The coordinator role: what the Raft leader does for the cluster.
//!
//! | Duty | What it does |
//! |---|---|
//! | `health` | Pings the nodes, records who is down or lost, and fails the tasks of those who are. |
//! | `voters` | Chooses who votes, and takes removed nodes out of the Raft group. |
//! | here | Runs the pure [planner](dolmen_metadata::plan), which places and balances the segments. |
//! | `partitions` | Spreads Kafka's partitions over the realtime nodes, and forces changes that cannot wait for a handoff. |
//! | `archive` | Keeps the catalog in external deep storage, and checks that against the catalog. |
//!
//! Every order carries the leader's term, so one that was deposed changes nothing.

mod archive;
mod health;
mod partitions;
mod voters;

use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::plan::{Policy, plan};
use dolmen_metadata::{Catalog, Command, Order};
use tokio::time::{Instant, sleep, timeout};

use crate::error::blocking;
use crate::links::Links;
use crate::storage::DeepStorage;
use crate::store::{RETRY_AFTER, Store, now};
use crate::{Error, Settings};

const CHECK_LEAD_EVERY: Duration = Duration::from_millis(100);
/// Rules by period, and the age of replaced segments, change with the time alone.
const PLAN_EVERY: Duration = Duration::from_secs(2);
const PLAN_REST_MIN: Duration = Duration::from_millis(20);

pub struct Coordinator {
    pub store: Store,
    pub links: Links,
    pub storage: Arc<DeepStorage>,
    pub settings: Settings,
}

/// The coordinator during one term as leader.
struct Term<'a> {
    of: &'a Coordinator,
    number: u64,
}

impl Coordinator {
    /// Does the duties whenever this node leads. Runs until it is dropped.
    pub async fn run(self) {
        loop {
            let Some(number) = self.term_as_leader() else {
                sleep(CHECK_LEAD_EVERY).await;
                continue;
            };
            let deposed = async {
                while self.term_as_leader() == Some(number) {
                    sleep(CHECK_LEAD_EVERY).await;
                }
            };
            let term = Term { of: &self, number };
            tokio::select! {
                () = deposed => {}
                () = term.lead() => {}
            }
        }
    }

    fn term_as_leader(&self) -> Option<u64> {
        let status = self.store.status();
        (status.leader == Some(self.links.own_id())).then_some(status.term)
    }
}

impl Term<'_> {
    async fn lead(&self) {
        // This shuts earlier terms out, and brings the node's own catalog up to date.
        while self.order(&self.of.store.latest(), Vec::new()).await.is_err() {
            sleep(RETRY_AFTER).await;
        }
        tracing::info!(term = self.number, "this node is the coordinator");
        let silences = health::Silences::default();
        tokio::join!(
            self.watch_health(&silences),
            self.choose_voters(&silences),
            self.of.links.yield_if_unreachable(&self.of.store),
            self.place_segments(),
            self.place_partitions(),
            self.archive()
        );
    }

    /// Commits what was decided on `catalog`.
    async fn order(&self, catalog: &Catalog, orders: Vec<Order>) -> Result<(), Error> {
        Ok(self
            .of
            .store
            .write(Command::Coordinate { term: self.number, edits: catalog.edits(), orders })
            .await??)
    }

    async fn place_segments(&self) {
        let (store, keep_replaced) = (&self.of.store, self.of.settings.keep_replaced);
        let keep_replaced_millis = i64::try_from(keep_replaced.as_millis()).unwrap_or(i64::MAX);
        loop {
            let (catalog, started) = (store.latest(), Instant::now());
            let planned = catalog.clone();
            let orders = blocking(move || Ok(plan(&planned, now(), &Policy { keep_replaced_millis }))).await;
            let mut orders =
                orders.inspect_err(|error| tracing::error!(%error, "cannot plan")).unwrap_or_default();
            let took = started.elapsed();

            // A removed node exits, which a voter must not.
            let members = store.status().members;
            let votes = |id: &u64| members.iter().any(|member| member.id == *id && member.voter);
            orders.retain(|order| !matches!(order, Order::Remove(node) if votes(node)));
            if !orders.is_empty() && self.order(&catalog, orders).await.is_err() {
                sleep(RETRY_AFTER).await;
            }
            sleep(took.max(PLAN_REST_MIN)).await;
            let changed = store.wait_for(|later| !later.is_placed_like(&catalog));
            let _ = timeout(PLAN_EVERY.max(20 * took), changed).await;
        }
    }
}
