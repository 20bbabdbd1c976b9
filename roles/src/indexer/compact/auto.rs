//! Automatic compaction. Every historical plans by itself, and does the merges that fall to it, one task
//! at a time. Should two nodes take the same segments, the catalog refuses the later.
//!
//! The catalog knows neither the columns of a segment nor the memory of a node. What a merge teaches about
//! those is remembered here, so that it is not tried over and over.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use dolmen_ingest::stream::{Reshape, Sizing};
use dolmen_ingest::{Progress, Resources};
use dolmen_metadata::plan::{Aim, Merge, merges};
use dolmen_metadata::{Catalog, Role, Task};
use dolmen_model::ColumnType;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::{Compactor, Input, Rewritten};
use crate::Error;
use crate::error::blocking;
use crate::indexer::job::Job;
use crate::store::{Snapshot, now};

const PLAN_EVERY: Duration = Duration::from_millis(500);
/// Planning rests this many times as long as it took.
const PLAN_REST: u32 = 50;
/// Rules by period, and the pauses here, end with the time alone.
const PLAN_UNCHANGED_EVERY: Duration = Duration::from_secs(30);
/// A task takes on no further merge once it has so many inputs, or the rows of a full segment.
const TASK_INPUTS: usize = 1024;
const PAUSE_MIN: Duration = Duration::from_secs(2);
const PAUSE_MAX: Duration = Duration::from_secs(3600);
/// The catalog's version is noted this often in the time that makes an interval quiet.
const VERSIONS_NOTED: u32 = 16;

/// A pause that doubles with each failure.
#[derive(Clone, Copy)]
struct Setback {
    pause: Duration,
    until: Instant,
}

impl Setback {
    fn of(pause: Duration) -> Self {
        Self { pause, until: Instant::now() + pause }
    }

    fn after(earlier: Option<Self>) -> Self {
        Self::of(earlier.map_or(PAUSE_MIN, |it| (2 * it.pause).min(PAUSE_MAX)))
    }

    fn lasts(&self) -> bool {
        Instant::now() < self.until
    }
}

/// What this node has learnt about one data source.
#[derive(Default)]
struct Lessons {
    /// Of its last task.
    setback: Option<Setback>,
    /// Of single merges, by their inputs.
    merges: HashMap<Vec<String>, Setback>,
    /// How many of its rows a merge has the memory for, if that was too little lately.
    rows_max: Option<(u64, Setback)>,
}

impl Lessons {
    fn rows_max(&self) -> u64 {
        let learnt = self.rows_max.filter(|(_, setback)| setback.lasts());
        learnt.map_or(Sizing::default().segment_rows_max.into(), |(rows, _)| rows)
    }

    fn put_off(&mut self, merge: &Merge) {
        let earlier = self.merges.remove(&keys(merge));
        self.merges.insert(keys(merge), Setback::after(earlier));
    }

    fn is_put_off(&self, merge: &Merge) -> bool {
        self.merges.get(&keys(merge)).is_some_and(Setback::lasts)
    }
}

type Shared = Arc<Mutex<Lessons>>;

fn keys(merge: &Merge) -> Vec<String> {
    merge.inputs.iter().map(|input| input.file.key.clone()).collect()
}

/// Tells which versions are old. Segments have no time of their own, and this needs no agreement of clocks.
struct Ages {
    quiet_after: Duration,
    noted: VecDeque<(Instant, u64)>,
    quiet_version: u64,
}

impl Ages {
    fn quiet_version(&mut self, version: u64) -> u64 {
        if self.noted.back().is_none_or(|(at, _)| at.elapsed() >= self.quiet_after / VERSIONS_NOTED) {
            self.noted.push_back((Instant::now(), version));
        }
        while let Some(&(_, version)) = self.noted.front().filter(|(at, _)| at.elapsed() >= self.quiet_after)
        {
            self.quiet_version = version;
            self.noted.pop_front();
        }
        self.quiet_version
    }
}

impl Compactor {
    /// Runs until it is dropped. An interval is quiet once it has had no new segment for `quiet_after`.
    pub(crate) async fn run(self: Arc<Self>, quiet_after: Duration) {
        let (store, own_id) = (&self.indexer.store, self.indexer.links.own_id());
        let mut ages = Ages { quiet_after, noted: VecDeque::new(), quiet_version: 0 };
        let mut lessons = BTreeMap::<Arc<str>, Shared>::new();
        let (mut idle, mut next) = (None::<(Snapshot, u64, Instant)>, Instant::now());
        loop {
            sleep_until(next).await;
            let (catalog, started) = (store.latest(), Instant::now());
            let quiet_version = ages.quiet_version(catalog.version());
            next = started + PLAN_EVERY;
            let is_as_before = idle.as_ref().is_some_and(|(seen, quiet, at)| {
                *quiet == quiet_version && at.elapsed() < PLAN_UNCHANGED_EVERY && catalog.is_placed_like(seen)
            });
            if is_as_before
                || !catalog.node(own_id).is_some_and(|it| it.is_active() && it.is(Role::Historical))
            {
                continue;
            }
            let (mut planning, mut is_idle) = (Duration::ZERO, true);
            for (name, _) in catalog.timelines() {
                let (lessons, begun) = (lessons.entry(name.clone()).or_default(), Instant::now());
                let due = self.plan(name, lessons, quiet_version).await;
                planning += begun.elapsed();
                if !due.is_empty() {
                    is_idle = false;
                    self.take_turn(name, lessons, due).await;
                }
            }
            idle = is_idle.then_some((catalog, quiet_version, started));
            // The process may have been paused meanwhile.
            next = next.max(started + (planning * PLAN_REST).min(PLAN_UNCHANGED_EVERY));
        }
    }

    /// This node's merges, apart from those that are put off.
    async fn plan(&self, data_source: &Arc<str>, lessons: &Shared, quiet_version: u64) -> Vec<Merge> {
        let (catalog, own_id) = (self.indexer.store.latest(), self.indexer.links.own_id());
        let (data_source, lessons) = (data_source.clone(), lessons.clone());
        let planned = blocking(move || {
            let lessons = &mut *lessons.lock();
            lessons
                .merges
                .retain(|keys, _| keys.iter().all(|it| catalog.file(it).is_some_and(|it| it.is_used())));
            let mut due =
                merges(&catalog, &data_source, now(), Aim { rows_max: lessons.rows_max(), quiet_version });
            due.retain(|merge| merge.node == own_id && !lessons.is_put_off(merge));
            Ok(due)
        });
        planned
            .await
            .inspect_err(|error| tracing::error!(%error, "cannot plan compaction"))
            .unwrap_or_default()
    }

    /// Runs one task for a data source, with as many of the merges as suit one.
    async fn take_turn(self: &Arc<Self>, data_source: &Arc<str>, lessons: &Shared, due: Vec<Merge>) {
        if lessons.lock().setback.is_some_and(|setback| setback.lasts()) {
            return;
        }
        // Slots are given in turn, so a load waits for one task at most.
        let _slot = self.indexer.slots.acquire().await;
        let (catalog, mut batch) = (self.indexer.store.latest(), Vec::<(Merge, Vec<Input>)>::new());
        let (mut rows_left, mut inputs_left) = (u64::from(Sizing::default().segment_rows_max), TASK_INPUTS);
        for merge in due {
            if rows_left == 0 || inputs_left == 0 {
                break;
            }
            if batch.first().is_some_and(|(first, _)| first.side != merge.side) {
                continue;
            }
            inputs_left = inputs_left.saturating_sub(merge.inputs.len());
            let mut parts = self.by_column_types(&catalog, &merge).await;
            parts.retain(|part| !lessons.lock().is_put_off(part));
            if parts.is_empty() {
                lessons.lock().put_off(&merge);
            }
            for part in parts {
                rows_left = rows_left.saturating_sub(part.rows());
                batch.extend(inputs_of(&catalog, &part).map(|inputs| (part, inputs)));
            }
        }
        if batch.is_empty() {
            return;
        }
        let (compactor, learning) = (self.clone(), lessons.clone());
        let work = |job: Arc<Job>| async move {
            let (own, running) = (compactor.clone(), job.clone());
            let build =
                move |resources: &Resources, _: &Progress| own.merge(&running, batch, &learning, resources);
            compactor.publish(&job, build).await
        };
        let outcome = self.indexer.run_in_background(Task::AUTO_COMPACT, data_source.clone(), work).await;
        let setback = &mut lessons.lock().setback;
        *setback = outcome.is_err().then(|| Setback::after(*setback));
    }

    /// Segments whose column types disagree stay apart, so merging them would only copy them.
    async fn by_column_types(&self, catalog: &Catalog, merge: &Merge) -> Vec<Merge> {
        if merge.recut.is_some() {
            return vec![merge.clone()];
        }
        let (mut types, mut families) = (Vec::<HashMap<String, ColumnType>>::new(), Vec::new());
        for input in &merge.inputs {
            let Some(file) = catalog.file(&input.file.key) else { return Vec::new() };
            let Some(schema) = self.indexer.storage.schema(file).await else { return Vec::new() };
            let agrees = |known: &HashMap<_, _>| {
                schema.iter().all(|(name, kind)| known.get(name).is_none_or(|other| other == kind))
            };
            let family = types.iter().position(agrees).unwrap_or(types.len());
            types.resize_with(types.len().max(family + 1), HashMap::new);
            types[family].extend(schema);
            families.push(family);
        }
        merge.within(&families)
    }

    /// A merge that fails or gains nothing is left out, and does not hold up the others. It blocks.
    fn merge(
        &self,
        job: &Job,
        batch: Vec<(Merge, Vec<Input>)>,
        lessons: &Shared,
        resources: &Resources,
    ) -> Result<Rewritten, Error> {
        let (mut new, mut old, mut failure) = (Vec::new(), Vec::new(), None);
        for (number, (merge, inputs)) in batch.into_iter().enumerate() {
            let scratch_dir = resources.scratch_dir.join(number.to_string());
            fs::create_dir(&scratch_dir).map_err(Error::io("create", &scratch_dir))?;
            let reshape = Reshape { segment_granularity: merge.recut.clone(), ..Reshape::default() };
            let own = Resources { scratch_dir, ..resources.clone() };
            let outcome = self.rewrite(job, &inputs, &reshape, Sizing::default(), &own);
            job.failure().map_or(Ok(()), Err)?;
            let lessons = &mut *lessons.lock();
            match outcome {
                Ok(made) if made.len() > 1 && merge.recut.is_none() => {
                    let rows_max = lessons.rows_max().min(merge.rows() / made.len() as u64);
                    lessons.rows_max = Some((rows_max, Setback::of(PAUSE_MAX)));
                    if made.len() < inputs.len() {
                        new.extend(made);
                        old.extend(inputs);
                    }
                }
                Ok(made) => {
                    new.extend(made);
                    old.extend(inputs);
                }
                Err(error) => {
                    tracing::warn!(segment = %merge.inputs[0].id, %error, "cannot compact; trying again later");
                    lessons.put_off(&merge);
                    failure = Some(error);
                }
            }
        }
        failure.filter(|_| old.is_empty()).map_or(Ok((new, old)), Err)
    }
}

/// `None` if any has fallen out of use since the merge was planned.
fn inputs_of(catalog: &Catalog, merge: &Merge) -> Option<Vec<Input>> {
    let files = merge.inputs.iter().map(|input| catalog.file(&input.file.key).filter(|file| file.is_used()));
    files.map(|file| Some(Input::new(catalog, file?))).collect()
}
