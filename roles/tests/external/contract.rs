//! What every kind of storage must do alike.

use std::fs;

use dolmen_jepsen::S3;
use dolmen_roles::{ExternalStorage, decode_catalog, encode_catalog};
use futures::future::try_join_all;
use tempfile::TempDir;

use crate::{BIG, MIB, catalog, fault, get, noise, on_s3, open, put};

enum Backend {
    Directory(TempDir),
    Bucket(S3),
}

impl Backend {
    fn open(&self, prefix: &str) -> ExternalStorage {
        match self {
            Self::Directory(dir) => open(dir.path().join(prefix).to_str().unwrap(), &[]).unwrap(),
            Self::Bucket(s3) => on_s3(s3, prefix),
        }
    }

    /// Writes behind the storage's back.
    fn plant(&self, key: &str, bytes: &[u8]) {
        match self {
            Self::Directory(dir) => {
                let path = dir.path().join(key);
                fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
            }
            Self::Bucket(s3) => s3.put(key, bytes).unwrap(),
        }
    }

    /// Whether there was such an object.
    fn remove(&self, key: &str) -> bool {
        match self {
            Self::Directory(dir) => fs::remove_file(dir.path().join(key)).is_ok(),
            Self::Bucket(s3) => s3.get(key).and_then(|_| s3.delete(key)).is_ok(),
        }
    }

    async fn check(&self) {
        ownership(self).await;
        segments(self).await;
        catalogs(self).await;
    }
}

#[tokio::test]
async fn a_directory_keeps_the_contract() {
    Backend::Directory(tempfile::tempdir().unwrap()).check().await;
}

#[tokio::test]
async fn s3_keeps_the_contract() {
    Backend::Bucket(S3::start().unwrap()).check().await;
}

async fn ownership(backend: &Backend) {
    let storage = backend.open("owned");
    assert_eq!(storage.owner().await.unwrap(), None);
    assert_eq!(storage.claim(u64::MAX).await.unwrap(), u64::MAX);
    assert_eq!(backend.open("owned").claim(2).await.unwrap(), u64::MAX);
    backend.open("owned").take_over(3).await.unwrap();
    assert_eq!(storage.owner().await.unwrap(), Some(3));

    let storage = backend.open("contested");
    let owners = try_join_all((0..8).map(|id| storage.claim(id))).await.unwrap();
    assert_eq!(owners, [storage.owner().await.unwrap().unwrap(); 8]);

    for folder in ["segments", "metadata"] {
        backend.plant(&format!("in-{folder}/{folder}/theirs"), b"x");
        let storage = backend.open(&format!("in-{folder}"));
        fault(storage.claim(1).await, &["orphans", &storage.location().to_string()]);
        assert_eq!(storage.owner().await.unwrap(), None);
    }
    backend.plant("beside/segments-of-others/theirs", b"x");
    assert_eq!(backend.open("beside").claim(1).await.unwrap(), 1);

    let cases: [(&[u8], _); 3] =
        [(br#"{"format": 2}"#, "newer release"), (b"[", "damaged"), (&[b' '; MIB], "too big")];
    for (marker, complaint) in cases {
        backend.plant("odd/cluster", marker);
        fault(backend.open("odd").claim(1).await, &["odd/cluster", complaint]);
    }
}

async fn segments(backend: &Backend) {
    let storage = backend.open("a b/ü");
    assert_eq!(storage.list_segments().await.unwrap(), []);
    assert_eq!(get(&storage, "1-0.seg").await.unwrap(), None);
    storage.claim(1).await.unwrap();

    let files = [("1-0.seg", 0), ("1-1.seg", 1000), ("2-0.seg", BIG)];
    put(&storage, "1-1.seg", b"to be overwritten").await.unwrap();
    for (key, len) in files {
        put(&storage, key, &noise(len)).await.unwrap();
        assert!(get(&storage, key).await.unwrap() == Some(noise(len)), "{key} differs");
    }
    assert_eq!(storage.list_segments().await.unwrap(), files.map(|(key, len)| (key.into(), len as u64)));

    for key in ["", ".", "..", "../cluster", "a/b", "/a", "a\\b", "a#1", "a%2Fb", "a\n", &"k".repeat(300)] {
        fault(put(&storage, key, b"x").await, &["plain file name"]);
        fault(get(&storage, key).await, &["plain file name"]);
        fault(storage.delete_segments(vec!["1-1.seg".into(), key.into()]).await, &["plain file name"]);
    }
    fault(storage.put_segment("3-0.seg", "no-such-file".as_ref()).await, &["no-such-file"]);

    storage.delete_segments(vec![]).await.unwrap();
    storage.delete_segments(["absent", "1-0.seg", "2-0.seg"].map(Into::into).into()).await.unwrap();
    assert_eq!(storage.list_segments().await.unwrap(), [("1-1.seg".into(), 1000)]);

    backend.plant("foreign/segments/.nfs01", b"x");
    backend.plant("foreign/segments/nested/1-0.seg", b"x");
    assert_eq!(backend.open("foreign").list_segments().await.unwrap(), []);
}

async fn catalogs(backend: &Backend) {
    let (storage, key) = (backend.open("copies"), |revision: u64| format!("copies/metadata/{revision:020}"));
    assert_eq!(storage.newest_catalog().await.unwrap(), None);
    backend.plant("copies/metadata/notes.txt", b"x");
    for revision in [8, 9, 100, 10, 11] {
        storage.put_catalog(revision, catalog(revision)).await.unwrap();
    }
    assert_eq!(storage.newest_catalog().await.unwrap(), Some((100, (*catalog(100)).clone())));

    let mut damaged = encode_catalog(&catalog(100)).unwrap();
    damaged[30] ^= 1;
    backend.plant(&key(100), &damaged);
    fault(storage.newest_catalog().await, &[&key(100), "damaged", "Deleting it falls back"]);
    assert!(backend.remove(&key(100)));
    assert_eq!(storage.newest_catalog().await.unwrap(), Some((11, (*catalog(11)).clone())));

    assert_eq!([8, 9, 10, 11].map(|revision| backend.remove(&key(revision))), [false, false, true, true]);
    assert!(backend.remove("copies/metadata/notes.txt"));
}

#[tokio::test]
async fn only_big_objects_are_uploaded_in_parts() {
    let s3 = S3::start().unwrap();
    let storage = on_s3(&s3, "");
    put(&storage, "whole", &noise(16 * MIB)).await.unwrap();
    assert_eq!(s3.multipart_uploads_completed().unwrap(), 0);
    put(&storage, "parts", &noise(16 * MIB + 1)).await.unwrap();
    assert_eq!(s3.multipart_uploads_completed().unwrap(), 1);

    let big = catalog(noise(BIG).into_iter().map(|byte| char::from(byte & 127)).collect::<String>());
    storage.put_catalog(1, big.clone()).await.unwrap();
    assert!(storage.newest_catalog().await.unwrap().unwrap().1 == *big);
    assert_eq!((s3.multipart_uploads_completed().unwrap(), s3.multipart_uploads_pending().unwrap()), (2, 0));
    assert_eq!(s3.keys("").unwrap(), ["metadata/00000000000000000001", "segments/parts", "segments/whole"]);
}

#[tokio::test]
async fn a_missing_bucket_is_not_an_empty_one() {
    let s3 = S3::start().unwrap();
    let storage = ExternalStorage::open_with(&"s3://other/p".parse().unwrap(), false, s3.env()).unwrap();
    fault(storage.owner().await, &["s3://other/p/cluster", "NoSuchBucket"]);
    fault(get(&storage, "k").await, &["s3://other/p/segments/k", "NoSuchBucket"]);
    fault(storage.list_segments().await, &["NoSuchBucket"]);
}

#[test]
fn any_damage_to_a_catalog_is_found() {
    let bytes = encode_catalog(&catalog("index")).unwrap();
    assert_eq!(decode_catalog(&bytes).unwrap(), *catalog("index"));
    for at in 0..bytes.len() {
        fault(decode_catalog(&bytes[..at]), &["damaged"]);
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        fault(decode_catalog(&flipped), &["damaged"]);
    }
}

#[test]
fn a_catalog_with_a_good_checksum_is_still_checked() {
    let sealed = |bytes: &[u8]| decode_catalog(&[bytes, &crc32fast::hash(bytes).to_le_bytes()].concat());
    fault(sealed(b"DOLMENMD\x03\0\0\0"), &["format 3", "newer release"]);
    fault(sealed(b"DOLMENMD\x01\0\0\0not snappy"), &["damaged"]);
    fault(sealed(b"DOLMENMD\x01\0\0\0"), &["damaged"]);
}
