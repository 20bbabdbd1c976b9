//! Servers that are being pushed to, and the account of what they have acknowledged.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use dolmen_jepsen::{Client, Cluster, Host};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::Bench;
use super::events::{BATCH_COLUMN, Batch, SUMMED_COLUMN, Stamp, Totals};

pub const DATA_SOURCE: &str = "requests";
pub const ALL_TIME: &str = "2000/3000";
/// A request that has been refused for this long fails the run.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Feed<'a> {
    pub cluster: &'a Cluster,
    pub pids: Vec<u32>,
    /// A batch is taken out while it is being sent.
    batches: &'a Mutex<VecDeque<Batch>>,
    next_number: AtomicU64,
    account: Mutex<Account>,
}

/// What has been acknowledged and refused so far.
#[derive(Clone, Copy, Default)]
pub struct Account {
    pub totals: Totals,
    pub bytes: u64,
    too_many: u64,
    unavailable: u64,
}

/// How much work the nodes have done in all, and how often they have pushed back.
#[derive(Clone, Copy)]
pub struct Activity {
    persists: u64,
    handoffs: u64,
    too_many: u64,
    unavailable: u64,
}

/// Does `work` on new nodes, and then checks that each counts exactly what was acknowledged. The
/// cluster comes back stopped.
pub fn with_nodes<T>(
    bench: &Bench<'_>,
    count: usize,
    flags: &[&str],
    work: impl FnOnce(&Feed<'_>) -> Result<T>,
) -> Result<(T, Cluster)> {
    let mut cluster = Cluster::lay_out_in(bench.dir, bench.binary, flags, &vec![&[][..]; count])?;
    cluster.start_all()?;
    let pids = cluster.hosts.iter_mut().map(|host| Ok(host.node()?.pid())).collect::<Result<_>>()?;
    let (next_number, account) = Default::default();
    let feed = Feed { cluster: &cluster, pids, batches: &bench.batches, next_number, account };
    let outcome = feed.open().and_then(|()| work(&feed)).and_then(|result| feed.check().map(|()| result));
    let result = outcome.map_err(|error| {
        let logs: Vec<String> = cluster.hosts.iter_mut().flat_map(Host::node).map(|it| it.log()).collect();
        anyhow!("{error:#}\nThe servers' logs:\n{}", logs.join("\n"))
    })?;
    cluster.hosts.iter_mut().for_each(Host::kill);
    Ok((result, cluster))
}

impl Feed<'_> {
    /// The first push founds the journal, which happens once in a cluster's life and is not timed.
    fn open(&self) -> Result<()> {
        self.cluster.await_healthy()?;
        self.push(&self.cluster[0].client())?;
        self.cluster.await_healthy().map(drop)
    }

    pub fn account(&self) -> Account {
        *self.account.lock()
    }

    /// Has `threads` threads take turns, numbered from 0, until `turn` gives `None` or fails. Each thread has
    /// its own kept-alive connection to each node.
    pub fn in_turns<T: Send>(
        &self,
        threads: usize,
        turn: impl Fn(usize, &[Client]) -> Result<Option<T>> + Sync,
    ) -> Result<Vec<T>> {
        let (next, has_failed) = (AtomicU64::new(0), AtomicBool::new(false));
        let take_turns = |clients: Vec<Client>| -> Result<Vec<T>> {
            let take = || turn(next.fetch_add(1, Relaxed) as usize, &clients).transpose();
            let results = std::iter::from_fn(take).take_while(|it| it.is_err() || !has_failed.load(Relaxed));
            results.collect::<Result<_>>().inspect_err(|_| has_failed.store(true, Relaxed))
        };
        thread::scope(|scope| {
            let clients = (0..threads).map(|_| self.cluster.running().map(Host::client).collect());
            let running: Vec<_> = clients.map(|clients| scope.spawn(|| take_turns(clients))).collect();
            let results: Vec<_> = running.into_iter().map(super::join).collect::<Result<_>>()?;
            Ok(results.into_iter().flatten().collect())
        })
    }

    /// Pushes to all the nodes in turn, as fast as they acknowledge, until `is_done`.
    pub fn flood(&self, senders: usize, is_done: impl Fn() -> bool + Sync) -> Result<()> {
        let push = |turn, nodes: &[Client]| match is_done() {
            true => Ok(None),
            false => self.push(&nodes[turn % nodes.len()]).map(|_| Some(())),
        };
        self.in_turns(senders, push).map(drop)
    }

    /// Returns once the next batch has been acknowledged.
    pub fn push(&self, client: &Client) -> Result<(Stamp, Totals)> {
        let mut batch = self.batches.lock().pop_front().context("there are more senders than batches")?;
        let (stamp, totals) = (batch.stamp(self.next_number.fetch_add(1, Relaxed)), batch.totals);
        let path = format!("/dolmen/v1/datasources/{DATA_SOURCE}/events");
        let headers = [("Content-Type", "application/x-ndjson"), ("Idempotency-Key", &stamp.id.to_string())];
        let receipt = self.post(client, &path, &headers, &batch.body)?;
        ensure!(receipt["accepted"] == totals.events, "{} events got the receipt {receipt}", totals.events);

        let mut account = self.account.lock();
        account.totals += totals;
        account.bytes += batch.body.len() as u64;
        self.batches.lock().push_back(batch);
        Ok((stamp, totals))
    }

    pub fn query(&self, client: &Client, query: &Value) -> Result<Value> {
        self.post(client, "/druid/v2", &[("Content-Type", "application/json")], query.to_string().as_bytes())
    }

    /// Sends the same request again for as long as the node asks for that.
    fn post(&self, client: &Client, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Result<Value> {
        let start = Instant::now();
        loop {
            let (status, answer, answer_headers) = client.post_with(path, headers, body)?;
            match (status, start.elapsed() < PATIENCE) {
                (200, _) => return Ok(answer),
                (429, true) => self.account.lock().too_many += 1,
                (503, true) => self.account.lock().unavailable += 1,
                _ => bail!("POST {path} was answered with HTTP {status}: {answer}"),
            }
            let seconds = answer_headers.get("Retry-After").and_then(|it| it.to_str().ok()?.parse().ok());
            let seconds = seconds.with_context(|| format!("HTTP {status} has no Retry-After: {answer}"))?;
            thread::sleep(Duration::from_secs(seconds));
        }
    }

    /// What a node has of one push, or of all.
    pub fn count(&self, client: &Client, only: Option<Stamp>) -> Result<Totals> {
        let mut query = json!({
            "queryType": "timeseries", "dataSource": DATA_SOURCE, "intervals": [ALL_TIME], "granularity": "all",
            "aggregations": [
                {"type": "count", "name": "events"},
                {"type": "longSum", "name": "sum", "fieldName": SUMMED_COLUMN},
            ],
        });
        if let Some(Stamp { id, since }) = only {
            query["intervals"] = json!([format!("{since:.3}/3000")]);
            query["filter"] =
                json!({"type": "equals", "column": BATCH_COLUMN, "matchValueType": "LONG", "matchValue": id});
        }
        let answer = self.query(client, &query)?;
        let [events, sum] = ["events", "sum"].map(|name| answer[0]["result"][name].as_u64().unwrap_or(0));
        Ok(Totals { events, sum })
    }

    /// Only while nothing is being pushed.
    pub fn check(&self) -> Result<()> {
        let expected = self.account().totals;
        self.cluster.running().try_for_each(|host| {
            let found = self.count(&host.client(), None)?;
            ensure!(found == expected, "{} has {found:?}, but {expected:?} was acknowledged", host.url());
            Ok(())
        })
    }

    pub fn hand_off(&self) -> Result<()> {
        self.cluster[0].client().hand_off(DATA_SOURCE)
    }

    pub fn activity(&self) -> Result<Activity> {
        let Account { too_many, unavailable, .. } = self.account();
        let mut activity = Activity { persists: 0, handoffs: 0, too_many, unavailable };
        for host in self.cluster.running() {
            let (_, node) = host.client().get("/dolmen/v1/node")?;
            let read = |name| node["realtime"][name].as_u64().with_context(|| format!("no {name} in {node}"));
            activity.persists += read("persists")?;
            activity.handoffs += read("handoffs")?;
        }
        Ok(activity)
    }
}

impl Activity {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            persists: self.persists - earlier.persists,
            handoffs: self.handoffs - earlier.handoffs,
            too_many: self.too_many - earlier.too_many,
            unavailable: self.unavailable - earlier.unavailable,
        }
    }
}

impl fmt::Display for Activity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { persists, handoffs, too_many, unavailable } = self;
        write!(f, "Persists: {persists}. Handoffs: {handoffs}. ")?;
        write!(f, "Retried after 429: {too_many}; after 503: {unavailable}.")
    }
}
