use std::fs;

use futures::stream;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{EntryPayload, RaftLogReader, RaftSnapshotBuilder, StorageError};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::{Kind, Log, Machine, Store, record};
use crate::StateMachine;
use crate::raft::{EncodedCommand, Entry, LeaderId, LogId, Types};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sum(u64);

impl StateMachine for Sum {
    type Command = u64;
    type Outcome = ();

    fn apply(&mut self, command: u64) {
        self.0 += command;
    }
}

async fn open(dir: &TempDir) -> std::io::Result<(Store, Log, Machine<Sum>)> {
    let store = Store::open(dir.path().to_owned(), 1, Kind::Plain).await.map_err(std::io::Error::other)?;
    Ok((store.clone(), Log::new(store.clone()), Machine::restore(store).await?))
}

fn entry(index: u64, command: Vec<u8>) -> Entry {
    let log_id = LogId::new(LeaderId { term: 1, node_id: 1 }, index);
    Entry { log_id, payload: EntryPayload::Normal(EncodedCommand(command.into())) }
}

pub async fn add(machine: &mut Machine<Sum>, index: u64, amount: u64) {
    let entry = entry(index, record::encode(&amount, "amount").unwrap());
    machine.apply(stream::iter([Ok((entry, None))])).await.unwrap();
}

fn sum(machine: &Machine<Sum>) -> u64 {
    machine.subscribe().borrow().0
}

struct Fresh;

impl StoreBuilder<Types, Log, Machine<Sum>, TempDir> for Fresh {
    async fn build(&self) -> Result<(TempDir, Log, Machine<Sum>), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let (_, log, machine) = open(&dir).await.unwrap();
        Ok((dir, log, machine))
    }
}

#[tokio::test]
async fn passes_the_openraft_storage_suite() {
    Suite::test_all(Fresh).await.unwrap();
}

#[tokio::test]
async fn an_installed_snapshot_outlives_an_older_one_built_meanwhile() {
    let (leader_dir, follower_dir) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (_, _, mut leader) = open(&leader_dir).await.unwrap();
    let (store, _, mut follower) = open(&follower_dir).await.unwrap();
    add(&mut leader, 0, 5).await;
    add(&mut leader, 1, 7).await;
    add(&mut follower, 0, 5).await;

    let mut slow_builder = follower.get_snapshot_builder().await;
    let sent = leader.get_snapshot_builder().await.build_snapshot().await.unwrap();
    follower.install_snapshot(&sent.meta, sent.snapshot).await.unwrap();
    assert_eq!(sum(&follower), 12);
    assert_eq!(slow_builder.build_snapshot().await.unwrap().meta, sent.meta);

    store.close().await;
    let (_, _, restarted) = open(&follower_dir).await.unwrap();
    assert_eq!(sum(&restarted), 12);
}

#[tokio::test]
async fn every_flipped_byte_and_every_truncation_of_a_snapshot_is_an_error() {
    let dir = TempDir::new().unwrap();
    let (store, _, mut machine) = open(&dir).await.unwrap();
    add(&mut machine, 0, 1_000).await;
    machine.get_snapshot_builder().await.build_snapshot().await.unwrap();
    let path = dir.path().join("snapshot");
    let whole = fs::read(&path).unwrap();

    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        for bytes in [&flipped, &whole[..at]] {
            fs::write(&path, bytes).unwrap();
            let error = Machine::<Sum>::restore(store.clone()).await.err().expect("damage goes unnoticed");
            assert!(error.to_string().contains("snapshot file"), "byte {at}: {error}");
        }
    }
    fs::write(&path, whole).unwrap();
    assert_eq!(sum(&Machine::restore(store).await.unwrap()), 1_000);
}

#[tokio::test]
async fn a_read_for_replication_is_limited_in_bytes_but_never_empty() {
    let dir = TempDir::new().unwrap();
    let (_, mut log, _) = open(&dir).await.unwrap();
    let mebibytes = [5, 3, 3, 3];
    log.blocking_append((0..).zip(mebibytes).map(|(index, size)| entry(index, vec![0; size << 20])))
        .await
        .unwrap();

    let mut reader = log.get_log_reader().await;
    assert_eq!(reader.limited_get_log_entries(0, 4).await.unwrap().len(), 1);
    assert_eq!(reader.limited_get_log_entries(1, 4).await.unwrap().len(), 2);
    assert_eq!(reader.try_get_log_entries(..).await.unwrap().len(), 4);
}

#[tokio::test]
async fn a_hole_in_the_log_is_an_error() {
    let dir = TempDir::new().unwrap();
    let (_, mut log, _) = open(&dir).await.unwrap();
    log.blocking_append([entry(0, vec![1]), entry(2, vec![1])]).await.unwrap();

    let error = log.get_log_reader().await.try_get_log_entries(..).await.unwrap_err();
    assert_eq!(error.to_string(), "log entry 1 is missing");
}
