//! `--deep-storage`, in a shared directory and in a bucket.

use std::fs;
use std::path::Path;
use std::process::Command;

use dolmen_jepsen::{Host, S3, wait_until};
use tempfile::TempDir;

use super::rescue::*;
use super::*;

/// Deep storage, as a test reaches it from outside.
enum Deep {
    Directory(TempDir),
    Bucket(S3),
}

impl Deep {
    fn directory() -> Self {
        Self::Directory(TempDir::new().unwrap())
    }

    fn bucket() -> Self {
        Self::Bucket(S3::start().unwrap())
    }

    fn url(&self) -> String {
        match self {
            Self::Directory(dir) => format!("file://{}/deep", dir.path().display()),
            Self::Bucket(s3) => s3.url("deep"),
        }
    }

    fn give_to(&self, cluster: &mut Cluster) {
        for host in &mut cluster.hosts {
            host.flags.push(format!("--deep-storage={}", self.url()));
            if let Self::Bucket(s3) = self {
                host.env = s3.env();
            }
        }
    }

    fn three(&self, flags: &[&str]) -> Cluster {
        let mut cluster = lay_out(flags, &[&[], &[], &[]]);
        self.give_to(&mut cluster);
        cluster.start_all().and_then(|()| cluster.await_healthy()).unwrap();
        cluster
    }

    fn list(&self, folder: &str) -> Vec<String> {
        match self {
            Self::Directory(dir) => names(dir.path().join("deep").join(folder)),
            Self::Bucket(s3) => {
                let keys = s3.keys(&format!("deep/{folder}/")).unwrap();
                keys.iter().map(|key| key.rsplit('/').next().unwrap().into()).collect()
            }
        }
    }

    /// `None` deletes the object.
    fn set(&self, name: &str, text: Option<&str>) {
        let name = format!("deep/{name}");
        match (self, text) {
            (Self::Directory(dir), Some(text)) => fs::write(dir.path().join(name), text).unwrap(),
            (Self::Directory(dir), None) => fs::remove_file(dir.path().join(name)).unwrap(),
            (Self::Bucket(s3), Some(text)) => s3.put(&name, text).unwrap(),
            (Self::Bucket(s3), None) => s3.delete(&name).unwrap(),
        }
    }

    /// A directory is out as a share is that is not mounted.
    fn set_out(&self, is_out: bool) {
        match self {
            Self::Directory(dir) => {
                let [here, away] = ["deep", "away"].map(|name| dir.path().join(name));
                if is_out { fs::rename(here, away) } else { fs::rename(away, here) }.unwrap();
            }
            Self::Bucket(s3) if is_out => s3.cut(),
            Self::Bucket(s3) => s3.heal(),
        }
    }

    #[track_caller]
    fn await_segments(&self, keys: &[&str]) {
        wait_until(&format!("deep storage to hold {keys:?}"), || self.list("segments") == keys).unwrap();
    }
}

const FOUR_DAYS: [&str; 4] = ["1-0.seg", "1-1.seg", "1-2.seg", "1-3.seg"];

#[track_caller]
fn await_copies(cluster: &Cluster, count: usize) {
    let copies = || cluster.hosts.iter().map(|host| host.files().unwrap().len()).sum::<usize>();
    wait_until(&format!("{count} copies on the nodes"), || copies() == count).unwrap();
    await_settled(cluster);
}

fn keeps_and_mends_its_files(deep: &Deep) -> Cluster {
    let mut cluster = deep.three(&["--scrub-every", "200ms"]);
    append_days(&cluster, 1, 0..4, 5);
    assert_eq!(deep.list("segments"), FOUR_DAYS);
    await_copies(&cluster, 8);

    deep.set("segments/1-9.seg", Some("an orphan"));
    deep.set("segments/1-1.seg", None);
    deep.await_segments(&FOUR_DAYS);
    mark_first_day(&cluster[0], "markUnused");
    kill_unused(&cluster[2]);
    deep.await_segments(&FOUR_DAYS[1..]);
    await_copies(&cluster, 6);
    deep.list("metadata").iter().for_each(|name| deep.set(&format!("metadata/{name}"), None));
    wait_until("the catalog to be put back", || !deep.list("metadata").is_empty()).unwrap();

    // With no copy left on any node, only deep storage can give the files.
    cluster.hosts.iter_mut().for_each(Host::kill);
    cluster.hosts.iter().for_each(|host| fs::remove_dir_all(host.data_dir.join("segments")).unwrap());
    cluster.start_all().unwrap();
    await_copies(&cluster, 6);
    assert_rows(&cluster, 15);
    cluster
}

#[test]
fn a_node_that_is_cut_off_waits_neither_for_the_others_nor_for_a_load() {
    let deep = Deep::directory();
    let mut cluster = deep.three(&[]);
    append_days(&cluster, 1, 0..4, 5);
    await_copies(&cluster, 8);
    let survivor = (0..3).min_by_key(|&host| cluster[host].files().unwrap().len()).unwrap();
    let others = (0..3).filter(|&host| host != survivor);
    others.for_each(|host| cluster[host].freeze().unwrap());
    // Either wait is longer than this. The first queries may also wait to find that the others are silent.
    let (client, mut query) = (cluster[survivor].client(), uncached_totals());
    query["context"]["timeout"] = 8000.into();
    let names_a_segment = || {
        let (status, body) = client.post("/druid/v2", &query).unwrap();
        status == 503 && body["errorMessage"].as_str().unwrap().contains("segment t_2024-01-0")
    };
    wait_until("an error that names a segment", names_a_segment).unwrap();
}

#[test]
fn a_directory_keeps_and_mends_its_files() {
    keeps_and_mends_its_files(&Deep::directory());
}

#[test]
fn a_bucket_keeps_and_mends_its_files_and_takes_a_large_one_in_parts() {
    let deep = Deep::bucket();
    let mut cluster = keeps_and_mends_its_files(&deep);
    // With less memory, the load would cut smaller segments.
    cluster[0].flags.iter_mut().filter(|flag| *flag == "1G").for_each(|flag| *flag = "4G".into());
    cluster[0].start().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut row = |_| {
        let name: String = (0..2000).map(|_| random.alphanumeric()).collect();
        format!("{{\"ts\":\"2024-02-01\",\"name\":\"{name}\"}}\n")
    };
    let file = place(&cluster, "large.json");
    fs::write(&file, (0..9000).map(&mut row).collect::<String>()).unwrap();
    let load = ["load", &file, "--datasource", "large", "--url", &cluster[0].url()];
    succeeded(dolmen(&cluster[0], &load).output().unwrap());
    let Deep::Bucket(s3) = &deep else { unreachable!() };
    assert_eq!((s3.multipart_uploads_completed().unwrap(), s3.multipart_uploads_pending().unwrap()), (1, 0));

    let mut restored = lone(&[]);
    restored[0].env = s3.env();
    succeeded(restore(&restored[0], &deep.url(), &[]));
    restored.start_all().unwrap();
    assert_eq!(totals(&restored[0].client(), "large").0, 9000);
}

fn is_rebuilt_from_deep_storage_alone(deep: &Deep) {
    let mut cluster = deep.three(&[]);
    fill(&cluster);
    append_days(&cluster, 2, 10..40, 5);
    wipe_all(&mut cluster);
    // The file of a task that was running, whose name must not be given out again.
    deep.set("segments/90-0.seg", Some("unpublished"));

    // The same command as before founds an empty cluster, which is refused the storage.
    let starting: Vec<_> = cluster.hosts.iter().map(|host| host.spawn().unwrap()).collect();
    let is_refused = |log: &String| log.contains("belongs to another cluster");
    wait_until("a refusal", || starting.iter().any(|node| is_refused(&node.log()))).unwrap();
    let (first, log) =
        starting.iter().map(|node| node.log()).enumerate().find(|it| is_refused(&it.1)).unwrap();
    drop(starting);
    let command = log.split('`').find(|part| part.starts_with("dolmen restore")).unwrap();
    let words: Vec<_> = command.split(' ').skip(1).collect();
    assert_says(&succeeded(dolmen(&cluster[first], &words).output().unwrap()), &["34 segments", "0 copied"]);
    (0..3).filter(|&host| host != first).for_each(|host| cluster[host].wipe().unwrap());

    cluster[first].start().unwrap();
    assert_rows(&cluster, 165);
    cluster.start_all().unwrap();
    mark_first_day(&cluster[1], "markUsed");
    append_days(&cluster, 2, 4..5, 1);
    assert_rows(&cluster, 171);
    await_copies(&cluster, 70);
    wait_until("the orphan to go", || deep.list("segments").len() == 35).unwrap();
    assert_eq!(deep.list("segments").pop().unwrap(), "91-0.seg");

    // The new cluster's catalogs come after the old one's.
    wipe_all(&mut cluster);
    assert_says(&succeeded(restore(&cluster[0], &deep.url(), &[])), &["35 segments"]);
}

#[test]
fn a_cluster_is_rebuilt_from_a_directory_alone() {
    is_rebuilt_from_deep_storage_alone(&Deep::directory());
}

#[test]
fn a_cluster_is_rebuilt_from_a_bucket_alone() {
    is_rebuilt_from_deep_storage_alone(&Deep::bucket());
}

/// Returns with the storage still out.
fn serves_in_an_outage(deep: &Deep) -> Cluster {
    let mut cluster = deep.three(&[]);
    append_days(&cluster, 0, 0..4, 5);
    deep.set_out(true);
    cluster[1].start().unwrap();
    assert_rows(&cluster, 20);
    cluster
}

#[test]
fn a_load_fails_while_the_directory_is_not_mounted() {
    let deep = Deep::directory();
    let cluster = serves_in_an_outage(&deep);
    let says_so = |status: &Value| status["healthy"] == false && status["deepStorageError"].is_string();
    cluster.await_status("the outage to show", says_so).unwrap();
    for host in [0, 1] {
        let error = cluster[host].client().run_task(&task(&rows(4, 5, 1), true)).unwrap_err();
        assert_says(&error.to_string(), &[&deep.url(), "mounted"]);
    }
    assert_rows(&cluster, 20);
    deep.set_out(false);
    append_days(&cluster, 1, 4..5, 5);
    assert_rows(&cluster, 25);
    await_copies(&cluster, 10);
}

#[test]
fn a_load_rides_out_a_short_outage_of_the_bucket() {
    let deep = Deep::bucket();
    let cluster = serves_in_an_outage(&deep);
    let Deep::Bucket(s3) = &deep else { unreachable!() };
    let (client, refused) = (cluster[0].client(), s3.proxy().refused());
    let id = client.submit(&task(&rows(4, 5, 1), true)).unwrap();
    wait_until("requests to be turned away", || s3.proxy().refused() > refused + 2).unwrap();
    assert_rows(&cluster, 20);
    deep.set_out(false);
    let status = client.wait_for_task(&id).unwrap();
    // On a machine that is slow enough, the outage outlasts the retries.
    if status["statusCode"] != "SUCCESS" {
        assert_says(status["errorMsg"].as_str().unwrap(), &[&deep.url()]);
        append_days(&cluster, 0, 4..5, 5);
    }
    assert_rows(&cluster, 25);
    await_copies(&cluster, 10);
}

#[test]
fn a_cluster_with_data_moves_its_files_to_deep_storage() {
    let (deep, mut cluster) = (Deep::directory(), three(&[]));
    let expected = fill(&cluster);
    deep.give_to(&mut cluster);
    for host in &mut cluster.hosts {
        assert!(
            host.client().get("/dolmen/v1/cluster").unwrap().1["deepStorage"].is_null(),
            "one node had no say"
        );
        host.stop().and_then(|_| host.start()).unwrap();
    }
    deep.await_segments(&FOUR_DAYS);
    await_copies(&cluster, 6);
    // A backup gets the unused segment from deep storage, as no node has it.
    assert_says(&succeeded(back_up(&cluster[0], &place(&cluster, "backup"), &[])), &["4 copied"]);

    wipe_all(&mut cluster);
    succeeded(restore(&cluster[0], &deep.url(), &["--deep-storage", &deep.url()]));
    assert_grows(&mut cluster, &expected);
}

#[test]
fn a_rebuild_leaves_damaged_storage_alone_and_shuts_the_old_cluster_out_of_whole_storage() {
    let (deep, mut old, mut new) = (Deep::directory(), lone(&[]), lone(&[]));
    deep.give_to(&mut old);
    old.start_all().unwrap();
    append_days(&old, 0, 0..2, 5);
    let (url, in_place) = (deep.url(), ["--deep-storage", &deep.url()]);
    damage(Path::new(&url["file://".len()..]).join("segments/1-0.seg"));
    assert_says(&failed(restore(&new[0], &url, &in_place)), &["1-0.seg", "--skip-missing"]);
    append_days(&old, 0, 2..3, 5);

    succeeded(restore(&new[0], &url, &[&in_place[..], &["--skip-missing"]].concat()));
    let error = old[0].client().run_task(&task(&rows(4, 5, 1), true)).unwrap_err();
    assert_says(&error.to_string(), &["taken it over"]);
    new.start_all().unwrap();
    assert_rows(&new, 10);
}

#[test]
fn storage_that_is_not_the_clusters_own_is_refused() {
    // This path leads each process to its own working directory, as a mount point that is not shared does.
    const UNSHARED: &str = "--deep-storage=/proc/self/cwd/deep";
    let mut cluster = lay_out(&[], &[&[]]);
    let joiner = cluster.add(&[]).unwrap();
    let serve = |host: &Host, storage: &str| {
        let dir = host.data_dir.with_extension("cwd");
        fs::create_dir_all(&dir).unwrap();
        let mut command = Command::new(BINARY);
        command
            .args(["serve", storage, "--listen", &host.http.to_string(), "--data-dir"])
            .arg(&host.data_dir);
        command
            .args(["--peer-listen", &host.peer.to_string()])
            .args(&host.flags)
            .env_clear()
            .current_dir(&dir);
        dolmen_jepsen::Starting::spawn(command, &dir).unwrap().ready()
    };
    let _founder = serve(&cluster[0], UNSHARED).unwrap();
    let refusal = |storage: &str| serve(&cluster[joiner], storage).err().unwrap().to_string();
    assert_says(&refusal(UNSHARED), &["every node must see the same deep storage"]);
    let other = format!("--deep-storage={}", place(&cluster, "other"));
    assert_says(&refusal(&other), &["the cluster's deep storage is file:///proc/self/cwd/deep"]);
    assert!(!cluster.path("other").exists());
    assert_says(
        &refusal("--deep-storage=s3://dolmen/deep"),
        &["AWS_ACCESS_KEY_ID", "--instance-credentials"],
    );
}
