//! What only a reader's own node knows: its errors, how far it is, and what it has not published.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use dolmen_consensus::peer::Call;
use dolmen_metadata::{Origin, Report, Run, Supervisor};
use dolmen_model::Timestamp;
use futures::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Supervisors;
use crate::Error;
use crate::error::blocking;
use crate::kafka::{Client, Trouble};
use crate::links::{Links, Patience};
use crate::store::now;

const INCIDENTS_KEPT: usize = 10;
/// Trouble that has not come back for this long is over, once a broker answers.
const CALM_AFTER: Duration = Duration::from_millis(1500);
/// Then the ends of the partitions are given as they were last known.
const WAIT_FOR_KAFKA: Duration = Duration::from_secs(2);

/// Something that went wrong.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Incident {
    /// When it was last seen, if that is known.
    pub at: Option<Timestamp>,
    /// What it was. It never holds a secret.
    pub message: String,
}

/// What a reader leaves for others to see.
pub struct Desk {
    id: Arc<str>,
    client: Mutex<Option<Arc<Client>>>,
    notes: Mutex<Notes>,
    /// Held while Kafka is asked for the ends, so that a silent broker blocks one thread at most.
    measuring: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct Notes {
    incidents: Vec<Incident>,
    troubled_at: Option<Instant>,
    obstacle: Option<&'static str>,
    /// By partition, an offset that Kafka cannot give.
    gone: BTreeMap<u32, u64>,
    latest: BTreeMap<u32, (u64, Timestamp)>,
}

impl Desk {
    pub fn new(id: Arc<str>) -> Self {
        Self { id, client: Mutex::default(), notes: Mutex::default(), measuring: Arc::default() }
    }

    pub fn set_client(&self, client: Option<Arc<Client>>) {
        let _dropped_outside_the_lock = std::mem::replace(&mut *self.client.lock(), client);
    }

    pub fn wake(&self) {
        self.client.lock().iter().for_each(|client| client.wake());
    }

    /// Records an incident, and logs it unless it is among the recent ones.
    pub fn note(&self, message: &str) {
        let incidents = &mut self.notes.lock().incidents;
        if incidents.extract_if(.., |it| it.message == message).count() == 0 {
            tracing::warn!(supervisor = ?self.id, error = message, "trouble reading Kafka; trying again");
        }
        incidents.push(Incident { at: Some(now()), message: message.into() });
        incidents.drain(..incidents.len().saturating_sub(INCIDENTS_KEPT));
    }

    /// Records an incident that keeps the reader from its work.
    pub fn complain(&self, trouble: &Trouble) {
        self.note(&trouble.to_string());
        self.notes.lock().troubled_at = Some(Instant::now());
    }

    pub fn calm(&self) {
        self.notes.lock().troubled_at.take_if(|at| at.elapsed() >= CALM_AFTER);
    }

    pub fn set_obstacle(&self, obstacle: Option<&'static str>) {
        self.notes.lock().obstacle = obstacle;
    }

    pub fn set_gone(&self, partition: u32, offset: u64) {
        self.notes.lock().gone.insert(partition, offset);
    }

    async fn measure(self: Arc<Self>, partitions: Vec<u32>) -> Result<(), Error> {
        let turn = self.measuring.clone().lock_owned().await;
        blocking(move || {
            let (_turn, client) = (turn, self.client.lock().clone());
            let end = |number| Some((number, client.as_ref()?.bounds(number).ok()?.end));
            for (number, end) in partitions.into_iter().map_while(end) {
                self.notes.lock().latest.insert(number, (end, now()));
            }
            Ok(())
        })
        .await
    }
}

#[derive(Serialize, Deserialize)]
struct Glance {
    run: Run,
    /// The partitions to tell of, each with its published offset.
    published: BTreeMap<u32, u64>,
    /// The partitions whose end Kafka is to be asked for.
    measured: Vec<u32>,
}

impl Call for Glance {
    const NAME: &'static str = "supervisor-glance";
    type Reply = Result<Sight, Error>;
}

/// How one node's reading goes.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Sight {
    pub tails: BTreeMap<u32, TailSight>,
    /// Where partitions end in Kafka, and when that was found.
    pub latest: BTreeMap<u32, (u64, Timestamp)>,
    pub incidents: Vec<Incident>,
    /// Whether the last of those goes on.
    pub is_troubled: bool,
    /// What is wrong on the node itself.
    pub obstacles: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct TailSight {
    pub end: u64,
    /// Whether Kafka cannot give what follows.
    pub is_stuck: bool,
    /// What was read after the published offset.
    pub report: Report,
    /// Whether none of that has been published and forgotten since.
    pub has_all: bool,
}

impl Sight {
    pub fn end(&self, partition: u32) -> u64 {
        self.tails.get(&partition).map_or(0, |tail| tail.end)
    }
}

/// By node.
pub type Sights = BTreeMap<u64, Result<Sight, Error>>;

pub fn owners(supervisor: &Supervisor) -> BTreeSet<u64> {
    supervisor.partitions.values().flat_map(|partition| partition.owners.iter().copied()).collect()
}

/// Asks nodes about the partitions that they own. With `measures`, each first owner asks Kafka too.
pub async fn look_at(
    links: &Links,
    nodes: BTreeSet<u64>,
    run: &Run,
    supervisor: &Supervisor,
    measures: bool,
) -> Sights {
    let ask = async |node: u64| {
        let mut glance = Glance { run: run.clone(), published: BTreeMap::new(), measured: Vec::new() };
        for (&number, partition) in supervisor.partitions.iter().filter(|(_, it)| it.owners.contains(&node)) {
            glance.published.insert(number, partition.published);
            glance.measured.extend((measures && partition.owners[0] == node).then_some(number));
        }
        (node, links.call(node, Patience::LONG, &glance).await)
    };
    join_all(nodes.into_iter().map(ask)).await.into_iter().collect()
}

impl Supervisors {
    pub(super) fn answer_glances(self: &Arc<Self>) {
        let supervisors = self.clone();
        self.links.peers.handle(move |glance: Glance| {
            let supervisors = supervisors.clone();
            async move { Ok(supervisors.show(glance).await) }
        });
    }

    async fn show(&self, Glance { run, published, measured }: Glance) -> Sight {
        let (catalog, desk) = (self.store.latest(), self.workers.lock().get(&run).map(|it| it.desk.clone()));
        let Some((supervisor, desk)) = catalog.running(&run).zip(desk) else { return Sight::default() };
        let see = |(number, published)| {
            let tail = self.tail(&run, supervisor, number);
            let is_stuck = desk.notes.lock().gone.get(&number) == Some(&tail.end());
            // In this order, the report has at least all that is before the end.
            let (end, report) = (tail.end(), tail.report(published));
            (number, TailSight { end, is_stuck, report, has_all: tail.rows(published, end).is_some() })
        };
        let tails = published.into_iter().map(see).collect();
        if !measured.is_empty() {
            let _ = timeout(WAIT_FOR_KAFKA, desk.clone().measure(measured)).await;
        }
        let failure =
            self.realtime.handoffs.last_error(&Origin::Kafka(run.clone()), &supervisor.spec.data_source);
        let failure = failure.map(|error| format!("a handoff failed, and is tried again: {error}"));
        let notes = desk.notes.lock();
        Sight {
            tails,
            latest: notes.latest.clone(),
            incidents: notes.incidents.clone(),
            is_troubled: notes.troubled_at.is_some(),
            obstacles: notes.obstacle.map(String::from).into_iter().chain(failure).collect(),
        }
    }
}
