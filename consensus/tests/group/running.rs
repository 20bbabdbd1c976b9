//! Founding, writing, reading, restarting and stopping.

use dolmen_consensus::{Member, WriteError};
use futures::FutureExt;
use futures::future::join_all;
use tempfile::TempDir;

use super::*;

#[tokio::test]
async fn a_group_serves_only_once_it_is_founded() {
    let dir = TempDir::new().unwrap();
    let group = Group::<List>::open(config(&dir.path().join("a/b"), NO_SNAPSHOTS)).await.unwrap();
    assert!(!group.is_founded().await.unwrap());
    assert!(matches!(group.write(Command::Push(1)).await, Err(WriteError::NotApplied(_))));
    assert!(matches!(group.read().await, Err(Error::Unavailable(_))));

    group.found().await.unwrap();
    group.ready().await.unwrap();
    assert!(matches!(group.found().await, Err(Error::AlreadyFounded)));
    assert_eq!(group.write(Command::Push(2)).await, Ok(1));
    let status = group.status();
    assert_eq!(status.leader, Some(NODE_ID));
    assert_eq!(status.members, [Member { id: NODE_ID, peer_address: PEER_ADDRESS.to_owned(), voter: true }]);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_writers_each_get_their_own_outcome_and_see_their_write() {
    let dir = TempDir::new().unwrap();
    let group = start::<List>(dir.path(), 50).await;
    let writers = (0..300).map(|item| {
        let group = group.clone();
        tokio::spawn(async move {
            let length = group.write(Command::Push(item)).await.unwrap();
            assert_eq!(group.latest().items[length - 1], item);
            assert_eq!(group.read().await.unwrap().items[length - 1], item);
        })
    });
    join_all(writers).await.into_iter().for_each(Result::unwrap);
    assert_eq!(group.latest().items.len(), 300);
}

#[tokio::test]
async fn a_watcher_wakes_for_new_states_and_old_states_do_not_change() {
    let dir = TempDir::new().unwrap();
    let group = start::<List>(dir.path(), NO_SNAPSHOTS).await;
    push_all(&group, 0..1).await;
    let (before, mut watcher) = (group.latest(), group.watch());
    assert!(!watcher.has_changed().unwrap());

    push_all(&group, 1..2).await;
    watcher.changed().await.unwrap();
    assert_eq!(watcher.borrow().items, [0, 1]);
    assert_eq!(before.items, [0]);
}

#[tokio::test]
async fn a_restart_keeps_the_state_and_starts_a_new_term() {
    let dir = TempDir::new().unwrap();
    let mut term = 0;
    for round in 0..3 {
        let group = start::<List>(dir.path(), NO_SNAPSHOTS).await;
        assert_eq!(group.latest().items, items(0..round * 5));
        assert!(group.status().term > term);
        term = group.status().term;
        push_all(&group, round * 5..round * 5 + 5).await;
        group.shutdown().await;
    }
}

#[tokio::test]
async fn the_log_is_purged_behind_snapshots_and_a_restart_is_whole() {
    let dir = TempDir::new().unwrap();
    let group = start::<List>(dir.path(), 10).await;
    push_all(&group, 0..45).await;
    wait_for(&group, |status| status.purged >= Some(30)).await;
    let before = group.status();
    assert!(before.snapshot >= before.purged);
    group.shutdown().await;

    let db = rocksdb::DB::open_default(dir.path().join("log")).unwrap();
    let keys = db.iterator(rocksdb::IteratorMode::Start).map(|item| item.unwrap().0);
    let entries = keys.filter(|key| key.starts_with(b"entry/")).count();
    assert!(entries <= 16, "{entries} entries are left of 47");
    drop(db);

    let group = start::<List>(dir.path(), 10).await;
    assert_eq!(group.latest().items, items(0..45));
    assert_eq!(group.status().members, before.members);
    assert_eq!(group.write(Command::Push(45)).await, Ok(46));
}

#[tokio::test]
async fn shutdown_releases_the_directory_though_a_handle_remains() {
    let dir = TempDir::new().unwrap();
    let first = start::<List>(dir.path(), NO_SNAPSHOTS).await;
    let error = refusal(config(dir.path(), NO_SNAPSHOTS)).await.to_string();
    assert!(error.contains("is another process using it?"), "{error}");

    first.shutdown().await;
    first.shutdown().await;
    assert!(matches!(first.write(Command::Push(1)).await, Err(WriteError::NotApplied(_))));
    assert!(matches!(first.read().await, Err(Error::Stopped)));
    assert!(matches!(first.ready().await, Err(Error::Stopped)));
    assert!(first.failed().now_or_never().is_none());
    assert!(start::<List>(dir.path(), NO_SNAPSHOTS).await.latest().items.is_empty());
}

#[tokio::test]
async fn a_command_that_cannot_be_read_back_never_enters_the_log() {
    let dir = TempDir::new().unwrap();
    let group = start::<List>(dir.path(), NO_SNAPSHOTS).await;
    let result = group.write(Command::OneWay).await;
    assert!(matches!(&result, Err(WriteError::NotApplied(why)) if why.contains("OneWay")), "{result:?}");
    assert_eq!(group.write(Command::Push(1)).await, Ok(1));
}

#[tokio::test]
async fn a_state_that_cannot_be_read_back_stops_the_group_with_its_log_intact() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct OneWayCount {
        #[serde(skip_serializing)]
        count: u64,
    }
    impl StateMachine for OneWayCount {
        type Command = ();
        type Outcome = ();
        fn apply(&mut self, (): ()) {
            self.count += 1;
        }
    }

    let dir = TempDir::new().unwrap();
    let group = start::<OneWayCount>(dir.path(), 5).await;
    let mut acknowledged = 0;
    while group.write(()).await.is_ok() {
        acknowledged += 1;
    }
    let error = group.failed().await.to_string();
    assert!(error.contains("missing field `count`"), "{error}");
    group.shutdown().await;

    assert!(start::<OneWayCount>(dir.path(), NO_SNAPSHOTS).await.latest().count >= acknowledged);
}

#[tokio::test]
async fn a_panic_in_the_state_machine_fails_the_group() {
    let dir = TempDir::new().unwrap();
    let group = start::<List>(dir.path(), NO_SNAPSHOTS).await;
    assert!(matches!(group.write(Command::Panic).await, Err(WriteError::OutcomeUnknown(_))));
    let error = group.failed().await.to_string();
    assert!(error.contains("panicked on the command in log entry 2"), "{error}");
    assert!(matches!(group.read().await, Err(Error::Failed(_))));
}

#[tokio::test]
async fn a_snapshot_interval_of_zero_is_refused() {
    let dir = TempDir::new().unwrap();
    assert!(matches!(refusal(config(dir.path(), 0)).await, Error::Config(_)));
}
