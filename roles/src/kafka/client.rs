//! A supervisor's connections to Kafka.
//!
//! Questions and fetches have a handle each. A broker answers a connection's requests in order, so
//! a question would otherwise wait behind a fetch that waits for messages.

use std::ffi::CString;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::consumer::Consumer;
use rdkafka::types::RDKafkaErrorCode as Code;

use super::handle::{Bell, Failure, Handle};
use super::settings::Settings;
use super::{Cursor, Identity, KafkaSpec, Trouble, native};

/// How long a broker has to answer a question.
const TIMEOUT: Duration = Duration::from_secs(5);

/// About what librdkafka holds for a message besides its bytes.
const MESSAGE_OVERHEAD_BYTES: usize = 640;

/// Reads one topic. Dropping it, or its last cursor, waits for librdkafka's threads to end.
pub struct Client {
    asker: Handle,
    shared: Arc<Shared>,
    memory_bytes: usize,
}

/// What a client and its cursors have in common.
pub(super) struct Shared {
    pub topic: CString,
    pub bell: Arc<Bell>,
    settings: Settings,
    /// For the topic as it was last seen. librdkafka's limits are for each partition and cannot be
    /// changed, so more partitions need a new fetcher, to which the cursors then move.
    pub fetcher: Mutex<Option<Fetcher>>,
}

#[derive(Clone)]
pub(super) struct Fetcher {
    pub identity: Identity,
    pub handle: Arc<Handle>,
}

impl Client {
    /// Does not connect yet. What is fetched ahead, for all partitions together, takes about
    /// `memory_bytes`, except that a producer's batch is fetched whole however large it is.
    pub fn new(spec: &KafkaSpec, memory_bytes: usize) -> Result<Self, Trouble> {
        let variable = |name: &str| std::env::var(name).ok();
        let settings =
            Settings::new(spec.properties(), Some(&variable)).map_err(|error| Trouble::Other(error.0))?;
        let topic = CString::new(spec.topic.as_str())
            .map_err(|_| Trouble::NoTopic(format!("{:?} cannot be a topic's name", spec.topic)))?;
        let asker = Handle::new(&settings, &[])?;
        let shared = Shared { topic, bell: Arc::default(), settings, fetcher: Mutex::default() };
        Ok(Self { asker, shared: Arc::new(shared), memory_bytes })
    }

    /// Asks a broker now. If the topic is no longer the one that the open cursors read, they fail.
    pub fn identity(&self) -> Result<Identity, Trouble> {
        self.refresh().map(|fetcher| fetcher.identity)
    }

    /// From the earliest offset to the end of what can be read, which is before any open transaction.
    pub fn bounds(&self, partition: u32) -> Result<Range<u64>, Trouble> {
        let (consumer, topic) = (self.asker.consumer(), self.shared.topic.to_string_lossy());
        let ask = || {
            let partition = partition.try_into().map_err(|_| Code::UnknownPartition)?;
            let (start, end) = consumer.fetch_watermarks(&topic, partition, TIMEOUT)?;
            let bounds = start.try_into().and_then(|start| Ok(start..end.try_into()?));
            bounds.map_err(|_| Failure::from(Code::OffsetNotAvailable))
        };
        let answer = ask().or_else(|failure: Failure| {
            if is_silence(failure.code) {
                return Err(failure);
            }
            // What librdkafka remembers of the topic may be from before the partition or its leader.
            let metadata = consumer.fetch_metadata(Some(&topic), TIMEOUT)?;
            match metadata.topics().first().and_then(|topic| topic.error()) {
                Some(code) => Err(Code::from(code).into()),
                None => ask(),
            }
        });
        answer.map_err(|failure| self.explain(Some(partition), failure))
    }

    /// A cursor at the offset `from`. It fetches from its first `read` until it is dropped, and a
    /// partition can have one such cursor at a time. Only a partition that [`Client::identity`] has not
    /// yet counted makes this ask a broker.
    pub fn open(&self, partition: u32, from: u64) -> Result<Cursor, Trouble> {
        let has_partition = |fetcher: &Fetcher| partition < fetcher.identity.partitions;
        let known = self.shared.fetcher.lock().clone().filter(has_partition);
        let fetcher = known.map_or_else(|| self.refresh(), Ok)?;
        if !has_partition(&fetcher) {
            return Err(self.shared.trouble(Some(partition), Code::UnknownPartition.into()));
        }
        self.wake();
        Ok(Cursor::new(self.shared.clone(), fetcher, partition, from))
    }

    /// Waits up to `wait` for a cursor to have something new. A cursor that stopped at its `before`
    /// does not count. An error is a failure to connect or to log in since the last call; librdkafka
    /// keeps trying, and repeats the same complaint only twice a minute.
    pub fn tend(&self, wait: Duration) -> Result<(), Trouble> {
        self.shared.bell.wait(wait);
        let fetcher = self.shared.fetcher.lock().clone();
        match fetcher.and_then(|fetcher| fetcher.handle.news()).or(self.asker.news()) {
            Some(failure) => Err(self.shared.trouble(None, failure)),
            None => Ok(()),
        }
    }

    /// Ends the wait of the present call to [`Client::tend`], or else of the next.
    pub fn wake(&self) {
        self.shared.bell.ring();
    }

    fn refresh(&self) -> Result<Fetcher, Trouble> {
        let identity = self.describe().map_err(|failure| self.explain(None, failure))?;
        let mut current = self.shared.fetcher.lock();
        if let Some(fetcher) = current.as_ref().filter(|fetcher| fetcher.identity == identity) {
            return Ok(fetcher.clone());
        }
        let handle = Handle::new(&self.shared.settings, &sizes(self.memory_bytes, identity.partitions))?;
        let fetcher = Fetcher { identity, handle: Arc::new(handle) };
        let _old = current.replace(fetcher.clone());
        // Dropping the old one may take a while, for which the cursors must not wait.
        drop(current);
        self.wake();
        Ok(fetcher)
    }

    fn describe(&self) -> Result<Identity, Failure> {
        let earlier = self.asker.take_complaint();
        // Waiting does not mend a wrong password or certificate.
        let go_on = || match self.asker.complaint() {
            Some(failure) if matches!(failure.code, Code::Authentication | Code::SSL) => Err(failure),
            _ => Ok(()),
        };
        let answer = native::describe_topic(&self.asker, &self.shared.topic, TIMEOUT, &go_on).and_then(
            |(topic, partitions)| {
                let cluster = native::describe_cluster(&self.asker, TIMEOUT, &go_on)?;
                let partitions = u32::try_from(partitions).ok().filter(|count| *count > 0);
                Ok(Identity { cluster, topic, partitions: partitions.ok_or(Code::LeaderNotAvailable)? })
            },
        );
        if answer.is_err() {
            self.asker.keep_complaint(earlier);
        }
        answer
    }

    /// A question that found no broker says only that, so the cause is added.
    fn explain(&self, partition: Option<u32>, mut failure: Failure) -> Trouble {
        if is_silence(failure.code) {
            failure.text = match self.asker.complaint() {
                Some(cause) => format!("no broker answered: {}", cause.text),
                None => format!("no broker answered within {} seconds", TIMEOUT.as_secs()),
            };
        }
        self.shared.trouble(partition, failure)
    }
}

impl Shared {
    pub fn trouble(&self, partition: Option<u32>, failure: Failure) -> Trouble {
        let place = match partition {
            Some(partition) => format!("partition {partition} of the Kafka topic {:?}", self.topic),
            None => format!("the Kafka topic {:?}", self.topic),
        };
        let cause = self.settings.scrub(&failure.text);
        match failure.code {
            Code::AutoOffsetReset | Code::OffsetOutOfRange | Code::LogTruncation => {
                Trouble::OutOfRange(format!("the offset to read is not in {place}: {cause}"))
            }
            Code::UnknownTopic
            | Code::UnknownPartition
            | Code::UnknownTopicOrPartition
            | Code::UnknownTopicId => Trouble::NoTopic(format!("{place} does not exist")),
            _ => Trouble::Other(format!("cannot read {place}: {cause}")),
        }
    }
}

fn is_silence(code: Code) -> bool {
    matches!(
        code,
        Code::OperationTimedOut | Code::TimedOutQueue | Code::AllBrokersDown | Code::BrokerTransportFailure
    )
}

/// A partition is fetched while its queue is below both limits, so half of its share is left for the
/// last fetch, which may grow eightfold as it is decompressed.
fn sizes(memory_bytes: usize, partitions: u32) -> [(&'static str, usize); 4] {
    const KIB: usize = 1 << 10;
    const MIB: usize = 1 << 20;
    let share = (memory_bytes / partitions as usize).min(64 * MIB);
    [
        ("queued.max.messages.kbytes", (share / 4 / KIB).max(1)),
        ("queued.min.messages", (share / 4 / MESSAGE_OVERHEAD_BYTES).max(1)),
        ("max.partition.fetch.bytes", (share / 16).clamp(KIB, MIB)),
        ("fetch.max.bytes", (memory_bytes / 16).clamp(MIB, 32 * MIB)),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_partitions_share_the_memory() {
        for memory_bytes in [16 << 20, 256 << 20, usize::MAX] {
            for partitions in [1, 3, 100, 500] {
                let [(_, kibibytes), (_, messages), (_, fetch), _] = sizes(memory_bytes, partitions);
                let each = (kibibytes << 10) + messages * MESSAGE_OVERHEAD_BYTES + 8 * fetch;
                assert!(each * partitions as usize <= memory_bytes, "{partitions} in {memory_bytes}");
            }
        }
    }
}
