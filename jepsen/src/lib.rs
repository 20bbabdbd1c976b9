//! Drives real Dolmen processes from outside, knowing only the command line and the HTTP API.
//!
//! A [`Node`] is one `dolmen serve` process, a [`Cluster`] is several, and a [`Client`] talks to one. An [`Upload`] is a load
//! that can be held or cut at any byte. Nothing here waits for a fixed time: every wait is for a
//! condition, with a deadline that only a hang should reach.

mod client;
mod cluster;
mod kafka;
mod node;
mod port;
mod proxy;
mod s3;
mod upload;
mod wait;

pub use anyhow::{Error, Result};
pub use client::Client;
pub use cluster::{Cluster, Host};
pub use kafka::{Kafka, Listener, Producer};
pub use node::{Node, Starting};
pub use port::Port;
pub use proxy::Proxy;
pub use s3::S3;
pub use upload::Upload;
pub use wait::wait_until;
