//! Events through a real broker, which has no faults of its own. A batch is one message.

use anyhow::{Result, ensure};
use dolmen_jepsen::{Kafka, Producer};
use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Clients, batch};
use crate::history::{Call, Op, Outcome, Workload};
use crate::world::Api;

pub const PARTITIONS: u32 = 3;
const SUPERVISORS: &str = "/druid/indexer/v1/supervisor";

pub struct Topic {
    plain: Mutex<Producer>,
    transactional: Mutex<Producer>,
}

impl Topic {
    /// Creates one, and its supervisor.
    pub fn new(kafka: &Kafka, api: &Api, random: &mut Rng) -> Result<Self> {
        // Runs of one seed may share a broker.
        let name = format!("faults-{}", fastrand::u64(..));
        kafka.create_topic(&name, PARTITIONS, &[])?;
        let spec = json!({"type": "kafka", "spec": {
            "dataSchema": batch::schema(Workload::Kafka),
            "ioConfig": {
                "topic": name,
                "inputFormat": {"type": "json"},
                "useEarliestOffset": true,
                "replicas": random.u8(1..=2),
                "consumerProperties": {"bootstrap.servers": kafka.address()},
            },
        }});
        let answer = api.post(0, SUPERVISORS, &spec)?;
        ensure!(answer.status == 200, "the supervisor was refused: {}", answer.message());
        let (plain, transactional) =
            (kafka.producer(&name, &[])?, kafka.producer(&name, &[("transactional.id", &name)])?);
        Ok(Self { plain: plain.into(), transactional: transactional.into() })
    }

    /// Some are in transactions, which leave gaps in the offsets, and some of those are aborted.
    fn send(&self, partition: u32, message: String, random: &mut Rng) -> Result<Outcome> {
        if random.u8(..8) > 0 {
            let producer = self.plain.lock();
            return producer.send(partition, message).and_then(|()| producer.flush()).map(|()| Outcome::Ok);
        }
        let producer = self.transactional.lock();
        producer.begin().and_then(|()| producer.send(partition, message))?;
        if random.bool() {
            producer.commit().map(|()| Outcome::Ok)
        } else {
            producer.abort().map(|()| Outcome::Failed)
        }
    }
}

pub fn produce(clients: &Clients<'_>, _: usize, random: &mut Rng) {
    let Some(topic) = &clients.topic else { return };
    let (number, lane) = (clients.number(), random.u32(..PARTITIONS));
    clients.history.record(
        Workload::Kafka,
        None,
        Call::Add { batch: number, lane, is_duplicate: false },
        |op| match topic.send(lane, batch::lines(number), random) {
            Ok(outcome) => op.outcome = outcome,
            Err(error) => op.error = error.to_string(),
        },
    );
}

/// Suspends the supervisor, and resumes it.
pub fn stir(clients: &Clients<'_>, machine: usize, random: &mut Rng) {
    set_suspended(clients, machine, true);
    while !set_suspended(clients, clients.any_member(random), false) && clients.rest(200) {}
}

/// Tells whether it is so now.
pub fn set_suspended(clients: &Clients<'_>, machine: usize, is_suspended: bool) -> bool {
    let verb = if is_suspended { "suspendAll" } else { "resumeAll" };
    let call = |op: &mut Op| {
        _ = op.settle(clients.api.post(machine, &format!("{SUPERVISORS}/{verb}"), &Value::Null), |_| false)
    };
    clients.history.record(Workload::Kafka, Some(machine), Call::Stir(verb.into()), call).outcome
        == Outcome::Ok
}
