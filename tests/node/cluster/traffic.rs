//! Senders and readers on every node, which check exactly-once while a test does something to the cluster.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use dolmen_jepsen::{Client, Host, wait_until};
use serde_json::json;

use super::*;

const BATCH_ROWS: u64 = 20;

/// Each batch has its number as its key, and as the `n` of all its rows.
pub struct Traffic {
    clients: Vec<Client>,
    /// Whether nodes may fail to answer.
    has_faults: bool,
    begun: AtomicU64,
    /// The batches that have been acknowledged, or shown by a query. No later query may lack one.
    settled: Mutex<BTreeSet<u64>>,
    reads: AtomicU64,
    is_done: AtomicBool,
}

/// Runs `work` amid traffic, and then checks that every running host has every batch once.
pub fn amid_traffic(cluster: &mut Cluster, has_faults: bool, work: impl FnOnce(&mut Cluster, &Traffic)) {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (begun, settled, reads, is_done) = Default::default();
    let clients = cluster.running().map(Host::client).collect();
    let traffic = &Traffic { clients, has_faults, begun, settled, reads, is_done };
    thread::scope(|scope| {
        let _done = SetOnDrop(&traffic.is_done);
        for host in 0..traffic.clients.len() {
            scope.spawn(move || traffic.until_done(|| traffic.send(host)));
            scope.spawn(move || traffic.until_done(|| traffic.read(host)));
        }
        traffic.await_progress();
        work(cluster, traffic);
        traffic.await_progress();
    });
    let all: BTreeSet<u64> = (0..traffic.begun.load(SeqCst)).collect();
    cluster.running().for_each(|host| assert_eq!(batches(&host.client()).unwrap(), all));
}

/// The batches that a fresh answer shows, each of which must be whole.
fn batches(client: &Client) -> dolmen_jepsen::Result<BTreeSet<u64>> {
    let mut query = totals_query("t");
    (query["queryType"], query["context"]) = ("groupBy".into(), json!({"allowStale": false}));
    query["dimensions"] = json!([{"dimension": "n", "outputName": "batch", "outputType": "LONG"}]);
    let number = |row: &Value| {
        let [batch, rows, sum] = ["batch", "rows", "n"].map(|name| row["event"][name].as_u64().unwrap());
        assert_eq!((rows, sum), (BATCH_ROWS, BATCH_ROWS * batch), "batch {batch}");
        batch
    };
    Ok(client.query(&query)?.as_array().unwrap().iter().map(number).collect())
}

impl Traffic {
    /// Waits until some more batches have been begun and settled, and some more queries answered.
    pub fn await_progress(&self) {
        let (batch, reads) = (self.begun.load(SeqCst) + 10, self.reads.load(SeqCst) + 10);
        let has_gone_on =
            || self.settled.lock().unwrap().last() >= Some(&batch) && self.reads.load(SeqCst) >= reads;
        wait_until("pushes and queries to succeed", has_gone_on).unwrap();
    }

    fn until_done(&self, step: impl Fn()) {
        while !self.is_done.load(SeqCst) {
            step();
        }
    }

    /// Sends a batch to one host after another until it is acknowledged, and now and then once more.
    fn send(&self, mut host: usize) {
        let batch = self.begun.fetch_add(1, SeqCst);
        let (key, body) = (batch.to_string(), rows(batch % 3, BATCH_ROWS, batch));
        let mut attempt = || {
            let answer = self.clients[host % self.clients.len()].push("t", Some(&key), body.as_bytes());
            host += 1;
            match answer {
                Ok((200, _)) => true,
                Ok((429 | 503, _)) | Err(_) if self.has_faults => false,
                other => panic!("batch {batch}: {other:?}"),
            }
        };
        for _ in 0..1 + u64::from(batch.is_multiple_of(5)) {
            wait_until("a batch to be acknowledged", &mut attempt).unwrap();
            self.settled.lock().unwrap().insert(batch);
        }
    }

    fn read(&self, host: usize) {
        let attempt = || {
            let before = self.settled.lock().unwrap().clone();
            match batches(&self.clients[host]) {
                Ok(shown) => {
                    assert_eq!(Vec::from_iter(before.difference(&shown)), [&0; 0], "missing on host {host}");
                    self.settled.lock().unwrap().extend(shown);
                    self.reads.fetch_add(1, SeqCst);
                    true
                }
                Err(_) if self.has_faults => self.is_done.load(SeqCst),
                Err(error) => panic!("{error:#}"),
            }
        };
        // A host that is gone for good is given up on only when the test ends.
        let _ = wait_until("an answer", attempt);
    }
}
