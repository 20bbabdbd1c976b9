//! From an open metadata store to a place in a cluster.

use std::time::Duration;

use dolmen_consensus::Entrance;
use dolmen_consensus::peer::Peers;
use dolmen_metadata::{Catalog, Command, NodeInfo, Refusal, Role};
use dolmen_model::invalid;
use tokio::time::timeout;

use super::Config;
use crate::storage::check_owner;
use crate::store::Store;
use crate::{Error, ExternalStorage};

/// A member that finds no quorum for this long starts without one, and answers from its last catalog.
const WAIT_FOR_QUORUM: Duration = Duration::from_secs(5);
/// How long a node waits for what other nodes that are starting should do in a moment.
const WAIT_FOR_OTHERS: Duration = Duration::from_secs(5);

pub struct Entry<'a> {
    pub store: &'a Store,
    pub peers: &'a Peers,
    pub config: &'a Config,
    /// What `--deep-storage` names.
    pub external: Option<ExternalStorage>,
    pub info: NodeInfo,
    /// The cluster that the node's segment files belong to, if it has them without its metadata.
    pub rejoins: Option<u64>,
}

impl Entry<'_> {
    /// Founds, joins or returns to the cluster. It returns the registration if there was no quorum for it.
    pub async fn enter(self) -> Result<Option<Command>, Error> {
        let (store, node) = (self.store, self.peers.node_id());
        let was_member = store.latest().node(node).is_some();
        if store.latest().is_removed(node) {
            return Err(Refusal::Removed(node).into());
        }
        if !store.is_founded().await? {
            self.config.check_roles_alone()?;
            // Found out now, it leaves no empty cluster in the way of a restore.
            if let Some(external) = self.external.as_ref().filter(|_| self.config.peers.is_empty())
                && let owner @ Some(_) = external.owner().await?
            {
                self.check_owner(external, owner, None)?;
            }
        }
        let may_vote = self.config.roles.contains(&Role::Coordinator);
        // Only a node that is among its own seeds can found a cluster, which would know none of its files.
        let seeds =
            if self.rejoins.is_some() { self.config.other_peers() } else { self.config.peers.clone() };
        if let Some(cluster) = self.rejoins.filter(|_| seeds.is_empty() && self.peers.cluster_id().is_none())
        {
            return Err(invalid!(
                "this node is joining cluster {cluster} again; name its nodes with --peers"
            )
            .into());
        }
        store.enter(Entrance { seeds, may_vote }).await?;
        if let Some(cluster) = self.rejoins.filter(|own| self.peers.cluster_id() != Some(*own)) {
            return Err(invalid!(
                "the segment files here belong to cluster {cluster}, but --peers names another; \
                 empty this data directory to join that one"
            )
            .into());
        }

        let registration = Command::Register { node, info: self.info.clone() };
        let register = async {
            store.ready().await?;
            self.check_storage(was_member).await?;
            store.insist(registration.clone()).await?;
            self.adopt_storage().await
        };
        let is_alone = store.status().members.len() == 1;
        if !was_member || is_alone {
            register.await?;
        } else if let Ok(outcome) = timeout(WAIT_FOR_QUORUM, register).await {
            outcome?;
        } else {
            tracing::warn!("there is no quorum; answering from the last known catalog until there is");
            return Ok(Some(registration));
        }
        if !was_member {
            // So that whoever sees one founder ready finds the others in the cluster too.
            let members = store.status().members;
            let has_all = |it: &Catalog| {
                members.iter().all(|member| it.node(member.id).is_some() || it.is_removed(member.id))
            };
            let _ = timeout(WAIT_FOR_OTHERS, store.wait_for(has_all)).await;
        }
        Ok(None)
    }

    fn check_owner(
        &self,
        external: &ExternalStorage,
        owner: Option<u64>,
        cluster: Option<u64>,
    ) -> Result<(), Error> {
        // A restore takes a directory only if no node has ever registered in it.
        let (own, is_blank) = (&self.config.data_dir, self.store.latest().nodes().next().is_none());
        let data_dir = if is_blank { own.clone() } else { own.with_added_extension("rebuilt") };
        check_owner(external, owner, cluster, Some(&data_dir))
    }

    /// Checks that what the flag names is, or may become, the cluster's deep storage.
    async fn check_storage(&self, was_member: bool) -> Result<(), Error> {
        let Some(external) = &self.external else { return Ok(()) };
        let (store, cluster, own_id) = (self.store, self.peers.cluster_id(), self.peers.node_id());
        let is_claimed = |catalog: &Catalog| {
            catalog.storage().is_some()
                || catalog.nodes().any(|it| it.id != own_id && it.info.storage == self.info.storage)
        };
        // If one node claims it first, the others find out a directory that only looks shared.
        if !was_member && store.status().leader != Some(own_id) {
            let _ = timeout(WAIT_FOR_OTHERS / 2, store.wait_for(is_claimed)).await;
        }
        let catalog = store.latest();
        match catalog.storage() {
            Some(own) if Some(own) != self.info.storage.as_deref() => {
                Err(Refusal::OtherStorage(own.into()).into())
            }
            // An outage must not keep a member from starting.
            Some(_) if was_member => Ok(()),
            _ if is_claimed(&catalog) => self.check_owner(external, external.owner().await?, cluster),
            _ => {
                self.check_owner(external, Some(external.claim(cluster.unwrap_or_default()).await?), cluster)
            }
        }
    }

    /// The move to external storage is for good, so it waits until every node has named the place and seen it.
    async fn adopt_storage(&self) -> Result<(), Error> {
        let catalog = self.store.latest();
        let Some(location) = self.info.storage.clone().filter(|_| catalog.storage().is_none()) else {
            return Ok(());
        };
        if let Some(other) =
            catalog.nodes().find(|it| it.leaving.is_none() && it.info.storage != self.info.storage)
        {
            let address = &other.info.peer_address;
            tracing::warn!(
                "deep storage stays built in until every node names {location}; the one at {address} does not"
            );
            return Ok(());
        }
        tracing::info!("the cluster's deep storage is {location} from now on");
        Ok(self.store.insist(Command::UseStorage { location }).await?)
    }
}
