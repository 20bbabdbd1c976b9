//! A group for large commands at a high rate, which its members read back from the log.
//!
//! It is a guest of another group, which has brought the node into its cluster and keeps the address
//! book. So it has no way of entering of its own: it is told who founds it, and its leader adds the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use openraft::errors::RaftError;
use openraft::{ChangeMembers, EntryPayload};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;

use super::{Config, Group, Inner};
use crate::network::Link;
use crate::peer::Peers;
use crate::raft::{self, PATIENCE, Peer, stop_reason};
use crate::storage::bulk::{BulkLog, Reader, Trail};
use crate::storage::{Kind, Machine, Store, offline, record};
use crate::{Error, StateMachine};

const MIB: u64 = 1 << 20;
/// More than this on its way to the disks adds nothing but delay.
const PROPOSED_BYTES_MAX: u64 = 32 * MIB;
const SNAPSHOT_CHECK_EVERY: Duration = Duration::from_millis(250);
const CANVASS_EVERY: Duration = Duration::from_millis(100);

/// What only a bulk group has.
pub struct Bulk<S> {
    reader: Reader,
    trail: Arc<Mutex<Trail<S>>>,
    /// A permit for each byte that the leader may have proposed and not yet applied.
    proposed: Semaphore,
    proposed_max: usize,
}

impl<S> Bulk<S> {
    /// Writers wait here, in turn, rather than in Raft's task, where heartbeats would wait with them.
    pub async fn room_to_propose(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        let room = self.proposed.acquire_many(bytes.min(self.proposed_max) as u32).await.ok();
        // Followers can commit without the leader's disk. If that has failed, Raft says so.
        let _ = self.reader.backlog.room_for(bytes.max(self.proposed_max)).await;
        room
    }

    /// Waits for the disk, so that the next start finds every entry that was applied.
    pub async fn settle(&self) {
        let _ = self.reader.backlog.settled().await;
    }
}

impl<S: StateMachine> Group<S> {
    /// Opens a group for large commands at a high rate, which it holds within about `memory_bytes`, and a
    /// few more if they are larger than that. `peers` must be in its cluster already, and know where the
    /// members are: this group records no address. It is silent until it [takes part](Self::take_part).
    pub async fn open_bulk(
        config: Config,
        peers: Peers,
        name: &'static str,
        memory_bytes: u64,
    ) -> Result<Self, Error> {
        let settings = raft::bulk_settings(config.snapshot_every)?;
        if peers.cluster_id().is_none() {
            return Err(Error::Config(format!("the group `{name}` needs a node that is in a cluster")));
        }
        let memory_bytes = memory_bytes.clamp(MIB, 4096 * MIB);
        let proposed_max = (memory_bytes / 4).min(PROPOSED_BYTES_MAX) as usize;
        let (link, dir) = (Link::bulk(peers, name), config.dir.clone());
        let start = |store: Store, link| async move {
            let log = BulkLog::new(store.clone(), (memory_bytes / 2) as usize);
            let (machine, trail) = Machine::restore_bulk(store.clone(), &log.reader()).await?;
            let bulk =
                Bulk { reader: log.reader(), trail, proposed: Semaphore::new(proposed_max), proposed_max };
            Self::start(dir, settings, store, link, log, machine, Some(bulk)).await
        };
        let group = Self::open_by(&config, Kind::Bulk, link, start).await?;
        tokio::spawn(Self::take_snapshots(Arc::downgrade(&group.inner), config.snapshot_every));
        Ok(group)
    }

    /// Starts to talk to the others, without waiting for any. If this node has never belonged to the group
    /// and is among `founders`, it founds the group with them as voters. Otherwise it waits to be added.
    ///
    /// Every founder must be given the same set, but at any time: one that comes late is to Raft a voter
    /// that has missed all but the first entry.
    pub async fn take_part(&self, founders: BTreeSet<u64>) -> Result<(), Error> {
        self.bulk()?;
        if founders.contains(&self.id()) {
            let voters: BTreeMap<_, _> = founders.iter().map(|&id| (id, Peer::default())).collect();
            match self.inner.raft.initialize(voters).await {
                Ok(()) => self.until(|metrics| metrics.membership_config.log_id().is_some()).await,
                // It has belonged to the group.
                Err(RaftError::APIError(_)) => {}
                Err(RaftError::Fatal(fatal)) => return Err(stop_reason(fatal)),
            }
        }
        if !self.inner.link.is_open() {
            self.adopt(self.peers().cluster_id().unwrap_or_default()).await?;
            if founders.contains(&self.id()) {
                let rank = founders.iter().filter(|&&id| id > self.id()).count() as u32;
                tokio::spawn(Self::hasten_first_election(Arc::downgrade(&self.inner), rank));
            }
        }
        Ok(())
    }

    /// Founding spends term 1 on an election that no other node hears of, so a founder that comes late is
    /// outranked by any leader. Until a later term there is no leader whose silence must be waited out. The
    /// founders ask in turn, from the greatest id, whose first entry outranks the others'.
    async fn hasten_first_election(weak: Weak<Inner<S>>, rank: u32) {
        sleep(2 * rank * CANVASS_EVERY).await;
        let began = Instant::now();
        while let Some(group) = weak.upgrade().map(|inner| Self { inner }) {
            let undecided = group
                .metrics(|metrics| metrics.current_term <= 1 && metrics.current_leader.is_none())
                && !group.inner.link.is_retired();
            if !undecided
                || began.elapsed() > PATIENCE
                || group.inner.raft.trigger().elect(true).await.is_err()
            {
                return;
            }
            drop(group);
            sleep(CANVASS_EVERY).await;
        }
    }

    /// On the leader, makes a node a learner, without waiting for it to catch up. One that is a member
    /// already is no error.
    pub async fn add_learner(&self, id: u64) -> Result<(), Error> {
        self.bulk()?;
        self.change_members(|| {
            let is_new = self.metrics(|now| now.membership_config.get_node(&id).is_none());
            Ok(is_new.then(|| ChangeMembers::AddNodes(BTreeMap::from([(id, Peer::default())]))))
        })
        .await
    }

    /// Commands that this node has applied, by log index and in the order given: a prefix of `indexes`
    /// that ends with the command that reaches `bytes_max`, or before one that cannot be had.
    ///
    /// If the first cannot be had, because it is purged, not applied yet or no command, the error is
    /// [`Error::Refused`]. Damage is [`Error::Failed`]. A node that is catching up from a snapshot may
    /// show a state that needs purged commands. A [`read`](Self::read) brings it to one that does not.
    pub async fn commands(&self, indexes: &[u64], bytes_max: usize) -> Result<Vec<S::Command>, Error> {
        let bulk = self.bulk()?;
        let Some(first) = indexes.first() else { return Ok(Vec::new()) };
        let refused = |why: &str| Err(Error::Refused(format!("log entry {first} {why}")));
        let readable = bulk.trail.lock().applied();
        let applied = indexes.iter().take_while(|index| readable.contains(index)).count();
        if applied == 0 {
            return refused(if *first < readable.start {
                "is purged"
            } else {
                "is not applied on this node yet"
            });
        }
        let failed = |error: std::io::Error| {
            self.check_running().err().unwrap_or_else(|| Error::Failed(error.to_string()))
        };
        let entries = bulk.reader.pick(&indexes[..applied], bytes_max).await.map_err(failed)?;
        let decoded = entries.iter().map_while(|entry| match &entry.payload {
            EntryPayload::Normal(command) => Some(record::decode_shared(&command.0, "a command in the log")),
            _ => None,
        });
        match decoded.collect::<Result<Vec<_>, _>>().map_err(failed)? {
            _ if entries.is_empty() => refused("is purged"),
            commands if commands.is_empty() => refused("holds no command"),
            commands => Ok(commands),
        }
    }

    /// The voters by the last entry in a directory that no group has open, old and new if they are changing.
    /// No file is changed.
    pub async fn read_voters(config: Config) -> Result<BTreeSet<u64>, Error> {
        offline::run(config, |config| offline::read_voters::<S>(config)).await
    }

    /// Makes the node `config.node_id`, which may be new, the only member of the group in a directory that
    /// no group has open, and puts it in cluster `cluster_id`. Every entry in the log counts as committed.
    /// If this is interrupted, call it again.
    pub async fn make_sole_member(config: Config, cluster_id: u64) -> Result<(), Error> {
        offline::run(config, move |config| offline::make_sole_member::<S>(config, cluster_id)).await
    }

    /// How many times the log has been synced for appends since the group was opened.
    pub fn syncs(&self) -> u64 {
        self.inner.store.syncs()
    }

    fn bulk(&self) -> Result<&Bulk<S>, Error> {
        self.inner.bulk.as_ref().ok_or_else(|| Error::Config("this is not a bulk group".to_owned()))
    }

    /// Runs until Raft stops. Raft itself would count entries alone, and only as more arrive.
    async fn take_snapshots(weak: Weak<Inner<S>>, snapshot_every: u64) -> Option<()> {
        loop {
            sleep(SNAPSHOT_CHECK_EVERY).await;
            let group = Self { inner: weak.upgrade()? };
            group.check_running().ok()?;
            let Inner { raft, bulk, .. } = &*group.inner;
            if bulk.as_ref()?.trail.lock().is_due(snapshot_every) {
                raft.trigger().snapshot().await.ok()?;
            }
        }
    }
}
