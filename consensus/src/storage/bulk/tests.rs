use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{EntryPayload, LogIdOptionExt, RaftLogReader, RaftSnapshotBuilder, StorageError};
use tempfile::TempDir;

use super::frame::{HEAD_BYTES, MARK_BYTES};
use super::{BulkLog, scan};
use crate::Error;
use crate::raft::{EncodedCommand, Entry, LeaderId, LogId, Types};
use crate::storage::directory::Directory;
use crate::storage::tests::{Sum, add};
use crate::storage::{Kind, Machine, Store};

const COMMAND_BYTES: usize = 5;
const FRAME_BYTES: usize = HEAD_BYTES + COMMAND_BYTES;

async fn open(dir: &TempDir, memory_bytes: usize) -> (Store, BulkLog, Machine<Sum>) {
    let store = Store::open(dir.path().to_owned(), 1, Kind::Bulk).await.unwrap();
    let log = BulkLog::new(store.clone(), memory_bytes);
    let (machine, _) = Machine::restore_bulk(store.clone(), &log.reader()).await.unwrap();
    (store, log, machine)
}

fn entry(term: u64, index: u64, bytes: usize) -> Entry {
    let command = EncodedCommand(vec![(1 + term + index) as u8; bytes].into());
    Entry { log_id: LogId::new(LeaderId { term, node_id: 1 }, index), payload: EntryPayload::Normal(command) }
}

fn entries(indexes: Range<u64>) -> Vec<Entry> {
    indexes.map(|index| entry(1, index, COMMAND_BYTES)).collect()
}

fn directory(dir: &TempDir) -> Result<Directory, Error> {
    Directory::open(dir.path(), 1, Kind::Bulk)
}

fn file(dir: &TempDir, first: u64) -> PathBuf {
    scan::path(&dir.path().join("entries"), first)
}

/// The entries that a start would find in a lone file, with no help from the database.
fn found_in(path: &Path, bytes: &[u8]) -> std::io::Result<Vec<Entry>> {
    fs::write(path, bytes).unwrap();
    let (layout, _) = scan::scan(path.parent().unwrap(), None, 0)?;
    let mut frames = bytes::Bytes::copy_from_slice(bytes.get(MARK_BYTES..).unwrap_or_default());
    (0..layout.last.next_index()).map(|index| super::frame::decode(&mut frames, index)).collect()
}

/// With so much memory for the last entries.
struct Fresh(usize);

impl StoreBuilder<Types, BulkLog, Machine<Sum>, TempDir> for Fresh {
    async fn build(&self) -> Result<(TempDir, BulkLog, Machine<Sum>), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let (_, log, machine) = open(&dir, self.0).await;
        Ok((dir, log, machine))
    }
}

#[tokio::test]
async fn passes_the_openraft_storage_suite_from_memory_and_from_files() {
    tokio::try_join!(Suite::test_all(Fresh(1 << 20)), Suite::test_all(Fresh(0))).unwrap();
}

#[test]
fn a_power_cut_loses_only_what_was_not_synced() {
    let dir = TempDir::new().unwrap();
    let (log, path) = (directory(&dir).unwrap(), file(&dir, 0));
    log.append_synced(entries(0..3)).unwrap();
    let synced = fs::read(&path).unwrap();
    log.append_synced(entries(3..6)).unwrap();
    let unsynced = fs::read(&path).unwrap().split_off(synced.len());
    drop(log);

    for at in 0..unsynced.len() {
        // Pages reach the disk in any order, so whole entries may follow a torn one.
        let mut holed = unsynced.clone();
        holed[at] ^= 0xff;
        for tail in [&unsynced[..at], &holed] {
            let found = found_in(&path, &[&synced, tail].concat()).unwrap();
            assert_eq!(found, entries(0..3 + (at / FRAME_BYTES) as u64), "byte {at}");
        }
    }

    // Entry 3 is torn. Those after it must not come back once it is replaced.
    fs::write(&path, [&synced, &[0; FRAME_BYTES][..], &unsynced[FRAME_BYTES..]].concat()).unwrap();
    directory(&dir).unwrap().append_synced(vec![entry(2, 3, COMMAND_BYTES)]).unwrap();
    assert_eq!(directory(&dir).unwrap().last_log_id().unwrap(), Some(entry(2, 3, 0).log_id));
}

#[test]
fn a_file_that_a_crash_left_without_an_entry_is_cleared_away() {
    let dir = TempDir::new().unwrap();
    directory(&dir).unwrap().append_synced(entries(0..1)).unwrap();
    for (next, length) in (1..).zip([0, 5, 4096]) {
        fs::write(file(&dir, next), vec![0; length]).unwrap();
        directory(&dir).unwrap().append_synced(entries(next..next + 1)).unwrap();
    }
    assert_eq!(directory(&dir).unwrap().last_log_id().unwrap().next_index(), 4);
}

#[test]
fn every_flipped_byte_and_every_truncation_of_synced_entries_is_an_error() {
    let dir = TempDir::new().unwrap();
    let (log, path) = (directory(&dir).unwrap(), file(&dir, 0));
    log.append_synced(entries(0..2)).unwrap();
    log.append_synced(entries(2..4)).unwrap();
    let whole = fs::read(&path).unwrap();

    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        let Some(within) = at.checked_sub(MARK_BYTES) else {
            assert_eq!(found_in(&path, &flipped).unwrap(), entries(0..4), "a torn mark costs no entry");
            continue;
        };
        for bytes in [&flipped, &whole[..at]] {
            let error = found_in(&path, bytes).expect_err("damage goes unnoticed").to_string();
            assert!(error.contains(&format!("log entry {} ", within / FRAME_BYTES)), "byte {at}: {error}");
        }
    }
}

#[test]
fn the_loss_of_any_file_is_an_error() {
    let dir = TempDir::new().unwrap();
    for first in [0, 2, 4] {
        directory(&dir).unwrap().append_synced(entries(first..first + 2)).unwrap();
    }
    for first in [0, 2, 4] {
        let (path, aside) = (file(&dir, first), dir.path().join("aside"));
        fs::rename(&path, &aside).unwrap();
        let error = directory(&dir).err().expect("the loss goes unnoticed").to_string();
        assert!(error.contains(&format!("log entry {first} is missing")), "{error}");
        fs::rename(aside, path).unwrap();
    }
    assert_eq!(directory(&dir).unwrap().last_log_id().unwrap().next_index(), 6);
}

#[test]
fn an_entry_out_of_order_is_refused_in_a_new_file_too() {
    let dir = TempDir::new().unwrap();
    let log = directory(&dir).unwrap();
    log.append_synced(entries(0..2)).unwrap();
    for _ in 0..2 {
        assert_eq!(log.append_synced(entries(3..4)).unwrap_err().to_string(), "entry 3 came in place of 2");
    }
}

#[tokio::test]
async fn a_log_that_an_installed_snapshot_replaces_is_never_read() {
    let (leader_dir, dir) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (_, _, mut leader) = open(&leader_dir, 0).await;
    add(&mut leader, 9, 5).await;
    let sent = leader.get_snapshot_builder().await.build_snapshot().await.unwrap();

    let store = Store::open(dir.path().to_owned(), 1, Kind::Bulk).await.unwrap();
    let mut log = BulkLog::new(store.clone(), 0);
    let (mut machine, trail) = Machine::<Sum>::restore_bulk(store.clone(), &log.reader()).await.unwrap();
    log.blocking_append([entry(0, 0, 1), entry(2, 1, 1)]).await.unwrap();
    machine.install_snapshot(&sent.meta, sent.snapshot).await.unwrap();
    assert!(!trail.lock().applied().contains(&1));

    // A crash comes before the purge.
    store.close().await;
    let (_, mut log, _) = open(&dir, 0).await;
    assert_eq!(log.get_log_state().await.unwrap().last_log_id, sent.meta.last_log_id);
    assert_eq!(log.reader().try_get_log_entries(..).await.unwrap(), []);
}

#[tokio::test]
async fn any_mix_of_changes_and_restarts_reads_like_a_list() {
    let mut seed = 7u64;
    let mut random = |bound: u64| {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (seed >> 33) % bound
    };
    let dir = TempDir::new().unwrap();
    let (mut store, mut log, mut machine) = open(&dir, 1 << 20).await;
    let (mut list, mut purged, mut term) = (Vec::<Entry>::new(), None, 1);
    for step in 0..200 {
        let (first, length) = (purged.next_index(), list.len() as u64);
        match random(10) {
            0 => {
                list.truncate(random(length + 1) as usize);
                log.truncate_after(list.last().map(|last| last.log_id).or(purged)).await.unwrap();
                term += 1;
            }
            1 => {
                // Beyond the end too, as after a leader's snapshot.
                let at = random(length + 2);
                let id = list.get(at as usize).map_or(entry(term, first + at, 0).log_id, |last| last.log_id);
                let blank = Entry { log_id: id, payload: EntryPayload::Blank };
                machine.apply(futures::stream::iter([Ok((blank, None))])).await.unwrap();
                machine.get_snapshot_builder().await.build_snapshot().await.unwrap();
                log.purge(id).await.unwrap();
                list.retain(|entry| entry.log_id.index > id.index);
                purged = Some(id);
            }
            2 => {
                log.reader().backlog.settled().await.unwrap();
                store.close().await;
                (store, log, machine) = open(&dir, 1 << 20).await;
            }
            _ => {
                let indexes = first + length..first + length + 1 + random(4);
                let sizes = [0, 100, 100, 70_000, 600_000];
                let new: Vec<_> =
                    indexes.map(|index| entry(term, index, sizes[random(5) as usize])).collect();
                list.extend(new.iter().cloned());
                log.append(new, openraft::storage::IOFlushed::noop()).await.unwrap();
            }
        }
        let mut reader = log.reader();
        assert_eq!(reader.try_get_log_entries(..).await.unwrap(), list, "step {step}");
        let some: Vec<_> = list.iter().rev().filter(|_| random(2) == 0).cloned().collect();
        let indexes: Vec<_> = some.iter().map(|entry| entry.log_id.index).collect();
        assert_eq!(reader.pick(&indexes, usize::MAX).await.unwrap(), some, "step {step}");
    }
}
