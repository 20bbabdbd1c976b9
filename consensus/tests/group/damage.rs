//! Directories that a crash, a fault or another release left behind.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use super::*;

/// A stopped group that holds the items 0 to 19.
async fn stopped_group(snapshot_every: u64) -> TempDir {
    let dir = TempDir::new().unwrap();
    let group = start::<List>(dir.path(), snapshot_every).await;
    push_all(&group, 0..20).await;
    wait_for(&group, |status| snapshot_every == NO_SNAPSHOTS || status.purged.is_some()).await;
    group.shutdown().await;
    dir
}

async fn assert_refused(dir: &TempDir, cause: &str) {
    let error = refusal(config(dir.path(), NO_SNAPSHOTS)).await.to_string();
    assert!(error.contains(cause) && error.contains(dir.path().to_str().unwrap()), "{error}");
}

pub fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(contents(&path));
        } else {
            files.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    files
}

fn write_ahead_log(dir: &TempDir) -> (PathBuf, Vec<u8>) {
    let is_wal = |path: &PathBuf| path.extension().is_some_and(|extension| extension == "log");
    contents(dir.path()).into_iter().rfind(|(path, _)| is_wal(path)).unwrap()
}

/// The fixture was written by the first release. Never regenerate it: add one for each new format.
#[tokio::test]
async fn a_directory_in_format_1_opens() {
    let dir = TempDir::new().unwrap();
    copy_dir(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1"), dir.path());
    let group = start::<List>(dir.path(), NO_SNAPSHOTS).await;
    assert_eq!(group.latest().items, items(0..12));
    let status = group.status();
    assert_eq!((status.term, status.snapshot, status.purged), (2, Some(9), Some(7)));
    assert_eq!(status.members[0].peer_address, PEER_ADDRESS);
}

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let dir = stopped_group(8).await;
    fs::write(dir.path().join("FORMAT"), "dolmen-consensus 2\nand more\n").unwrap();
    let before = contents(dir.path());
    assert_refused(&dir, "is in format 2, but this release reads only up to format 1").await;
    assert!(contents(dir.path()) == before);
}

#[tokio::test]
async fn the_directory_of_another_node_is_refused() {
    let dir = stopped_group(NO_SNAPSHOTS).await;
    let error = refusal(Config { node_id: 8, ..config(dir.path(), NO_SNAPSHOTS) }).await;
    assert!(matches!(error, Error::WrongNode { stored: NODE_ID, given: 8, .. }), "{error}");
}

#[tokio::test]
async fn a_missing_part_is_an_error_rather_than_an_empty_state() {
    let dir = stopped_group(8).await;
    fs::remove_file(dir.path().join("snapshot")).unwrap();
    assert_refused(&dir, "the snapshot file is missing").await;

    fs::write(dir.path().join("FORMAT"), [0xff, 0]).unwrap();
    assert_refused(&dir, "FORMAT does not begin with").await;

    fs::remove_file(dir.path().join("FORMAT")).unwrap();
    assert_refused(&dir, "no FORMAT file").await;

    let dir = stopped_group(NO_SNAPSHOTS).await;
    fs::remove_dir_all(dir.path().join("log")).unwrap();
    assert_refused(&dir, "does not exist").await;
}

#[tokio::test]
async fn a_first_start_that_was_cut_short_is_finished() {
    let dir = TempDir::new().unwrap();
    Group::<List>::open(config(dir.path(), NO_SNAPSHOTS)).await.unwrap().shutdown().await;
    fs::remove_file(dir.path().join("FORMAT")).unwrap();
    assert_eq!(start::<List>(dir.path(), NO_SNAPSHOTS).await.write(Command::Push(1)).await, Ok(1));
}

#[tokio::test]
async fn an_undecodable_record_is_an_error_that_names_it() {
    let entry_5 = [&b"entry/"[..], &5u64.to_be_bytes()].concat();
    for (key, name) in [(&b"vote"[..], "`vote`"), (b"committed", "`committed`"), (&entry_5, "log entry 5")] {
        let dir = stopped_group(NO_SNAPSHOTS).await;
        rocksdb::DB::open_default(dir.path().join("log")).unwrap().put(key, b"\xc1 nonsense").unwrap();
        assert_refused(&dir, name).await;
    }
}

/// The last record of the write-ahead log is the commit index, the one write that is never synced.
#[tokio::test]
async fn a_power_cut_that_tears_the_commit_index_loses_no_acknowledged_write() {
    let dir = stopped_group(NO_SNAPSHOTS).await;
    let (path, bytes) = write_ahead_log(&dir);
    fs::write(path, &bytes[..bytes.len() - 3]).unwrap();

    let group = Group::<List>::open(config(dir.path(), NO_SNAPSHOTS)).await.unwrap();
    assert_eq!(group.latest().items, items(0..19), "replay stops at the saved commit index");
    group.ready().await.unwrap();
    assert_eq!(group.latest().items, items(0..20));
}

#[tokio::test]
async fn damage_inside_the_write_ahead_log_is_refused_rather_than_skipped() {
    let dir = stopped_group(NO_SNAPSHOTS).await;
    let (path, mut bytes) = write_ahead_log(&dir);
    let payloads: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(b"Push")).collect();
    bytes[payloads[10]] ^= 1;
    fs::write(path, bytes).unwrap();
    assert_refused(&dir, "Corruption").await;
}

#[tokio::test]
async fn a_file_that_is_cut_short_or_altered_is_refused_or_has_lost_nothing() {
    // The second start moves the first items to a table, and the third the rest.
    let whole = stopped_group(NO_SNAPSHOTS).await;
    for more in [20..30, 30..40] {
        let group = start::<List>(whole.path(), NO_SNAPSHOTS).await;
        push_all(&group, more).await;
        group.shutdown().await;
    }
    let is_diary =
        |path: &Path| ["/LOG", "/OPTIONS"].iter().any(|name| path.to_str().unwrap().contains(name));
    let mut causes = String::new();
    for (path, bytes) in
        contents(whole.path()).into_iter().filter(|(path, it)| !it.is_empty() && !is_diary(path))
    {
        for at in (0..4).map(|quarter| bytes.len() * quarter / 4).chain(bytes.len().checked_sub(40)) {
            let mut flipped = bytes.clone();
            flipped[at] ^= 0x40;
            for damaged in [&bytes[..at], &flipped] {
                let dir = TempDir::new().unwrap();
                copy_dir(whole.path(), dir.path());
                fs::write(dir.path().join(path.strip_prefix(whole.path()).unwrap()), damaged).unwrap();
                match Group::<List>::open(config(dir.path(), NO_SNAPSHOTS)).await {
                    Ok(group) => {
                        group.ready().await.unwrap();
                        assert_eq!(group.latest().items, items(0..40), "{path:?} at {at}");
                        group.shutdown().await;
                    }
                    Err(error) => causes += &error.to_string(),
                }
            }
        }
    }
    assert!(causes.contains("the log has lost writes that were synced"), "{causes}");
}

#[tokio::test]
async fn damage_among_purged_entries_is_refused_at_the_start() {
    let dir = TempDir::new().unwrap();
    let group = start::<List>(dir.path(), NO_SNAPSHOTS).await;
    push_all(&group, 0..300).await;
    group.shutdown().await;
    let group = start::<List>(dir.path(), 8).await;
    push_all(&group, 300..310).await;
    wait_for(&group, |status| status.purged >= Some(290)).await;
    group.shutdown().await;

    let is_table = |path: &PathBuf| path.extension().is_some_and(|extension| extension == "sst");
    let tables = contents(dir.path()).into_iter().filter(|(path, _)| is_table(path));
    let (path, mut bytes) = tables.max_by_key(|(_, bytes)| bytes.len()).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(path, bytes).unwrap();
    assert_refused(&dir, "Corruption").await;
}

#[tokio::test]
async fn a_snapshot_that_cannot_be_written_fails_the_group_and_loses_nothing() {
    let dir = TempDir::new().unwrap();
    let group = start::<List>(dir.path(), 8).await;
    let obstacle = dir.path().join("snapshot.tmp");
    fs::create_dir(&obstacle).unwrap();
    let mut acknowledged = 0;
    while group.write(Command::Push(acknowledged)).await.is_ok() {
        acknowledged += 1;
    }
    assert!(matches!(group.failed().await, Error::Failed(_)));
    group.shutdown().await;

    fs::remove_dir(obstacle).unwrap();
    assert!(start::<List>(dir.path(), 8).await.latest().items.starts_with(&items(0..acknowledged)));
}
