//! What an operator asks of the cluster: how it stands, and changes to rules, lookups, segments and nodes.
//!
//! Any node does this for itself, from its own copy of the catalog.

pub mod lookups;
mod marks;
mod overview;
pub mod rules;
mod selection;

use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{COPIES_MAX, Catalog, Command, Health, Leaving, LookupChange, Refusal, Role, Rule};
use dolmen_model::{Timestamp, check_data_source_name, invalid};
pub use overview::{NodeState, Overview, SegmentTotals};
pub(crate) use selection::read_versions;
pub use selection::{Selection, parse_segment_id};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::timeout;

use crate::Error;
use crate::error::blocking;
use crate::links::Links;
use crate::storage::DeepStorage;
use crate::store::{Store, now};

/// An overview is wanted most when there is no quorum, so it waits no longer than this for one.
const QUORUM_PATIENCE: Duration = Duration::from_secs(2);
/// Each pass over the segments takes a core, and memory in their number.
const INSPECTIONS_MAX: usize = 4;

/// The operator's way to the catalog.
pub struct Admin {
    store: Store,
    storage: Arc<DeepStorage>,
    links: Links,
    inspections: Arc<Semaphore>,
    /// Marks take turns, so that two of them do not both count one change.
    marking: Mutex<()>,
}

impl Admin {
    pub(crate) fn new((store, links): (Store, Links), storage: Arc<DeepStorage>) -> Self {
        Self {
            store,
            storage,
            links,
            inspections: Semaphore::new(INSPECTIONS_MAX).into(),
            marking: Mutex::new(()),
        }
    }

    /// Runs `work` on a thread that may block, with the time and a catalog that has every change
    /// acknowledged before this call.
    pub async fn inspect<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Catalog, Timestamp) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let catalog = self.store.read().await?;
        let turn = self.inspections.clone().acquire_owned().await;
        blocking(move || {
            let _turn = turn;
            Ok(work(&catalog, now()))
        })
        .await
    }

    /// Where clients reach the coordinator, and whether that is this node.
    pub async fn leader(&self) -> Result<(String, bool), Error> {
        let catalog = self.store.read().await?;
        let leader = self.store.status().leader.and_then(|id| catalog.node(id));
        let leader = leader.ok_or_else(|| Error::Unavailable("no node leads just now; try again".into()))?;
        Ok((leader.info.http_address.clone(), leader.id == self.links.own_id()))
    }

    /// How the cluster stands, or without a quorum, how this node last knew it to.
    pub async fn overview(&self) -> Result<Overview, Error> {
        let (confirmed, probed) = tokio::join!(
            timeout(QUORUM_PATIENCE, self.store.read()),
            timeout(QUORUM_PATIENCE, self.storage.own_external())
        );
        let storage_error =
            probed.map_or(Some("it does not answer".into()), |it| it.err().map(|error| error.to_string()));
        let confirmed = confirmed.ok().and_then(Result::ok);
        let has_quorum = confirmed.is_some();
        let catalog = confirmed.unwrap_or_else(|| self.store.latest());
        let (status, node_id) = (self.store.status(), self.links.own_id());
        let voters = status.members.into_iter().filter(|member| member.voter);
        let voters = voters.map(|member| (member.id, member.peer_address)).collect();
        // A leader that is cut off goes on believing in itself.
        let leader = status.leader.filter(|_| has_quorum);
        let overview =
            blocking(move || Ok(Overview::of(&catalog, node_id, has_quorum, leader, &voters, now()))).await?;
        let is_changing_voters = overview.is_changing_voters || status.changing_voters;
        Ok(Overview { storage_error, is_changing_voters, ..overview })
    }

    /// Replaces the rules of a data source, or the default rules under [`rules::DEFAULT_NAME`].
    pub async fn set_rules(&self, name: &str, rules: Vec<Rule>) -> Result<(), Error> {
        check_data_source_name(name)?;
        let data_source = (name != rules::DEFAULT_NAME).then(|| name.into());
        if data_source.is_none() && rules.is_empty() {
            return Err(invalid!("the default rules cannot be empty; give at least one").into());
        }
        Ok(self.store.write(Command::SetRules { data_source, rules }).await??)
    }

    /// Changes lookups, or tells why not.
    pub async fn change_lookups(&self, change: LookupChange) -> Result<Result<(), Refusal>, Error> {
        self.store.write(Command::Lookups(change)).await
    }

    /// Whether this node has a role.
    pub fn has_role(&self, role: Role) -> bool {
        self.store.latest().node(self.links.own_id()).is_some_and(|node| node.info.roles.contains(&role))
    }

    /// Starts to take a node out of the cluster, and tells whether there is such a node.
    pub async fn retire(&self, node: u64, leaving: Leaving) -> Result<bool, Error> {
        let catalog = self.store.read().await?;
        let Some(health) = catalog.node(node).map(|record| record.health) else { return Ok(false) };
        if leaving == Leaving::Draining && health == Health::Up {
            check_loads_go_on(&catalog, node)?;
        }
        if leaving == Leaving::Forced && health == Health::Up {
            let advice = "remove it without force, so that it hands over its files first";
            return Err(invalid!("node {node} is up; {advice}").into());
        }
        self.store.write(Command::Retire { node, leaving }).await??;
        Ok(true)
    }

    /// Calls off the draining of a node, and tells whether there is such a node.
    pub async fn keep(&self, node: u64) -> Result<bool, Error> {
        match self.store.write(Command::Stay { node }).await? {
            Err(Refusal::UnknownNode(_)) => Ok(false),
            outcome => Ok(outcome.map(|()| true)?),
        }
    }

    /// Resolves when a node has left the cluster, and fails if it is to stay after all.
    pub async fn removed(&self, node: u64) -> Result<(), Error> {
        let catalog =
            self.store.wait_for(|catalog| catalog.node(node).is_none_or(|it| it.leaving.is_none())).await;
        catalog
            .node(node)
            .map_or(Ok(()), |_| Err(Error::Cancelled(format!("the removal of node {node} was cancelled"))))
    }
}

/// Fails if, without a node, too few would be up to hold a majority of a file's copies.
fn check_loads_go_on(catalog: &Catalog, node: u64) -> Result<(), Error> {
    let others = catalog.keepers().filter(|&id| id != node).filter_map(|id| catalog.node(id));
    let (up, down): (Vec<_>, Vec<_>) = others.partition(|other| other.health == Health::Up);
    match down.first().filter(|_| up.len() <= COPIES_MAX.min(up.len() + down.len()) / 2) {
        None => Ok(()),
        Some(other) => Err(invalid!(
            "node {} at {} is down, so too few would be left; start or remove that one first",
            other.id,
            other.info.peer_address
        )
        .into()),
    }
}
