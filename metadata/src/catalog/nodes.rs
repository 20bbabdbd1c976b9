//! Nodes coming and going, what they are told to hold, and what they say they hold.

use std::sync::Arc;

use dolmen_model::Timestamp;

use super::Catalog;
use crate::{
    Duty, FileKey, Health, Leaving, NodeInfo, NodeRecord, Refusal, Replica, Report, Role, TaskState,
};

impl Catalog {
    pub(super) fn register(&mut self, id: u64, info: NodeInfo) -> Result<(), Refusal> {
        if self.is_removed(id) {
            return Err(Refusal::Removed(id));
        }
        if self.node(id).is_none() {
            let predecessors = self.nodes().filter(|other| other.info.peer_address == info.peer_address);
            for predecessor in predecessors.map(|other| other.id).collect::<Vec<_>>() {
                self.change_node(predecessor, |record| {
                    (record.health, record.leaving) = (Health::Lost, Some(Leaving::Forced));
                });
            }
        }
        let leaving = self.node(id).and_then(|record| record.leaving);
        self.nodes.insert(id, Arc::new(NodeRecord { id, info, health: Health::Up, leaving }));
        Ok(())
    }

    pub(super) fn retire(&mut self, node: u64, leaving: Leaving) -> Result<(), Refusal> {
        let record = self.node(node).ok_or(Refusal::UnknownNode(node))?;
        let is_last = |role: &Role| {
            record.is(*role)
                && !self.nodes().any(|other| other.id != node && other.is(*role) && other.leaving.is_none())
        };
        let needed: &[Role] = match leaving {
            Leaving::Draining if self.has_streams() => {
                &[Role::Coordinator, Role::Historical, Role::Broker, Role::Realtime]
            }
            Leaving::Draining => &[Role::Coordinator, Role::Historical, Role::Broker],
            Leaving::Forced => &[Role::Coordinator],
        };
        if let Some(role) = needed.iter().copied().find(is_last) {
            return Err(Refusal::LastOfRole { node, role });
        }
        self.change_node(node, |record| record.leaving = record.leaving.max(Some(leaving)));
        Ok(())
    }

    pub(super) fn stay(&mut self, node: u64) -> Result<(), Refusal> {
        if self.node(node).ok_or(Refusal::UnknownNode(node))?.leaving == Some(Leaving::Forced) {
            return Err(Refusal::Removed(node));
        }
        self.change_node(node, |record| record.leaving = None);
        Ok(())
    }

    /// Its parts in files are too many to visit. Readers pass over them, and each goes when its file is
    /// next assigned.
    pub(super) fn remove_node(&mut self, id: u64) {
        let can_go = match self.node(id).and_then(|record| record.leaving) {
            Some(Leaving::Forced) => true,
            Some(Leaving::Draining) => !self.is_at_work(id),
            None => false,
        };
        if can_go {
            self.nodes.remove(&id);
            self.removed.insert(id);
        }
    }

    /// Whether a node runs a task, or has events that are not in segments.
    pub(crate) fn is_at_work(&self, id: u64) -> bool {
        let mut partitions = self.supervisors().flat_map(|(_, supervisor)| supervisor.partitions.values());
        self.running_tasks().any(|task| task.node == id)
            || self.journal().is_some_and(|journal| journal.members.contains(&id))
            || partitions.any(|it| it.published < it.visible && it.owners.contains(&id))
    }

    pub(super) fn change_node(&mut self, id: u64, change: impl FnOnce(&mut NodeRecord)) {
        if let Some(record) = self.nodes.get_mut(&id) {
            change(Arc::make_mut(record));
        }
    }

    pub(super) fn assign(&mut self, key: &str, node: u64, duty: Duty, others: u32, is_current: bool) {
        let (Some(file), Some(record)) = (self.file(key), self.node(node)) else { return };
        let stays = |(_, other): &(_, Replica)| other.node != node && other.held && other.duty != Duty::NONE;
        let still_fits = match file.replica(node) {
            // A task may have sent it copies since the order was given.
            None => self.load(node).bytes.saturating_add(file.segment.file.bytes) <= record.info.capacity,
            Some(replica) if replica.held => {
                // After an edit, the segment may be wanted again.
                (is_current || !duty.lacks_any_of(replica.duty))
                    && self.replicas(file).filter(stays).count() >= others as usize
            }
            Some(_) => true,
        };
        if !still_fits {
            return;
        }
        let nodes = &self.nodes;
        self.files.change(key, |file| {
            file.replicas.retain(|replica| nodes.contains_key(&replica.node));
            file.change_replica(node, |replica| replica.duty = duty);
        });
    }

    pub(super) fn announce(
        &mut self,
        node: u64,
        held: &[FileKey],
        lost: &[FileKey],
        released: &[FileKey],
    ) -> Result<(), Refusal> {
        self.node(node).ok_or(Refusal::UnknownNode(node))?;
        let mut change = |keys: &[FileKey], change: fn(&mut Replica)| {
            keys.iter().for_each(|key| self.files.change(key, |file| file.change_replica(node, change)));
        };
        change(held, |replica| {
            replica.duty.keep |= !replica.held && replica.duty == Duty::NONE;
            replica.held = true;
        });
        change(lost, |replica| replica.held = false);
        change(released, |replica| replica.held &= replica.duty != Duty::NONE);
        Ok(())
    }

    /// The first catalog of a new cluster that carries on from this one, with the same segments and rules
    /// and no nodes.
    ///
    /// `storage` is its external deep storage, and `is_offloaded` tells which files are there. Files up to
    /// `version` and catalogs up to `revision` may exist already, so it gives out only later ones.
    pub fn for_new_cluster(
        mut self,
        storage: Option<&str>,
        is_offloaded: impl Fn(&str) -> bool,
        (version, revision): (u64, u64),
        at: Timestamp,
    ) -> Self {
        for task in self.running_tasks().map(|task| task.id.clone()).collect::<Vec<_>>() {
            let error = "the cluster was rebuilt while the task was running, so nothing was loaded".into();
            let _ = self.end_task(task, TaskState::Failed { error }, Report::default(), at);
        }
        for key in self.files().map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.files
                .change(&key, |file| (file.replicas, file.offloaded) = (Vec::new(), is_offloaded(&key)));
        }
        self.forget_unpublished();
        Self {
            version: self.version.max(version),
            revision: self.revision.max(revision) + 1,
            storage: storage.map(Into::into),
            nodes: Default::default(),
            removed: Default::default(),
            term: 0,
            archived: 0,
            ..self
        }
    }
}
