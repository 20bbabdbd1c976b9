//! Writes messages, each exactly once.

use std::sync::Mutex;

use anyhow::Result;
use rdkafka::ClientContext;
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer as _, ProducerContext, ThreadedProducer};
use rdkafka::types::RDKafkaErrorCode;

use super::{Kafka, client_config};
use crate::wait::{PATIENCE, poll};

/// Writes to one topic. A message is sure to have arrived only after `flush`, `commit` or `abort`.
pub struct Producer {
    inner: ThreadedProducer<FirstFailure>,
    topic: String,
}

#[derive(Default)]
struct FirstFailure(Mutex<Option<KafkaError>>);

impl ClientContext for FirstFailure {}

impl ProducerContext for FirstFailure {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.0.lock().expect("no holder panics").get_or_insert_with(|| error.clone());
        }
    }
}

impl Kafka {
    /// Writes messages to a partition, and waits until they are there.
    pub fn produce(
        &self,
        topic: &str,
        partition: u32,
        payloads: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<()> {
        let producer = self.producer(topic, &[])?;
        payloads.into_iter().try_for_each(|payload| producer.send(partition, payload))?;
        producer.flush()
    }

    /// A producer with these settings of librdkafka's, such as `compression.codec` or `transactional.id`.
    pub fn producer(&self, topic: &str, settings: &[(&str, &str)]) -> Result<Producer> {
        Producer::new(&self.address(), topic, settings)
    }
}

impl Producer {
    /// As [`Kafka::producer`], for the broker at `address`.
    pub fn new(address: &str, topic: &str, settings: &[(&str, &str)]) -> Result<Self> {
        let mut config = client_config(address);
        config.set("enable.idempotence", "true").set("retry.backoff.ms", "10");
        config.extend(settings.iter().map(|&(name, value)| (name.into(), value.into())));
        let inner: ThreadedProducer<_> = config.create_with_context(FirstFailure::default())?;
        // Without a connection, the first message would wait for a timer.
        inner.client().fetch_metadata(Some(topic), PATIENCE)?;
        if config.get("transactional.id").is_some() {
            inner.init_transactions(PATIENCE)?;
        }
        Ok(Self { inner, topic: topic.into() })
    }

    /// Sends a message with no key.
    pub fn send(&self, partition: u32, payload: impl AsRef<[u8]>) -> Result<()> {
        self.enqueue(partition, None, Some(payload.as_ref()), None)
    }

    /// Sends a message whose own timestamp is `millis`.
    pub fn send_at(&self, partition: u32, millis: i64, payload: impl AsRef<[u8]>) -> Result<()> {
        self.enqueue(partition, None, Some(payload.as_ref()), Some(millis))
    }

    /// Sends a message with a key, which is a tombstone if it has no payload.
    pub fn send_keyed(&self, partition: u32, key: &str, payload: Option<&str>) -> Result<()> {
        self.enqueue(partition, Some(key), payload.map(str::as_bytes), None)
    }

    /// Waits until the broker has all that was sent.
    pub fn flush(&self) -> Result<()> {
        poll("messages to be delivered", PATIENCE, || Ok((self.inner.in_flight_count() == 0).then_some(())))?;
        let failure = self.inner.context().0.lock().expect("no holder panics").take();
        failure.map_or(Ok(()), |error| Err(error.into()))
    }

    /// Begins a transaction.
    pub fn begin(&self) -> Result<()> {
        Ok(self.inner.begin_transaction()?)
    }

    /// Commits the transaction. Its marker may reach the partitions a moment later.
    pub fn commit(&self) -> Result<()> {
        self.flush()?;
        Ok(self.inner.commit_transaction(PATIENCE)?)
    }

    /// Aborts the transaction, once its messages have taken their offsets.
    pub fn abort(&self) -> Result<()> {
        self.flush()?;
        Ok(self.inner.abort_transaction(PATIENCE)?)
    }

    fn enqueue(
        &self,
        partition: u32,
        key: Option<&str>,
        payload: Option<&[u8]>,
        timestamp: Option<i64>,
    ) -> Result<()> {
        let partition = partition.try_into()?;
        poll("room in the producer's queue", PATIENCE, || {
            match self.inner.send(BaseRecord {
                key,
                payload,
                timestamp,
                ..BaseRecord::to(&self.topic).partition(partition)
            }) {
                Ok(()) => Ok(Some(())),
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), _)) => Ok(None),
                Err((error, _)) => Err(error.into()),
            }
        })
    }
}
