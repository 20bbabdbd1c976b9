//! What is special to a directory.

use std::fs;

use crate::{BIG, catalog, get, noise, open, outage, put};

#[tokio::test]
async fn only_a_write_creates_the_directory() {
    let parent = tempfile::tempdir().unwrap();
    let dir = parent.path().join("new/deep");
    let storage = open(dir.to_str().unwrap(), &[]).unwrap();
    assert_eq!(storage.owner().await.unwrap(), None);
    assert_eq!(storage.list_segments().await.unwrap(), []);
    storage.delete_segments(vec!["k".into()]).await.unwrap();
    assert_eq!(fs::read_dir(&parent).unwrap().count(), 0);
    storage.claim(7).await.unwrap();
    assert_eq!(fs::read_to_string(dir.join("cluster")).unwrap(), "{\"format\":1,\"cluster\":7}\n");
}

#[tokio::test]
async fn an_unmounted_share_is_an_outage() {
    let parent = tempfile::tempdir().unwrap();
    let (dir, away) = (parent.path().join("share"), parent.path().join("away"));
    let [claimer, reader] = [(); 2].map(|()| open(dir.to_str().unwrap(), &[]).unwrap());
    claimer.claim(7).await.unwrap();
    put(&claimer, "k", b"kept").await.unwrap();
    assert_eq!(reader.owner().await.unwrap(), Some(7));

    fs::rename(&dir, &away).unwrap();
    for has_mount_point in [false, true] {
        if has_mount_point {
            fs::create_dir(&dir).unwrap();
        }
        for storage in [&claimer, &reader] {
            outage(storage.owner().await, "share/cluster");
            outage(storage.claim(7).await, "share/cluster");
            outage(storage.take_over(7).await, "share/cluster");
            outage(put(storage, "small", b"x").await, "share/segments/small");
            outage(put(storage, "big", &noise(BIG)).await, "share/segments/big");
            outage(get(storage, "k").await, "share/segments/k");
            outage(storage.list_segments().await, "share/segments");
            outage(storage.delete_segments(vec!["k".into()]).await, "share/segments/k");
            outage(storage.put_catalog(1, catalog("")).await, "share/metadata");
            outage(storage.newest_catalog().await, "share/metadata");
        }
        assert_eq!(fs::read_dir(&dir).ok().map(Iterator::count), has_mount_point.then_some(0));
    }
    fs::rename(&away, &dir).unwrap();
    assert_eq!(get(&reader, "k").await.unwrap().unwrap(), b"kept");
}
