//! `dolmen backup` and `dolmen restore`.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use dolmen_jepsen::{S3, wait_until};

use super::rescue::*;
use super::*;

#[test]
fn three_nodes_come_back_from_a_backup() {
    let mut cluster = three(&[]);
    let (expected, backup) = (fill(&cluster), place(&cluster, "backup"));
    assert_says(&succeeded(back_up(&cluster[1], &backup, &[])), &["4 segments", "4 copied"]);

    cluster[0].kill();
    cluster[1].kill();
    assert_says(&failed(back_up(&cluster[2], &backup, &[])), &["quorum", "--allow-stale"]);
    let stale = place(&cluster, "stale");
    assert_says(&succeeded(back_up(&cluster[2], &stale, &["--allow-stale"])), &["4 copied"]);

    assert_says(&failed(restore(&cluster[0], &backup, &[])), &["is not empty"]);
    wipe_all(&mut cluster);
    assert_says(&succeeded(restore(&cluster[0], &backup, &[])), &["4 segments", "4 copied"]);
    cluster[0].start().unwrap();
    assert_eq!(contents(&cluster[0]), expected);
    assert_grows(&mut cluster, &expected);
    assert_says(&failed(back_up(&cluster[0], &backup, &[])), &["a backup of another cluster"]);
}

#[test]
fn a_later_backup_copies_what_is_new_or_damaged_and_prunes_what_no_catalog_names() {
    let mut cluster = lone(&[]);
    cluster.start_all().unwrap();
    fill(&cluster);
    let backup = place(&cluster, "backup");
    let again = || succeeded(back_up(&cluster[0], &backup, &[]));
    assert_says(&again(), &["4 copied"]);
    assert_says(&again(), &["0 copied, 0 pruned"]);
    damage(format!("{backup}/segments/1-2.seg"));
    kill_unused(&cluster[0]);
    assert_says(&again(), &["3 segments", "1 copied, 0 pruned"]);
    append_days(&cluster, 0, 4..5, 1);
    assert_says(&again(), &["1 copied, 0 pruned"]);
    append_days(&cluster, 0, 5..6, 1);
    assert_says(&again(), &["1 copied, 1 pruned"]);
    assert_eq!(names(format!("{backup}/segments")), cluster[0].files().unwrap());
    assert_eq!(names(format!("{backup}/metadata")).len(), 3);

    let mut other = lone(&["--deep-storage", &backup]);
    assert_says(&refusal(&mut other[0]), &["holds a backup", "dolmen restore"]);
    let data_dir = cluster[0].data_dir.to_str().unwrap();
    assert_says(&failed(back_up(&cluster[0], data_dir, &[])), &["choose an empty location"]);
}

#[test]
fn a_damaged_copy_leads_to_another() {
    let mut cluster = lay_out(&[], &[&[], &[], &["--roles", "broker", "--capacity", "0"]]);
    cluster.start_all().unwrap();
    append_days(&cluster, 0, 0..2, 5);
    await_settled(&cluster);
    let (client, route) = (cluster[2].client(), "/dolmen/v1/backup/segments");
    assert_error(client.get(&format!("{route}/..%2Fnode.json")).unwrap(), 404, &["no segment file"]);

    // A node that lacks a file passes on another's. Whichever it tries first, one of these is damaged.
    damage(cluster[0].data_dir.join("segments/1-0.seg"));
    damage(cluster[1].data_dir.join("segments/1-1.seg"));
    for host in [0, 2] {
        let backup = place(&cluster, &format!("backup-{host}"));
        assert_says(&succeeded(back_up(&cluster[host], &backup, &[])), &["2 copied"]);
        assert_says(&succeeded(restore(&lone(&[])[0], &backup, &[])), &["2 copied"]);
    }
}

#[test]
fn missing_files_stop_a_backup_and_a_restore_unless_they_are_skipped() {
    let mut cluster = lone(&[]);
    cluster.start_all().unwrap();
    append_days(&cluster, 0, 0..3, 5);
    let backup = place(&cluster, "backup");
    succeeded(back_up(&cluster[0], &backup, &[]));
    let catalogs = names(format!("{backup}/metadata"));
    append_days(&cluster, 0, 3..4, 5);
    let lost = cluster[0].files().unwrap().pop().unwrap();
    damage(cluster[0].data_dir.join("segments").join(&lost));
    assert_says(&failed(back_up(&cluster[0], &backup, &[])), &[&lost, "--skip-missing"]);
    assert_eq!(names(format!("{backup}/metadata")), catalogs);
    assert_says(&succeeded(back_up(&cluster[0], &backup, &["--skip-missing"])), &["3 segments", &lost]);

    damage(format!("{backup}/segments/1-1.seg"));
    let host = &mut cluster[0];
    host.wipe().unwrap();
    assert_says(&failed(restore(host, &format!("{backup}-typo"), &[])), &["holds no catalog"]);
    assert!(!host.data_dir.exists());
    assert_says(&failed(restore(host, &backup, &[])), &["1-1.seg", &lost, "--skip-missing"]);
    assert_says(&refusal(host), &["`dolmen restore` did not finish"]);
    let report = succeeded(restore(host, &backup, &["--skip-missing"]));
    assert_says(&report, &["2 segments", "0 copied", "1-1.seg", &lost]);
    host.start().unwrap();
    assert_eq!(contents(host)[2].as_array().unwrap().len(), 2);
    assert_rows(&cluster, 10);
    await_settled(&cluster);
}

#[test]
fn a_backup_is_consistent_while_segments_are_replaced_and_killed() {
    let mut cluster = lone(&[]);
    cluster.start_all().unwrap();
    let replace = |n| {
        let days: String = (0..12).map(|day| rows(day, 1, n)).collect();
        cluster[0].client().run_task(&task(&days, false)).unwrap();
        kill_unused(&cluster[0]);
    };
    replace(1);
    let (backups, is_done) = (["a", "b", "c"].map(|name| place(&cluster, name)), AtomicBool::new(false));
    let outputs = std::thread::scope(|scope| {
        scope.spawn(|| (2..).take_while(|_| !is_done.load(Ordering::Relaxed)).for_each(replace));
        let outputs = backups.each_ref().map(|backup| back_up(&cluster[0], backup, &[]));
        is_done.store(true, Ordering::Relaxed);
        outputs
    });
    for (backup, output) in backups.iter().zip(outputs) {
        succeeded(output);
        let mut restored = lone(&[]);
        succeeded(restore(&restored[0], backup, &[]));
        restored.start_all().unwrap();
        let rows = events(&restored[0].client().query(&scan()).unwrap());
        assert!(rows.len() == 12 && rows.iter().all(|row| row["n"] == rows[0]["n"]), "{rows:?}");
    }
}

#[test]
fn work_on_a_bucket_that_is_interrupted_can_be_run_again() {
    let (s3, mut cluster) = (S3::start().unwrap(), lone(&[]));
    cluster[0].env = s3.env();
    cluster.start_all().unwrap();
    append_days(&cluster, 0, 0..8, 2000);
    let (backup, storage) = (s3.url("backup"), s3.url("deep"));
    let bytes = fs::metadata(cluster[0].data_dir.join("segments/1-0.seg")).unwrap().len() as usize;
    let interrupt = |mut command: std::process::Command| {
        s3.proxy().freeze_after(4 * bytes);
        let mut child = command.spawn().unwrap();
        wait_until("the transfer to hang", || s3.proxy().is_down()).unwrap();
        child.kill().and_then(|()| child.wait()).unwrap();
        s3.cut();
        s3.heal();
    };
    interrupt(dolmen(&cluster[0], &["backup", &backup, "--url", &cluster[0].url()]));
    assert_eq!(s3.keys("backup/metadata").unwrap(), [""; 0]);
    succeeded(back_up(&cluster[0], &backup, &[]));
    assert_says(&succeeded(back_up(&cluster[0], &backup, &[])), &["8 segments", "0 copied"]);

    let host = &mut cluster[0];
    host.wipe().unwrap();
    let data_dir = host.data_dir.to_str().unwrap();
    interrupt(dolmen(host, &["restore", &backup, "--data-dir", data_dir, "--deep-storage", &storage]));
    assert_says(&refusal(host), &["did not finish"]);
    succeeded(restore(host, &backup, &["--deep-storage", &storage]));
    assert_eq!((s3.keys("deep/segments").unwrap().len(), host.files().unwrap().len()), (8, 0));
    host.start().unwrap();
    assert_rows(&cluster, 16_000);

    assert_says(&failed(back_up(&cluster[0], &storage, &[])), &["this cluster's deep storage"]);
    let mut other = lone(&[]);
    other[0].env = s3.env();
    assert_says(&failed(restore(&other[0], &backup, &["--deep-storage", &storage])), &["another cluster"]);
    other.start_all().unwrap();
    assert_says(&failed(back_up(&other[0], &storage, &[])), &["the deep storage of another cluster"]);
}
