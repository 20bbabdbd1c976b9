//! S3 behind a network that fails. Tests wait on their own thread, so storage runs in spawned tasks.

use dolmen_jepsen::{S3, wait_until};
use dolmen_roles::{Error, ExternalStorage};
use futures::TryStreamExt;
use tokio::task::JoinHandle;

use crate::{BIG, MIB, catalog, get, noise, on_s3, outage, put};

fn start_upload(storage: &ExternalStorage) -> JoinHandle<Result<(), Error>> {
    let storage = storage.clone();
    tokio::spawn(async move { put(&storage, "big", &noise(BIG)).await })
}

fn heal_after_a_retry(s3: &S3, refused_before: usize) {
    wait_until("a retry", || s3.proxy().refused() > refused_before).unwrap();
    s3.heal();
}

fn await_abort(s3: &S3) {
    wait_until("the abort", || s3.multipart_uploads_pending().unwrap() == 0).unwrap();
    assert_eq!(s3.keys("p/segments/big").unwrap(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_ride_out_a_short_outage() {
    let s3 = S3::start().unwrap();
    let storage = on_s3(&s3, "p");
    s3.proxy().cut_after(10 * MIB);
    let upload = start_upload(&storage);
    heal_after_a_retry(&s3, 0);
    upload.await.unwrap().unwrap();
    assert_eq!((s3.multipart_uploads_completed().unwrap(), s3.multipart_uploads_pending().unwrap()), (1, 0));

    let refused = s3.proxy().refused();
    s3.proxy().cut_after(5 * MIB);
    let download = tokio::spawn(async move { get(&storage, "big").await });
    heal_after_a_retry(&s3, refused);
    assert!(download.await.unwrap().unwrap() == Some(noise(BIG)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_upload_is_aborted() {
    let s3 = S3::start().unwrap();
    s3.proxy().cut_after(MIB);
    let upload = start_upload(&on_s3(&s3, "p"));
    wait_until("the outage", || s3.proxy().is_down()).unwrap();
    assert_eq!(s3.multipart_uploads_pending().unwrap(), 1);
    upload.abort();
    assert!(upload.await.unwrap_err().is_cancelled());
    s3.heal();
    await_abort(&s3);
}

// One test, so that the waits for the calls to give up overlap on any number of cores.
#[tokio::test(flavor = "multi_thread")]
async fn calls_give_up_in_a_long_outage_or_a_stall() {
    let (cut, frozen) = (S3::start().unwrap(), S3::start().unwrap());
    frozen.put("p/segments/stalls", noise(2 * MIB)).unwrap();
    frozen.proxy().freeze_after(MIB);
    let chunks = on_s3(&frozen, "p").get_segment("stalls").await.unwrap().unwrap();
    let download = tokio::spawn(chunks.try_collect::<Vec<_>>());

    let storage = on_s3(&cut, "p");
    cut.proxy().cut_after(MIB);
    let upload = start_upload(&storage);
    wait_until("the outage", || cut.proxy().is_down()).unwrap();
    tokio::join!(
        async { outage(storage.claim(1).await, "s3://dolmen/p/cluster") },
        async { outage(storage.take_over(1).await, "p/cluster") },
        async { outage(put(&storage, "small", b"x").await, "p/segments/small") },
        async { outage(get(&storage, "k").await, "p/segments/k") },
        async { outage(storage.list_segments().await, "p/segments") },
        async { outage(storage.delete_segments(vec!["k".into()]).await, "p/segments/k") },
        async { outage(storage.put_catalog(1, catalog("")).await, "p/metadata/") },
        async { outage(storage.newest_catalog().await, "p/metadata") },
    );
    outage(upload.await.unwrap(), "p/segments/big");
    assert_eq!(cut.multipart_uploads_pending().unwrap(), 1);
    cut.heal();
    await_abort(&cut);
    assert_eq!(storage.claim(1).await.unwrap(), 1);

    outage(download.await.unwrap(), "p/segments/stalls");
}
