//! `dolmen cluster recover`.

use std::fs;
use std::io::Write;
use std::process::{Command, Output};

use dolmen_jepsen::{Host, wait_until};

use super::rescue::*;
use super::*;

fn command(host: &Host) -> Command {
    dolmen(host, &["cluster", "recover", "--data-dir", host.data_dir.to_str().unwrap()])
}

fn recover(host: &Host, flags: &[&str]) -> Output {
    command(host).args(flags).output().unwrap()
}

fn kept_metadata(host: &Host) -> Vec<String> {
    names(&host.data_dir).into_iter().filter(|name| name.starts_with("metadata.")).collect()
}

#[test]
fn one_survivor_of_three_carries_on_and_the_old_nodes_are_refused() {
    let mut cluster = three(&[]);
    let expected = fill(&cluster);
    await_settled(&cluster);
    assert_says(&failed(recover(&cluster[0], &["--yes"])), &["another dolmen process is using"]);
    cluster.hosts.iter_mut().for_each(Host::kill);
    assert_says(&failed(recover(&cluster[0], &[])), &["are lost", &cluster[1].peer.to_string(), "--yes"]);
    assert_eq!(kept_metadata(&cluster[0]), [""; 0]);

    let [lost, spare] = [0, 1].map(|host| cluster[host].data_dir.join("segments/1-3.seg"));
    fs::remove_file(&lost).unwrap();
    let report = succeeded(recover(&cluster[0], &["--yes"]));
    assert_says(&report, &["3 segments", "1-3.seg of segment t_2024-01-04", &kept_metadata(&cluster[0])[0]]);
    cluster[0].start().unwrap();
    assert!(cluster[0].client().query(&scan()).is_err());
    fs::copy(spare, lost).unwrap();
    cluster.await_healthy().unwrap();
    assert_eq!(contents(&cluster[0]), expected);

    // Together they would have a quorum of the old cluster.
    for old in [1, 2].map(|host| cluster[host].spawn().unwrap()) {
        let refusal = old.ready().err().unwrap().to_string();
        assert_says(&refusal, &["has been recovered", "empty this data directory"]);
    }
    [1, 2].into_iter().for_each(|host| cluster[host].wipe().unwrap());
    assert_grows(&mut cluster, &expected);
}

#[test]
fn a_survivor_that_was_behind_catches_up_from_external_storage() {
    let storage = tempfile::tempdir().unwrap();
    let mut cluster = three(&["--deep-storage", storage.path().to_str().unwrap()]);
    append_days(&cluster, 0, 0..2, 5);
    cluster[0].stop().unwrap();
    append_days(&cluster, 1, 2..4, 5);
    cluster.hosts.iter_mut().for_each(Host::kill);

    assert_says(&succeeded(recover(&cluster[0], &["--yes"])), &["4 segments", "taken over"]);
    assert_says(&failed(recover(&cluster[1], &["--yes"])), &["another cluster has been rebuilt"]);
    cluster[0].start().unwrap();
    append_days(&cluster, 0, 4..5, 5);
    assert_rows(&cluster, 25);
    wait_until("five files", || names(storage.path().join("segments")).len() == 5).unwrap();
}

#[test]
fn a_recovery_that_stopped_at_any_step_is_finished_by_the_next() {
    let mut cluster = lone(&[]);
    assert_says(&failed(recover(&cluster[0], &["--yes"])), &["holds no node's metadata"]);
    cluster.start_all().unwrap();
    append_days(&cluster, 0, 0..2, 5);
    for renames_undone in 0..=2 {
        let host = &mut cluster[0];
        host.kill();
        succeeded(recover(host, &["--yes"]));
        let (root, kept) = (host.data_dir.clone(), kept_metadata(host).remove(0));
        let cluster_id = kept.rsplit('-').next().unwrap();
        fs::write(root.join("unfinished-recovery"), format!("{cluster_id}\n")).unwrap();
        for (from, to) in [("metadata", "metadata.new"), (&kept, "metadata")].iter().take(renames_undone) {
            fs::rename(root.join(from), root.join(to)).unwrap();
        }
        assert_says(&refusal(host), &["`dolmen cluster recover` did not finish"]);
        succeeded(recover(host, &["--yes"]));
        assert_eq!(kept_metadata(host), [kept.as_str()]);
        fs::remove_dir_all(root.join(kept)).unwrap();
        host.start().unwrap();
        assert_rows(&cluster, 10);
    }
}

#[test]
fn a_terminal_is_asked_for_confirmation() {
    let mut cluster = lone(&[]);
    cluster.start_all().unwrap();
    cluster[0].kill();
    let answer = |line: &str| {
        let (mut keyboard, terminal) = terminal();
        keyboard.write_all(line.as_bytes()).unwrap();
        command(&cluster[0]).stdin(terminal).output().unwrap()
    };
    assert_says(&failed(answer("\n")), &["Go on?", "nothing was changed"]);
    assert_says(&succeeded(answer("y\n")), &["a new cluster of one"]);
}
