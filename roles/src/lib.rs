//! Who does what in a cluster.
//!
//! | Part | Its job |
//! |---|---|
//! | [`Broker`] | Finds the segments that a query reads, asks their servers, and merges the results. |
//! | `historical` | Holds segments open and runs queries on them. |
//! | [`Indexer`] | Runs batch tasks and publishes what they build. |
//! | `coordinator` | Clears up what dead tasks leave behind. |
//! | `deep_storage` | Keeps segment files durable. |
//! | [`ExternalStorage`] | Keeps segments and copies of the catalog in a shared directory or a bucket. |
//! | [`Node`] | Opens a data directory and wires the parts together. |
//!
//! The parts never call each other to learn the cluster's state. They read it from their own copy
//! of the catalog, and change it through Raft.

pub mod admin;
mod admission;
mod broker;
#[allow(dead_code)]
mod cache;
mod coordinator;
mod data_dir;
mod deep_storage;
mod error;
mod external;
mod historical;
mod indexer;
mod memory;
mod node;
mod store;

pub use admin::Admin;
pub use admission::{Admission, Ticket};
pub use broker::{Broker, Response};
pub use dolmen_segment::Residence;
pub use error::Error;
pub use external::{ExternalStorage, Location, decode_catalog, encode_catalog};
pub use indexer::{Indexer, KillSpec, Stage, TaskStatus, Upload};
pub use node::{Config, Member, Node, Role};
