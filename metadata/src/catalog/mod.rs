//! The state machine, and what can be read from it. Its other modules each apply some of the commands.

mod compaction;
mod nodes;
mod segments;
mod stored;
mod streams;
mod supervisors;
mod tasks;

use std::sync::Arc;

use dolmen_model::Timestamp;
use imbl::{OrdMap, OrdSet};

use crate::file::Files;
use crate::{
    Command, File, FileKey, Folded, Journal, Load, LookupTiers, NewSegment, NodeRecord, Order, Pushed,
    Refusal, Replica, Report, Rule, RuleBook, Supervisor, Task, TaskState, Timeline, Use, Users,
};

/// Everything that the cluster agrees on.
#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(from = "stored::Stored", into = "stored::Stored")]
pub struct Catalog {
    /// The last version given out. It orders tasks and segments without a clock.
    version: u64,
    timelines: OrdMap<Arc<str>, Timeline>,
    /// One for each segment of the timelines, used or not.
    files: Files,
    tasks: OrdMap<Arc<str>, Arc<Task>>,
    /// The ids of the ended tasks, oldest first.
    ended: imbl::Vector<Arc<str>>,
    ended_background: imbl::Vector<Arc<str>>,
    /// How many segments compaction has made.
    compacted: u32,
    journal: Option<Arc<Journal>>,
    pushed: OrdMap<Arc<str>, Pushed>,
    supervisors: OrdMap<Arc<str>, Arc<Supervisor>>,
    nodes: OrdMap<u64, Arc<NodeRecord>>,
    removed: OrdSet<u64>,
    rules: OrdMap<Arc<str>, Arc<[Rule]>>,
    default_rules: Arc<[Rule]>,
    lookups: LookupTiers,
    users: Users,
    storage: Option<Arc<str>>,
    term: u64,
    edits: u64,
    revision: u64,
    archived: u64,
}

impl Default for Catalog {
    fn default() -> Self {
        stored::Stored::default().into()
    }
}

impl Catalog {
    /// Makes a change, or refuses it and changes nothing.
    pub fn apply(&mut self, command: Command) -> Result<(), Refusal> {
        let plain = |segment| Folded { segment, folds: None };
        match command {
            Command::StartTask { id, kind, data_source, node, at } => {
                self.start_task(id, kind, data_source, node, at)?;
            }
            Command::FailTask { task, error, report, at } => {
                self.end_task(task, TaskState::Failed { error }, report, at)?;
            }
            Command::Publish { task, segments, replaced, report, at } => {
                let new =
                    |(interval, file)| NewSegment { interval, file, holders: Vec::new(), offloaded: false };
                self.publish(
                    task,
                    segments.into_iter().map(new).map(plain).collect(),
                    &replaced,
                    report,
                    at,
                )?;
            }
            Command::PublishCopies { task, segments, replaced, report, at } => {
                self.publish(task, segments.into_iter().map(plain).collect(), &replaced, report, at)?;
            }
            Command::IfKeepers { keepers, then } if self.keepers().eq(keepers.iter().copied()) => {
                self.apply(*then)?
            }
            Command::IfKeepers { .. } => return Err(Refusal::OtherKeepers),
            Command::WithShards { shards, then } => {
                self.apply(*then)?;
                for (key, shard) in shards {
                    self.files.change(&key, |file| file.shard = Some(Arc::new(shard)));
                }
            }
            Command::Served { servers, then } => {
                self.apply(*then)?;
                for (key, node) in servers {
                    self.files.change(&key, |file| file.change_replica(node, |it| it.duty.serve |= it.held));
                }
            }
            Command::Stream(command) => self.change_streams(command)?,
            Command::Compact { task, inputs, segments, report, at } => {
                self.compact(task, &inputs, segments, report, at)?;
            }
            Command::Hide { keys } => self.hide(&keys)?,
            Command::Lookups(change) => {
                let lookups = change.applied_to(self.lookups.clone())?;
                self.revision += u64::from(lookups != self.lookups);
                self.lookups = lookups;
            }
            Command::Users(change) => {
                let users = self.users.clone().after(change)?;
                self.revision += u64::from(users != self.users);
                self.users = users;
            }
            Command::Stay { node } => self.stay(node)?,
            Command::Kill { task, keys, at } => self.kill(task, keys, at)?,
            Command::MarkUnused { keys } => self.edit(|it| keys.iter().for_each(|key| it.mark_unused(key))),
            Command::MarkUsed { keys, at } => self.edit(|it| it.mark_used(&keys, at)),
            Command::SetRules { data_source, rules } => self.edit(|it| match data_source {
                None => it.default_rules = rules.into(),
                Some(name) if rules.is_empty() => drop(it.rules.remove(&name)),
                Some(name) => drop(it.rules.insert(name, rules.into())),
            }),
            Command::UseStorage { location } => match &self.storage {
                None => self.edit(|it| it.storage = Some(location.into())),
                Some(own) if **own == location => {}
                Some(own) => return Err(Refusal::OtherStorage(own.to_string())),
            },
            Command::Register { node, info } => self.register(node, info)?,
            Command::Retire { node, leaving } => self.retire(node, leaving)?,
            Command::Announce { node, held, lost, released, offloaded } => {
                self.announce(node, &held, &lost, &released)?;
                self.set_offloaded(&offloaded, true);
            }
            Command::Coordinate { term, .. } if term < self.term => return Err(Refusal::Deposed(term)),
            Command::Coordinate { term, edits, orders } => {
                self.term = term;
                orders.into_iter().for_each(|order| self.carry_out(order, edits == self.edits));
            }
        }
        Ok(())
    }

    fn carry_out(&mut self, order: Order, is_current: bool) {
        let usage = |key: &str| self.file(key).map(|file| file.usage);
        match order {
            Order::Assign { key, node, duty, others } => self.assign(&key, node, duty, others, is_current),
            Order::Drop(key) if is_current => self.mark_unused(&key),
            Order::Delete(key) if is_current && matches!(usage(&key), Some(Use::Replaced(_))) => {
                self.delete(&key)
            }
            Order::Drop(_) | Order::Delete(_) => {}
            Order::Reoffload(key) => self.set_offloaded(&[key], false),
            Order::Archived(revision) => self.archived = self.archived.max(revision),
            Order::SetHealth { node, health } => self.change_node(node, |record| record.health = health),
            Order::Remove(node) => self.remove_node(node),
            Order::FailTask { task, error, at } => {
                // If it has ended since, so much the better.
                let _ = self.end_task(task, TaskState::Failed { error }, Report::default(), at);
            }
        }
    }

    fn edit(&mut self, change: impl FnOnce(&mut Self)) {
        change(self);
        self.edits += 1;
        self.revision += 1;
    }

    /// The last version given to a task or a segment.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Rises with every change that a backup should have: to segments, their use, rules, lookups or users.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The newest revision that is known to be in external deep storage.
    pub fn archived(&self) -> u64 {
        self.archived
    }

    /// Rises whenever a user changes rules or marks segments.
    pub fn edits(&self) -> u64 {
        self.edits
    }

    /// The Raft term of the last coordinator to give orders.
    pub fn term(&self) -> u64 {
        self.term
    }

    /// The URL of the external deep storage, if the cluster has any.
    pub fn storage(&self) -> Option<&str> {
        self.storage.as_deref()
    }

    /// The segments of a data source, if it ever had any.
    pub fn timeline(&self, data_source: &str) -> Option<&Timeline> {
        self.timelines.get(data_source)
    }

    /// Every data source, by name.
    pub fn timelines(&self) -> impl Iterator<Item = (&Arc<str>, &Timeline)> {
        self.timelines.iter()
    }

    /// A segment by the key of its file, unless it has been deleted.
    pub fn file(&self, key: &str) -> Option<&File> {
        self.files.get(key)
    }

    /// Every segment, used or not, by the key of its file.
    pub fn files(&self) -> impl ExactSizeIterator<Item = (&FileKey, &File)> {
        self.files.iter()
    }

    /// The files that were added, changed or deleted since `earlier`. If this catalog was made from
    /// that one, it costs time in their number.
    pub fn files_changed_since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = &'a FileKey> {
        self.files.changed_since(&earlier.files)
    }

    /// Whether nothing but the progress of streams can have changed since `earlier`. It is quick.
    pub fn is_placed_like(&self, earlier: &Self) -> bool {
        (self.version, self.revision, &self.journal) == (earlier.version, earlier.revision, &earlier.journal)
            && self.nodes.ptr_eq(&earlier.nodes)
            && self.tasks.ptr_eq(&earlier.tasks)
            && self.files_changed_since(earlier).next().is_none()
    }

    /// The nodes of the cluster that have a part in a file, by id.
    pub fn replicas<'a>(&'a self, file: &'a File) -> impl Iterator<Item = (&'a NodeRecord, Replica)> {
        file.replicas.iter().filter_map(|replica| Some((self.node(replica.node)?, *replica)))
    }

    /// What counts against a node's capacity.
    pub fn load(&self, node: u64) -> Load {
        self.files.load(node)
    }

    /// A node of the cluster.
    pub fn node(&self, id: u64) -> Option<&NodeRecord> {
        self.nodes.get(&id).map(|node| &**node)
    }

    /// The nodes of the cluster, by id.
    pub fn nodes(&self) -> impl Iterator<Item = &NodeRecord> {
        self.nodes.values().map(|node| &**node)
    }

    /// The ids of the nodes that built-in deep storage counts on, be they up or not, in order.
    pub fn keepers(&self) -> impl Iterator<Item = u64> {
        self.nodes().filter(|node| node.leaving.is_none() && node.info.capacity > 0).map(|node| node.id)
    }

    /// Whether a node was in the cluster once, and can never be again.
    pub fn is_removed(&self, id: u64) -> bool {
        self.removed.contains(&id)
    }

    /// The highest [level](Command::level) of command that every node can apply.
    pub fn level(&self) -> u32 {
        self.nodes().map(|node| node.info.level).min().unwrap_or(Command::LEVEL)
    }

    /// The data sources that have rules of their own, by name.
    pub fn rules(&self) -> impl Iterator<Item = (&Arc<str>, &[Rule])> {
        self.rules.iter().map(|(name, rules)| (name, &**rules))
    }

    /// The rules that follow those of every data source.
    pub fn default_rules(&self) -> &[Rule] {
        &self.default_rules
    }

    /// All the rules that bear on a data source at `now`.
    pub fn rule_book(&self, data_source: &str, now: Timestamp) -> RuleBook {
        RuleBook::new(self.rules.get(data_source).into_iter().chain([&self.default_rules]), now)
    }

    /// The registered lookups.
    pub fn lookups(&self) -> &LookupTiers {
        &self.lookups
    }

    /// Those who may use the cluster.
    pub fn users(&self) -> &Users {
        &self.users
    }

    /// A running task, or one of the last thousand to end.
    pub fn task(&self, id: &str) -> Option<&Arc<Task>> {
        self.tasks.get(id)
    }

    /// The tasks that [`task`](Self::task) knows, by id.
    pub fn tasks(&self) -> impl Iterator<Item = &Arc<Task>> {
        self.tasks.values()
    }

    /// The tasks that have not ended, by id.
    pub fn running_tasks(&self) -> impl Iterator<Item = &Arc<Task>> {
        self.tasks().filter(|task| task.state == TaskState::Running)
    }
}
