//! How a supervisor is doing: the catalog, and what the nodes that read for it say.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{Catalog, Health, Move, Partition, Report, Run, Supervisor};
use dolmen_model::Timestamp;
use futures::future::join_all;
use tokio::time::timeout;

use super::changes::{shown, topic};
use super::glance::{Incident, Sight, look_at, owners};
use super::{Supervisors, scout};
use crate::Error;
use crate::store::now;

/// Prometheus gives a whole scrape ten seconds.
const MEASURE_TIMEOUT: Duration = Duration::from_secs(4);

/// What a supervisor is at, with the worst first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    /// A change waits until what is visible has been published.
    Changing,
    /// It waits for a user.
    Halted,
    /// A user has paused it.
    Suspended,
    /// It has never reached its topic.
    CannotConnect,
    /// It cannot read its topic now.
    LostContact,
    /// A node cannot do its part.
    Hindered,
    /// It does not know its partitions yet.
    Connecting,
    /// A partition has no owner yet.
    Assigning,
    /// All is well.
    Reading,
}

/// A supervisor at one moment.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SupervisorStatus {
    /// Its id.
    pub id: Arc<str>,
    /// The moment.
    pub at: Timestamp,
    /// What it loads into.
    pub data_source: Arc<str>,
    /// What it reads.
    pub topic: String,
    /// How many nodes should read each partition.
    pub replicas: u32,
    /// Whether a user has asked it to pause.
    pub is_suspended: bool,
    /// What it is at.
    pub condition: Condition,
    /// Its offsets and owners.
    pub partitions: BTreeMap<u32, Partition>,
    /// The HTTP address of each owner.
    pub addresses: BTreeMap<u64, String>,
    /// Where partitions end in Kafka, and when that was found.
    pub latest: BTreeMap<u32, (u64, Timestamp)>,
    /// All that it has read, published or not.
    pub report: Report,
    /// What has gone wrong lately. The reason for a halt is the last.
    pub incidents: Vec<Incident>,
}

impl SupervisorStatus {
    /// How many offsets of its topic are not visible yet, if the end of every partition is known.
    pub fn lag(&self) -> Option<u64> {
        let add = |sum: u64, (number, partition): (&u32, &Partition)| {
            Some(sum.saturating_add(self.latest.get(number)?.0.saturating_sub(partition.visible)))
        };
        self.partitions.iter().try_fold(0, add).filter(|_| !self.partitions.is_empty())
    }
}

impl Supervisors {
    /// One supervisor's status, for which Kafka is asked where the partitions end.
    pub async fn status(&self, id: &str) -> Result<Option<SupervisorStatus>, Error> {
        let catalog = self.store.read().await?;
        let Some(supervisor) = catalog.supervisor(id) else { return Ok(None) };
        let run = Run { id: id.into(), generation: supervisor.generation };
        Ok(Some(self.examine(&catalog, run, supervisor, true).await))
    }

    /// The status of each, by id. Kafka is not asked.
    pub async fn statuses(&self) -> Result<Vec<SupervisorStatus>, Error> {
        let catalog = self.store.read().await?;
        let all: Vec<_> =
            catalog.supervisors().map(|(run, it)| self.examine(&catalog, run, it, false)).collect();
        Ok(join_all(all).await)
    }

    /// The same with Kafka asked, and with no need of a quorum. One whose readers are silent is left out.
    pub(crate) async fn measure_all(&self) -> Vec<SupervisorStatus> {
        let catalog = self.store.latest();
        let all: Vec<_> = (catalog.supervisors())
            .map(|(run, it)| timeout(MEASURE_TIMEOUT, self.examine(&catalog, run, it, true)))
            .collect();
        join_all(all).await.into_iter().flatten().collect()
    }

    async fn examine(
        &self,
        catalog: &Catalog,
        run: Run,
        supervisor: &Supervisor,
        measures: bool,
    ) -> SupervisorStatus {
        let mut nodes = owners(supervisor);
        let address = |&id: &u64| Some((id, catalog.node(id)?.info.http_address.clone()));
        let addresses = nodes.iter().filter_map(address).collect();
        nodes.extend(scout(catalog));
        nodes.retain(|&id| catalog.node(id).is_some_and(|node| node.health == Health::Up));
        let mut obstacles =
            Vec::from_iter(nodes.is_empty().then(|| "no node with the realtime role is up".to_owned()));
        let (mut incidents, mut sights) = (Vec::new(), Vec::<Sight>::new());
        for (node, sight) in look_at(&self.links, nodes, &run, supervisor, measures).await {
            let name = |message: &str| format!("{}: {message}", self.links.name(node));
            match sight {
                Ok(sight) => {
                    incidents.extend(
                        sight.incidents.iter().map(|it| Incident { at: it.at, message: name(&it.message) }),
                    );
                    obstacles.extend(sight.obstacles.iter().map(|it| name(it)));
                    sights.push(sight);
                }
                Err(error) => obstacles.push(error.to_string()),
            }
        }
        let condition = condition(supervisor, sights.iter().any(|it| it.is_troubled), !obstacles.is_empty());
        incidents.sort_by_key(|incident| incident.at);

        let (mut report, mut latest, mut vanished) =
            (supervisor.report.clone(), BTreeMap::new(), supervisor.vanished);
        for (&number, partition) in &supervisor.partitions {
            let furthest = sights.iter().filter_map(|it| it.tails.get(&number)).max_by_key(|tail| tail.end);
            let caught_up = furthest.filter(|tail| tail.end == partition.visible && tail.has_all);
            vanished += caught_up.map_or(0, |tail| partition.records.saturating_sub(tail.report.records()));
            report.add(furthest.map(|tail| tail.report.clone()).unwrap_or_default());
            let newest = sights.iter().filter_map(|it| it.latest.get(&number)).max_by_key(|(_, at)| *at);
            latest.extend(newest.map(|&end| (number, end)));
        }
        let losses = supervisor
            .skipped
            .iter()
            .map(describe_skip)
            .chain((vanished > 0).then(|| describe_vanished(vanished)));
        let standing = losses.chain(obstacles).chain(supervisor.halted.clone());
        incidents.extend(standing.map(|message| Incident { at: None, message }));
        SupervisorStatus {
            topic: topic(&shown(catalog, &run.id).unwrap_or_default()).into(),
            id: run.id,
            at: now(),
            data_source: supervisor.spec.data_source.clone(),
            replicas: supervisor.spec.replicas,
            is_suspended: supervisor.as_asked().spec.suspended,
            condition,
            partitions: supervisor.partitions.clone().into_iter().collect(),
            addresses,
            latest,
            report,
            incidents,
        }
    }
}

fn condition(supervisor: &Supervisor, is_troubled: bool, is_hindered: bool) -> Condition {
    let has_topic = supervisor.topic.is_some();
    let conditions = [
        (!supervisor.pending.is_empty(), Condition::Changing),
        (supervisor.halted.is_some(), Condition::Halted),
        (supervisor.spec.suspended, Condition::Suspended),
        (is_troubled && !has_topic, Condition::CannotConnect),
        (is_troubled, Condition::LostContact),
        (is_hindered, Condition::Hindered),
        (!has_topic, Condition::Connecting),
        (supervisor.partitions.values().any(|it| it.owners.is_empty()), Condition::Assigning),
    ];
    conditions.into_iter().find(|(holds, _)| *holds).map_or(Condition::Reading, |(_, condition)| condition)
}

fn describe_skip(Move { partition, from, to }: &Move) -> String {
    format!("offsets {from} to {} of partition {partition} were skipped, as Kafka had deleted them", to - 1)
}

fn describe_vanished(records: u64) -> String {
    format!(
        "{records} records that queries had seen were gone when they were read again, as Kafka had compacted \
         the topic before they were published; raise its min.compaction.lag.ms"
    )
}
