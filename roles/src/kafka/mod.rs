//! All that knows librdkafka or the JSON of Druid's Kafka supervisor. Calls block, so they belong
//! on plain threads.
//!
//! | Module | The question it answers |
//! |---|---|
//! | `spec` | What does a supervisor spec ask for? |
//! | `properties` | Which consumer properties does it have, and which of them are secret? |
//! | `settings`, `jaas` | What are those called in librdkafka? |
//! | `client` | Which topic is this, where do its partitions end, and what may be fetched ahead? |
//! | `cursor` | Which messages come next, and how far has a partition been read? |
//! | `handle` | What has librdkafka to complain about? |
//! | `native` | How is librdkafka called where the rdkafka crate has no way? |
//!
//! Offsets are the catalog's business. No consumer group is joined and nothing is written to Kafka,
//! so a user needs only the rights to describe and read the topic.

mod client;
mod cursor;
mod handle;
mod jaas;
#[allow(unsafe_code)]
mod native;
mod properties;
mod settings;
mod spec;

use dolmen_model::Timestamp;

pub use client::Client;
pub use cursor::Cursor;
pub use properties::REDACTED;
pub use spec::KafkaSpec;

/// Why Kafka cannot be read. It never holds a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Trouble {
    /// The offset is gone, or beyond the end.
    #[error("{0}")]
    OutOfRange(String),
    /// The topic or the partition does not exist.
    #[error("{0}")]
    NoTopic(String),
    /// The network, authentication or anything else. It is worth trying again.
    #[error("{0}")]
    Other(String),
}

/// What tells a topic from another of the same name, and its size.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Identity {
    /// The cluster's id.
    pub cluster: String,
    /// The topic's id, or nothing if the broker is too old to have one.
    pub topic: String,
    /// How many partitions it has.
    pub partitions: u32,
}

/// A message that has a payload.
#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    /// Its place in its partition.
    pub offset: u64,
    /// The time that the producer or the broker gave it.
    pub timestamp: Option<Timestamp>,
    /// Its value.
    pub payload: &'a [u8],
}
