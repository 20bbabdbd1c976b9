//! Kafka supervisors: reading a topic into tails, each message once.
//!
//! | Part | Its job |
//! |---|---|
//! | here | Keeps a thread for each supervisor that this node has work in. |
//! | `reader` | That thread's round: check the topic, make more visible, append, read on. |
//! | `lane` | Turns one partition's next messages into a stretch, and holds that back. |
//! | `topic` | Finds partitions, and halts when the offsets no longer mean what they did. |
//! | `slices` | Cuts the tails, and hands them off. |
//! | `spread` | Which nodes should read a partition? The coordinator asks. |
//! | `glance` | Tells another node how the reading goes here. |
//! | `changes`, `status` | What users ask for, and what they are told. |
//!
//! A tail is given only what is below the partition's committed `visible`. The first owner reads ahead,
//! commits a new `visible`, and only then appends. So whichever replica a query asks, and whoever reads the
//! partition after a crash, it has or waits for all that an earlier query saw.

mod changes;
pub(crate) mod glance;
mod lane;
mod reader;
mod slices;
pub(crate) mod spread;
mod status;
mod topic;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use dolmen_metadata::{Catalog, Health, Origin, Role, Run, Supervisor};
use glance::Desk;
pub use glance::Incident;
use parking_lot::Mutex;
pub use status::{Condition, SupervisorStatus};
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use crate::error::blocking;
use crate::links::Links;
use crate::realtime::{Realtime, Tail, TailKey};
use crate::store::Store;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A reader may be waiting for a broker, and is then left behind.
const WAIT_FOR_READERS: Duration = Duration::from_secs(1);

/// The cluster's Kafka supervisors, and this node's part in them.
pub struct Supervisors {
    store: Store,
    links: Links,
    realtime: Arc<Realtime>,
    /// For all of them together.
    memory_bytes: usize,
    workers: Mutex<HashMap<Run, Worker>>,
    is_stopping: AtomicBool,
}

struct Worker {
    /// It ends by itself once there is no work for it.
    thread: JoinHandle<()>,
    desk: Arc<Desk>,
    /// The supervisor as it was when the thread was last woken.
    seen: Arc<Supervisor>,
}

impl Supervisors {
    pub(crate) fn new(
        (store, links): (Store, Links),
        realtime: Arc<Realtime>,
        memory_bytes: usize,
    ) -> Arc<Self> {
        let (workers, is_stopping) = Default::default();
        let supervisors = Arc::new(Self { store, links, realtime, memory_bytes, workers, is_stopping });
        supervisors.answer_glances();
        supervisors
    }

    /// Runs until it is dropped.
    pub(crate) async fn run(self: Arc<Self>) {
        let staff = async {
            loop {
                let catalog = self.store.latest();
                self.staff(&catalog);
                self.store.wait_for_change(&catalog, LOOK_EVERY).await;
            }
        };
        tokio::join!(staff, self.tend_slices());
    }

    /// Ends the readers, so that librdkafka's threads do not run while the process exits.
    pub(crate) async fn shutdown(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        let give_up_at = Instant::now() + WAIT_FOR_READERS;
        while self.workers.lock().values().any(|it| !it.thread.is_finished()) && Instant::now() < give_up_at {
            sleep(Duration::from_millis(10)).await;
        }
        // Kafka may have deleted or compacted these messages by the next start.
        let realtime = self.realtime.clone();
        if let Err(error) = blocking(move || realtime.persist_topics()).await {
            tracing::warn!(%error, "cannot persist the latest events; they will be read from Kafka again");
        }
    }

    fn staff(self: &Arc<Self>, catalog: &Catalog) {
        let mut workers = self.workers.lock();
        workers.retain(|_, worker| !worker.thread.is_finished());
        for (run, supervisor) in catalog.supervisors().filter(|(_, it)| self.has_work(catalog, it)) {
            if let Some(worker) = workers.get_mut(&run) {
                if !Arc::ptr_eq(&std::mem::replace(&mut worker.seen, supervisor.clone()), supervisor) {
                    worker.desk.wake();
                }
                continue;
            }
            let desk = Arc::new(Desk::new(run.id.clone()));
            let context = reader::Context {
                of: self.clone(),
                run: run.clone(),
                desk: desk.clone(),
                runtime: Handle::current(),
            };
            match thread::Builder::new().name("kafka".into()).spawn(move || context.work()) {
                Ok(thread) => _ = workers.insert(run, Worker { thread, desk, seen: supervisor.clone() }),
                Err(error) => tracing::error!(supervisor = ?run.id, %error, "cannot start a thread"),
            }
        }
    }

    fn has_work(&self, catalog: &Catalog, supervisor: &Supervisor) -> bool {
        let own_id = self.links.own_id();
        !self.is_stopping.load(Ordering::Relaxed)
            && (scout(catalog) == Some(own_id)
                || supervisor.partitions.values().any(|partition| partition.owners.contains(&own_id)))
    }

    fn is_leaving(&self, catalog: &Catalog) -> bool {
        catalog.node(self.links.own_id()).is_none_or(|node| node.leaving.is_some())
    }

    fn tail(&self, run: &Run, supervisor: &Supervisor, partition: u32) -> Arc<Tail> {
        let (origin, data_source) = (Origin::Kafka(run.clone()), supervisor.spec.data_source.clone());
        self.realtime.tail(&TailKey { origin, data_source, partition })
    }
}

/// The node that looks for new topics and partitions.
fn scout(catalog: &Catalog) -> Option<u64> {
    catalog.nodes().find(|node| node.is(Role::Realtime) && node.health == Health::Up).map(|node| node.id)
}
