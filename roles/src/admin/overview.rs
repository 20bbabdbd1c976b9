//! The state of the whole cluster, in a few numbers.

use std::collections::{BTreeMap, HashMap};

use dolmen_metadata::{Catalog, Duty, Load, NodeRecord, Role, plan};
use dolmen_model::Timestamp;

use crate::voters::are_too_few;

/// The cluster as one node sees it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Overview {
    /// The node that tells.
    pub node_id: u64,
    /// Whether a quorum has confirmed this. If not, it may be out of date.
    pub has_quorum: bool,
    /// Where clients reach the coordinator, if that is known.
    pub leader: Option<String>,
    /// Its id. Nodes that listen on the loopback of their own hosts may all have one address.
    pub leader_id: Option<u64>,
    /// The URL of the external deep storage, if there is any.
    pub storage: Option<String>,
    /// Why the node that tells cannot use that storage now.
    pub storage_error: Option<String>,
    /// The nodes, by id.
    pub nodes: Vec<NodeState>,
    /// The peer addresses of the voters that have yet to finish their first start.
    pub awaited: Vec<String>,
    /// Whether the voters have yet to follow the nodes. Until then, a quorum may need every node.
    pub is_changing_voters: bool,
    /// The segments of all data sources.
    pub segments: SegmentTotals,
}

/// A node, and what it holds.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeState {
    /// What the catalog knows.
    pub record: NodeRecord,
    /// Whether it counts towards a quorum.
    pub is_voter: bool,
    /// The files that it has, or is to fetch.
    pub load: Load,
    /// How many segments it serves.
    pub served: u64,
}

/// How far the segments are from where they should be.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentTotals {
    /// The segments that queries read.
    pub used: u64,
    /// Those of them that no node can read now.
    pub unreadable: u64,
    /// The replicas that the rules ask for and the historicals could serve, but do not.
    pub under_replicated: u64,
    /// The segments with too few copies in deep storage.
    pub under_copied: u64,
    /// The copies that nodes have been told to fetch.
    pub fetching: u64,
    /// The copies that nodes have been told to delete.
    pub releasing: u64,
}

impl Overview {
    pub(super) fn of(
        catalog: &Catalog,
        node_id: u64,
        has_quorum: bool,
        leader: Option<u64>,
        voters: &BTreeMap<u64, String>,
        now: Timestamp,
    ) -> Self {
        let (mut segments, mut served) = (SegmentTotals::default(), HashMap::<u64, u64>::new());
        for shortfall in plan::shortfall(catalog, now).values() {
            segments.used += shortfall.used;
            segments.unreadable += shortfall.unreadable;
            segments.under_replicated += shortfall.missing_possible_replicas.values().sum::<u64>();
            segments.under_copied += shortfall.under_copied;
        }
        for (node, replica) in catalog.files().flat_map(|(_, file)| catalog.replicas(file)) {
            segments.fetching += u64::from(!replica.held);
            segments.releasing += u64::from(replica.duty == Duty::NONE);
            *served.entry(node.id).or_default() += u64::from(replica.is_serving());
        }
        let state = |record: &NodeRecord| NodeState {
            record: record.clone(),
            is_voter: voters.contains_key(&record.id),
            load: catalog.load(record.id),
            served: served.get(&record.id).copied().unwrap_or(0),
        };
        let awaited =
            voters.iter().filter(|(id, _)| catalog.node(**id).is_none() && !catalog.is_removed(**id));
        let coordinators = catalog.nodes().filter(|node| node.is(Role::Coordinator)).count();
        Self {
            is_changing_voters: are_too_few(voters.len(), coordinators)
                || voters.keys().any(|&id| catalog.is_removed(id)),
            node_id,
            has_quorum,
            leader: leader.and_then(|id| catalog.node(id)).map(|node| node.info.http_address.clone()),
            leader_id: leader,
            storage: catalog.storage().map(Into::into),
            storage_error: None,
            nodes: catalog.nodes().map(state).collect(),
            awaited: awaited.map(|(_, address)| address.clone()).collect(),
            segments,
        }
    }

    /// Whether there is a quorum of the right voters, every node is up and staying, and no segment lacks
    /// anything. Files may still be on the move to even out the load.
    pub fn is_healthy(&self) -> bool {
        let SegmentTotals { unreadable, under_replicated, under_copied, .. } = self.segments;
        self.has_quorum
            && self.storage_error.is_none()
            && self.awaited.is_empty()
            && !self.is_changing_voters
            && self.nodes.iter().all(|node| node.record.is_active())
            && [unreadable, under_replicated, under_copied] == [0; 3]
    }
}

#[cfg(test)]
mod tests {
    use dolmen_metadata::{Command, Leaving, NodeInfo, Order};

    use super::*;

    #[test]
    fn it_is_not_healthy_until_a_new_node_has_its_vote() {
        let mut catalog = Catalog::default();
        for node in 1..=4 {
            let (peer_address, roles) = (format!("{node}:1"), vec![Role::Coordinator]);
            let info = NodeInfo { peer_address, roles, ..NodeInfo::default() };
            catalog.apply(Command::Register { node, info }).unwrap();
        }
        let is_healthy = |catalog: &Catalog, voters: &[u64]| {
            let voters = voters.iter().map(|&id| (id, format!("{id}:1"))).collect();
            Overview::of(catalog, 1, true, Some(1), &voters, 0).is_healthy()
        };
        assert!(is_healthy(&catalog, &[1, 2, 3]) && !is_healthy(&catalog, &[1, 2]));
        catalog.apply(Command::Retire { node: 3, leaving: Leaving::Forced }).unwrap();
        catalog
            .apply(Command::Coordinate { term: 1, edits: catalog.edits(), orders: vec![Order::Remove(3)] })
            .unwrap();
        assert!(is_healthy(&catalog, &[1, 2, 4]) && !is_healthy(&catalog, &[1, 2, 3]));
    }
}
