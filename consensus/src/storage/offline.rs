//! Reading and making a group's directory without running Raft, for backups and recovery.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use openraft::{EntryPayload, LogIdOptionExt};

use super::directory::{Directory, Kind};
use super::log::BATCH_BYTES;
use super::machine::apply_command;
use super::{damaged, snapshot};
use crate::raft::{AppliedMembership, Entry, LeaderId, LogId, Membership, Peer, SnapshotMeta, Vote};
use crate::{Config, Error, StateMachine};

pub async fn run<T: Send + 'static>(
    config: Config,
    work: impl FnOnce(&Config) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let dir = config.dir.clone();
    let done = tokio::task::spawn_blocking(move || work(&config)).await;
    done.map_err(|error| Error::Open { dir, cause: error.into() })?
}

pub fn read<S: StateMachine>(config: &Config) -> Result<S, Error> {
    let directory = Directory::open_read_only(&config.dir, config.node_id)?;
    replay(&directory).map(|(state, _)| state).map_err(|cause| Error::Open { dir: config.dir.clone(), cause })
}

pub fn read_voters<S: StateMachine>(config: &Config) -> Result<BTreeSet<u64>, Error> {
    let directory = Directory::open_read_only(&config.dir, config.node_id)?;
    let replayed = replay::<S>(&directory).map_err(|cause| Error::Open { dir: config.dir.clone(), cause });
    Ok(replayed?.1.last_membership.voter_ids().collect())
}

pub fn read_cluster_id(config: &Config) -> Result<Option<u64>, Error> {
    let directory = Directory::open_read_only(&config.dir, config.node_id)?;
    directory.db.cluster_id().map_err(|cause| Error::Open { dir: config.dir.clone(), cause })
}

/// The state after every entry, with the id of the last and the last membership.
fn replay<S: StateMachine>(directory: &Directory) -> io::Result<(S, SnapshotMeta)> {
    if !directory.is_founded()? {
        return Err(io::Error::other("it has never belonged to a group, so it holds no state"));
    }
    let (meta, mut state) = snapshot::load::<S>(&directory.snapshot)?;
    let SnapshotMeta { last_log_id: mut last, mut last_membership } = meta;
    loop {
        let entries = directory.entries(last.next_index()..u64::MAX, BATCH_BYTES)?;
        // Entries of an earlier leader than the snapshot's were about to be dropped for it.
        if entries.first().is_none_or(|first| Some(first.log_id) < last) {
            return Ok((state, SnapshotMeta { last_log_id: last, last_membership }));
        }
        for entry in entries {
            if entry.log_id.index != last.next_index() {
                return Err(damaged(format!("log entry {} is missing", last.next_index())));
            }
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(command) => {
                    drop(apply_command(&mut state, &command, entry.log_id.index)?)
                }
                EntryPayload::Membership(it) => {
                    last_membership = AppliedMembership::new(Some(entry.log_id), it)
                }
            }
            last = Some(entry.log_id);
        }
    }
}

pub fn create<S: StateMachine>(config: &Config, state: &S, cluster_id: u64) -> Result<(), Error> {
    let failed = |cause| Error::Open { dir: config.dir.clone(), cause };
    let directory = Directory::open(&config.dir, config.node_id, Kind::Plain)?;
    if directory.is_founded().map_err(failed)? {
        return Err(Error::AlreadyFounded);
    }
    fill(&directory, config, state, cluster_id).map_err(failed)
}

/// The snapshot is written last, and is what founds the group. No log leads up to it, so Raft has no
/// other way to bring a new member up to date than to send it.
fn fill<S: StateMachine>(
    directory: &Directory,
    config: &Config,
    state: &S,
    cluster_id: u64,
) -> io::Result<()> {
    let node_id = config.node_id;
    let membership = alone(config)?;
    let id = Some(LogId::new(LeaderId { term: 0, node_id }, 1));
    let meta = SnapshotMeta { last_log_id: id, last_membership: AppliedMembership::new(id, membership) };
    let bytes = snapshot::encode_state(state)?;
    directory.db.save_cluster_id(cluster_id)?;
    directory.snapshot.save(&meta, &bytes).map(drop)
}

fn alone(config: &Config) -> io::Result<Membership> {
    let members = BTreeMap::from([(config.node_id, Peer { address: config.peer_address.clone() })]);
    Membership::new(vec![BTreeSet::from([config.node_id])], members).map_err(io::Error::other)
}

pub fn make_sole_member<S: StateMachine>(config: &Config, cluster_id: u64) -> Result<(), Error> {
    let directory = Directory::seize(&config.dir)?;
    take_over::<S>(&directory, config, cluster_id)
        .map_err(|cause| Error::Open { dir: config.dir.clone(), cause })
}

/// The directory changes hands before its log changes, so that the old group never sees the new entry.
/// Doing it all again only adds another such entry.
fn take_over<S: StateMachine>(directory: &Directory, config: &Config, cluster_id: u64) -> io::Result<()> {
    let last = replay::<S>(directory)?.1.last_log_id;
    if last.is_none() {
        return Err(io::Error::other("it has never received an entry, so it holds no state"));
    }
    let seen = directory.db.vote()?.map(|vote| vote.leader_id).max(last.map(|last| last.leader_id));
    let term = seen.map_or(0, |leader| leader.term).saturating_add(1);
    let leader_id = LeaderId { term, node_id: config.node_id };
    directory.db.save_owner(config.node_id, cluster_id, Vote { leader_id, committed: false })?;

    // The node may have stopped between installing a snapshot and dropping the log that it replaces.
    directory.truncate_after(last)?;
    let covered = directory.snapshot.current()?.and_then(|snapshot| snapshot.meta.last_log_id);
    if let Some(covered) = covered {
        directory.remove_purged(&directory.purge(covered)?)?;
    }
    let log_id = LogId::new(leader_id, last.next_index());
    directory.append_synced(vec![Entry { log_id, payload: EntryPayload::Membership(alone(config)?) }])?;
    directory.db.save_committed(Some(log_id))?;
    directory.db.sync()
}
