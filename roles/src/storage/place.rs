//! What a task does before it publishes: it makes each file durable, and has a historical hold it.
//!
//! So a published segment can be queried at once, and a replacement takes over from what it replaces in
//! one step. The coordinator later adds whatever copies could not be made now.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use dolmen_metadata::{Action, COPIES_MAX, Catalog, NewSegment, Role, Rule, SegmentFile, plan};
use dolmen_model::Interval;
use dolmen_sabotage::step;
use dolmen_segment::Outline;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::DeepStorage;
use super::shelf::key_of;
use super::transfer::CopyFile;
use crate::error::blocking;
use crate::links::Patience;
use crate::store::{RETRY_AFTER, now};
use crate::{Error, ExternalStorage};

/// A sync mostly waits, and a file system commits those that wait together in one go.
const FILES_AT_ONCE: usize = 16;
/// How long a task waits for nodes that it cannot do without. It is enough for a restart.
const WAIT_FOR_NODES: Duration = Duration::from_secs(20);
/// A copy gets this long, and a second for each quarter of a mebibyte, in case a node's disk hangs.
const COPY_TIME_MIN: Duration = Duration::from_secs(60);

/// A finished file in a task's scratch directory.
pub struct Built {
    pub path: PathBuf,
    pub interval: Interval,
    pub rows: u64,
}

/// What the files of one task share.
struct Placing<'a> {
    storage: &'a DeepStorage,
    external: Option<&'a ExternalStorage>,
    data_source: &'a str,
    task_version: u64,
    /// The bytes sent to each node, which the catalog does not know of yet.
    sent: Mutex<BTreeMap<u64, u64>>,
}

/// How many copies of a file to make, and how many must be made.
struct Need {
    wanted: usize,
    least: usize,
    has_reader: bool,
}

impl Need {
    fn lacks_reader(&self, catalog: &Catalog, holders: &[u64]) -> bool {
        self.has_reader && !holders.iter().any(|&node| is_reader(catalog, node))
    }
}

fn is_reader(catalog: &Catalog, node: u64) -> bool {
    catalog.node(node).is_some_and(|node| node.is(Role::Historical))
}

impl DeepStorage {
    /// Takes over a task's files. After an error, or if it is dropped, the copies made are orphans.
    pub async fn place(
        &self,
        data_source: &str,
        task_version: u64,
        files: Vec<Built>,
    ) -> Result<Vec<NewSegment>, Error> {
        let external = self.own_external().await?;
        let placing = Placing { storage: self, external, data_source, task_version, sent: Mutex::default() };
        let placed =
            stream::iter(files.into_iter().enumerate()).map(|(number, built)| placing.place(number, built));
        placed.buffered(FILES_AT_ONCE).try_collect().await
    }

    /// Makes the copies that placed files lack because nodes have joined or begun to leave since.
    pub async fn top_up(
        &self,
        data_source: &str,
        task_version: u64,
        segments: Vec<NewSegment>,
    ) -> Result<Vec<NewSegment>, Error> {
        let external = self.external()?.filter(|_| segments.iter().all(|segment| segment.offloaded));
        let placing = Placing { storage: self, external, data_source, task_version, sent: Mutex::default() };
        let topped =
            stream::iter(segments.into_iter().enumerate()).map(|(number, it)| placing.top_up(number, it));
        topped.buffered(FILES_AT_ONCE).try_collect().await
    }
}

impl Placing<'_> {
    async fn place(&self, number: usize, Built { path, interval, rows }: Built) -> Result<NewSegment, Error> {
        let (shelf, key) = (self.storage.shelf.clone(), key_of(self.task_version, number));
        let file = blocking(move || {
            let outline = Outline::read(&path)?;
            shelf.take(&key, &path)?;
            step("store", "shelved");
            Ok(SegmentFile {
                key,
                bytes: outline.bytes(),
                checksum: outline.checksum(),
                rows,
                span: outline.span(),
            })
        })
        .await?;
        let offload = async {
            match self.external {
                Some(external) => self.storage.offload(external, &file).await,
                None => Ok(()),
            }
        };
        let spread = self.spread(&file, interval, number, self.storage.links.own_id(), Vec::new());
        let (holders, ()) = tokio::try_join!(spread, offload)?;
        step("store", "copied");
        if !holders.contains(&self.storage.links.own_id()) {
            let (shelf, key) = (self.storage.shelf.clone(), file.key.clone());
            blocking(move || shelf.delete(&key)).await?;
        }
        Ok(NewSegment { interval, file, holders, offloaded: self.external.is_some() })
    }

    async fn top_up(&self, number: usize, segment: NewSegment) -> Result<NewSegment, Error> {
        let (catalog, NewSegment { file, interval, .. }) = (self.storage.store.latest(), &segment);
        let holders = || segment.holders.iter().filter_map(|&node| catalog.node(node));
        let staying: Vec<u64> = holders().filter(|node| node.leaving.is_none()).map(|node| node.id).collect();
        let need = self.need(&catalog, *interval);
        if staying.len() >= need.least && !need.lacks_reader(&catalog, &staying) {
            return Ok(segment);
        }
        let Some(source) = holders().max_by_key(|node| self.storage.links.trusts(node)) else {
            return Err(Error::Unavailable(format!(
                "the nodes that held segment file {} were removed, so nothing was loaded; submit it again",
                file.key
            )));
        };
        Ok(NewSegment { holders: self.spread(file, *interval, number, source.id, staying).await?, ..segment })
    }

    /// Adds to `holders`, with copies from `source`. Nodes that answer promptly are tried first, each once.
    /// The others are waited for only if that leaves too few copies.
    async fn spread(
        &self,
        file: &SegmentFile,
        interval: Interval,
        number: usize,
        source: u64,
        mut holders: Vec<u64>,
    ) -> Result<Vec<u64>, Error> {
        let DeepStorage { store, links, .. } = self.storage;
        let mut failures = BTreeMap::<u64, Error>::new();
        let (mut give_up_at, mut tried) = (None, Vec::new());
        loop {
            let catalog = store.latest();
            let need = self.need(&catalog, interval);
            let is_reader = |node: &u64| is_reader(&catalog, *node);
            let lacks_reader = need.lacks_reader(&catalog, &holders);
            let is_enough = holders.len() >= need.least && !lacks_reader;

            let (candidates, chosen) = {
                let mut sent = self.sent.lock();
                let mut candidates =
                    plan::candidates(&catalog, self.data_source, interval, file.bytes, number, &sent, now());
                candidates
                    .retain(|node| !holders.contains(node) && (self.external.is_none() || is_reader(node)));
                candidates.retain(|node| !matches!(failures.get(node), Some(Error::TooLarge(_))));
                let is_worth_trying = |node: &u64| {
                    !tried.contains(node)
                        && (give_up_at.is_some() && !is_enough
                            || catalog.node(*node).is_some_and(|it| links.trusts(it)))
                        && (holders.len() < need.wanted || is_reader(node))
                };
                let count = need.wanted.saturating_sub(holders.len()).max(lacks_reader.into());
                let chosen: Vec<u64> =
                    candidates.iter().copied().filter(is_worth_trying).take(count).collect();
                chosen.iter().for_each(|node| *sent.entry(*node).or_default() += file.bytes);
                (candidates, chosen)
            };
            if chosen.is_empty() {
                if is_enough {
                    return Ok(holders);
                }
                let lacks_room = holders.len() + candidates.len() < need.least
                    || (lacks_reader && !candidates.iter().any(is_reader));
                let is_settled =
                    catalog.nodes().all(|node| links.trusts(node)) && store.absent_founders(&catalog) == 0;
                let has_role = catalog.nodes().any(|node| node.is(Role::Historical));
                if lacks_room && is_settled && has_role {
                    return Err(no_room(file));
                }
                if *give_up_at.get_or_insert(Instant::now() + WAIT_FOR_NODES) < Instant::now() {
                    return Err(too_few(file, holders.len(), &need, lacks_reader, failures));
                }
                tried.clear();
                sleep(RETRY_AFTER).await;
            }
            let patience = if give_up_at.is_some() { Patience::LONG } else { Patience::SHORT };
            let outcomes = join_all(chosen.iter().map(|&node| self.copy(file, source, node, patience))).await;
            for (node, outcome) in chosen.into_iter().zip(outcomes) {
                tried.push(node);
                match outcome {
                    Ok(()) => holders.push(node),
                    Err(error) => {
                        self.sent.lock().entry(node).and_modify(|bytes| *bytes -= file.bytes);
                        failures.insert(node, error);
                    }
                }
            }
        }
    }

    fn need(&self, catalog: &Catalog, interval: Interval) -> Need {
        let has_reader = match catalog.rule_book(self.data_source, now()).action(interval) {
            Action::Load(replicas) => replicas.values().any(|&count| count > 0),
            Action::Broadcast => true,
            Action::Drop => false,
        };
        if self.external.is_some() {
            let wanted = if has_reader { Rule::DEFAULT_REPLICAS as usize } else { 0 };
            return Need { wanted, least: 0, has_reader };
        }
        // A load that raced the cluster's founders must not settle for one copy.
        let wanted =
            COPIES_MAX.min(plan::copies_wanted(catalog) + self.storage.store.absent_founders(catalog));
        Need { wanted, least: wanted / 2 + 1, has_reader }
    }

    async fn copy(&self, file: &SegmentFile, from: u64, node: u64, patience: Patience) -> Result<(), Error> {
        let links = &self.storage.links;
        if node == from && node == links.own_id() {
            return self.storage.admit(file);
        }
        let (call, limit) =
            (CopyFile { file: file.clone(), from }, COPY_TIME_MIN + Duration::from_secs(file.bytes >> 18));
        let too_slow = |_| Error::Unavailable(format!("{} took too long", links.name(node)));
        timeout(limit, links.call(node, patience, &call)).await.map_err(too_slow)?
    }
}

fn no_room(file: &SegmentFile) -> Error {
    Error::TooLarge(format!(
        "too few nodes have room for a segment of {} bytes, so nothing was loaded; \
         raise --capacity, add a node, or delete data",
        file.bytes
    ))
}

fn too_few(
    file: &SegmentFile,
    made: usize,
    need: &Need,
    lacks_reader: bool,
    failures: BTreeMap<u64, Error>,
) -> Error {
    let what = match lacks_reader && made >= need.least {
        true => "no historical that is up and has room took it".into(),
        false => format!("only {made} of the {} copies that it needs could be made", need.least),
    };
    let causes: String = failures.values().map(|error| format!("; {error}")).collect();
    Error::Unavailable(format!(
        "cannot store segment file {}, so nothing was loaded: {what}{causes}",
        file.key
    ))
}
