//! Who does what in a cluster.
//!
//! | Part | Its job |
//! |---|---|
//! | [`Broker`] | Finds the segments that a query reads, asks their servers, and merges the results. |
//! | [`LookupStore`] | Gives queries the catalog's lookups, each built once. |
//! | `cache` | Holds the broker's results for single segments. |
//! | `historical` | Holds segments open and runs queries on them. |
//! | [`Streams`] | Takes pushed events, and answers for those that are not in segments yet. |
//! | `journal` | Holds pushed events, in a Raft group, until they are published. |
//! | `realtime` | Buffers and persists a stream's latest events, and hands them off as segments. |
//! | [`Indexer`] | Runs batch tasks and publishes what they build. |
//! | [`Compactor`] | Merges small segments, by itself and at a user's request. |
//! | `coordinator` | On the leader, watches the nodes and decides what each of them holds. |
//! | `storage` | Keeps segment files durable, and on the nodes where they should be. |
//! | [`ExternalStorage`] | Keeps segments and copies of the catalog in a shared directory or a bucket. |
//! | [`rescue`] | Backs a cluster up, and makes a new one from a backup, deep storage or one survivor. |
//! | [`Supervisors`] | Reads Kafka topics into the realtime role, and tells how that goes. |
//! | [`kafka`] | Reads supervisor specs, and the partitions of a topic. |
//! | [`Accounts`] | Checks passwords and tokens, and changes users. |
//! | `links`, `remote` | Call other nodes, run queries there, and notice when one falls silent. |
//! | [`Monitor`] | Counts what the node does, and gives that to Prometheus, the log and a data source. |
//! | [`Node`] | Opens a data directory, enters the cluster and wires the parts together. |
//!
//! The parts never call each other to learn the cluster's state. They read it from their own copy
//! of the catalog, and change it through Raft.

pub mod accounts;
pub mod admin;
mod admission;
mod bounds;
mod broker;
mod cache;
mod coordinator;
mod counters;
mod data_dir;
mod disk;
mod error;
mod external;
pub mod gzip;
mod historical;
mod indexer;
mod journal;
pub mod kafka;
mod later;
mod leisure;
mod links;
mod lookups;
mod memory;
mod monitor;
mod node;
mod pem;
mod realtime;
mod remote;
pub mod rescue;
mod storage;
mod store;
mod streams;
mod supervisor;
mod voters;

pub use accounts::Accounts;
pub use admin::Admin;
pub use admission::{Admission, Ticket};
pub use broker::{Broker, Caveats, Response};
pub use cache::CacheStats;
pub use counters::{Counters, JournalCounters};
pub use dolmen_consensus::peer::{ClusterKey, cryptography};
pub use dolmen_metadata::Role;
pub use dolmen_segment::Residence;
pub use error::Error;
pub use external::{ExternalStorage, Location, decode_catalog, encode_catalog};
pub use indexer::{AllowedHost, CompactSpec, Compactor, Indexer, KillSpec, Stage, TaskStatus, Upload};
pub use lookups::{Draft, LookupStore};
pub use monitor::{EmitSettings, Emitter, Emitting, Ending, Monitor, QueryText, QueryWatch};
pub use node::{Config, Member, Node, Settings};
pub use pem::read_pem;
pub use streams::{JournalState, Push, PushError, PushSchema, Receipt, Streams};
pub use supervisor::{Condition, Incident, SupervisorStatus, Supervisors};
