//! The room that a bulk group takes, and directories that a fault or another release left behind.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use dolmen_consensus::peer::Call;

use super::*;
use crate::damage::contents;

fn entries_dir(hosts: &Hosts, id: u64) -> PathBuf {
    hosts.plan.config(id).dir.join("entries")
}

fn check_room(hosts: &Hosts, bytes_max: usize) -> Result<(), u64> {
    let bytes_of = |&id: &u64| {
        let files = fs::read_dir(entries_dir(hosts, id)).unwrap();
        files.filter_map(|file| file.ok()?.metadata().ok()).map(|file| file.len()).sum::<u64>()
    };
    hosts.running.keys().map(bytes_of).find(|&bytes| bytes > bytes_max as u64).map_or(Ok(()), Err)
}

#[tokio::test]
async fn room_is_given_back_as_commands_are_released_and_the_group_goes_quiet() {
    let hosts = Hosts::founded(3).await;
    let group = &hosts[hosts.leader().await];
    keep_all(group, 0..6, 4 * MIB).await;
    hosts.assert_all_hold(0..6).await;
    assert!(check_room(&hosts, 24 * MIB).is_err());

    write(group, Note::ReleaseBelow(5)).await;
    eventually(async || check_room(&hosts, 20 * MIB)).await;
    hosts.assert_all_hold(5..6).await;
    write(group, Note::ReleaseBelow(6)).await;
    eventually(async || check_room(&hosts, 0)).await;
    keep_all(group, 6..7, 100).await;
    hosts.assert_all_hold(6..7).await;
}

#[tokio::test]
async fn room_is_given_back_while_small_commands_keep_coming() {
    let hosts = Hosts::founded(1).await;
    keep_all(&hosts[1], 0..10, MIB).await;
    let mut next = 10;
    eventually(async || {
        // The last is always needed, so the log is never empty.
        write(&hosts[1], keep(next, 100)).await;
        write(&hosts[1], Note::ReleaseBelow(next)).await;
        next += 1;
        check_room(&hosts, MIB)
    })
    .await;
    assert_holds(&hosts[1], next - 1..next).await;
}

#[tokio::test]
async fn a_member_that_answers_but_does_not_keep_up_cannot_hold_the_leaders_room() {
    #[derive(Serialize, Deserialize)]
    struct LogId {
        term: u64,
        leader: u64,
        index: u64,
    }
    #[derive(Serialize, Deserialize)]
    struct Append {
        previous: Option<LogId>,
    }
    #[derive(Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    enum Appended {
        All,
        Through(Option<LogId>),
    }
    impl Call for Append {
        const NAME: &'static str = "bulk/append";
        type Reply = Result<Appended, String>;
    }
    static STUCK_AT: AtomicU64 = AtomicU64::new(u64::MAX);

    let mut hosts = Hosts::planned(2).await;
    let group = hosts.start(1, &[1]).await;
    let straggler = Peers::new(2, hosts.plan.seed(2));
    straggler.set_cluster_id(CLUSTER_ID);
    straggler.listen(hosts.plan.net.plug(straggler.address(), 2).await);
    straggler.handle(async |Append { previous }| match previous {
        Some(last) if last.index >= STUCK_AT.load(Ordering::SeqCst) => Ok(Appended::Through(Some(last))),
        _ => Ok(Appended::All),
    });
    eventually(async || group.add_learner(2).await).await;
    STUCK_AT.store(group.status().applied.unwrap(), Ordering::SeqCst);
    eventually(async || group.followers().unwrap()[&2].caught_up.then_some(()).ok_or("behind")).await;

    keep_all(&group, 0..3, MIB).await;
    write(&group, Note::ReleaseBelow(3)).await;
    eventually(async || check_room(&hosts, 0)).await;
}

#[tokio::test]
async fn damage_to_an_acknowledged_command_is_an_error_while_running_and_at_the_next_start() {
    let mut hosts = Hosts::founded(1).await;
    keep_all(&hosts[1], 0..3, MIB).await;
    let (path, whole) = contents(&entries_dir(&hosts, 1)).pop_last().unwrap();
    let flip =
        |at: usize| fs::write(&path, [&whole[..at], &[!whole[at]], &whole[at + 1..]].concat()).unwrap();
    let index = hosts[1].latest().kept[&0].0;

    flip(MIB / 2);
    let read = hosts[1].commands(&[index], 0).await.map(drop);
    assert!(matches!(&read, Err(Error::Failed(why)) if why.contains("checksum")), "{read:?}");
    hosts.kill(1).await;
    for (at, index) in [(MIB / 2, index), (whole.len() - 1, index + 2)] {
        flip(at);
        let error = hosts.open(1).await.err().expect("damage goes unnoticed");
        assert!(matches!(error, Error::Open { .. }), "{error}");
        assert!(error.to_string().contains(&format!("log entry {index} ")), "{error}");
    }
    fs::write(&path, &whole).unwrap();
    assert_holds(&hosts.start(1, &[1]).await, 0..3).await;
}

#[tokio::test]
async fn an_append_that_cannot_be_written_fails_the_group_and_loses_nothing() {
    let mut hosts = Hosts::founded(1).await;
    keep_all(&hosts[1], 0..1, 16 * MIB).await;
    let obstacle = entries_dir(&hosts, 1).join(format!("{:020}", hosts[1].latest().kept[&0].0 + 1));
    fs::create_dir(&obstacle).unwrap();
    assert!(hosts[1].write(keep(1, 100)).await.is_err());
    assert!(matches!(hosts[1].failed().await, Error::Failed(_)));
    hosts.kill(1).await;

    fs::remove_dir(obstacle).unwrap();
    let group = hosts.start(1, &[1]).await;
    assert_holds(&group, 0..1).await;
    keep_all(&group, 1..2, 100).await;
}

#[tokio::test]
async fn a_directory_of_the_other_kind_is_refused() {
    let mut hosts = Hosts::founded(1).await;
    hosts.kill(1).await;
    assert!(refusal(hosts.plan.config(1)).await.to_string().contains("another kind of group"));
}

/// The fixture was written by the first release with bulk groups. Never regenerate it: add one for each
/// new format.
#[tokio::test]
async fn a_directory_in_bulk_format_1_opens() {
    let mut hosts = Hosts::planned(2).await;
    copy_dir(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/bulk-format-1"), &hosts.plan.config(1).dir);
    let group = hosts.start(1, &[1]).await;
    assert_holds(&group, 2..6).await;
    let status = group.status();
    assert_eq!((status.snapshot, status.purged, status.members.len()), (Some(3), Some(3), 2));
    keep_all(&group, 6..7, 100).await;
}
