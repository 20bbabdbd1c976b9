//! `dolmen cluster`.

mod recover;
mod remove;
mod status;

use std::time::Duration;

use anyhow::Result;
use serde_json::Value;

use crate::client::{self, Server, items, text};

/// A node answers within seconds even without a quorum, so one that takes longer is frozen.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the nodes, and what is wrong
    Status(status::Options),
    /// Take a node out of the cluster, once others hold its files
    Remove(remove::Options),
    /// Make a stopped node a new cluster of one, when the others are gone for good
    Recover(recover::Options),
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Status(options) => status::run(options),
        Command::Remove(options) => remove::run(options),
        Command::Recover(options) => recover::run(options),
    }
}

/// The cluster as one node sees it.
fn fetch(server: &Server) -> Result<Value> {
    let request = server.agent()?.get(server.route(&["dolmen", "v1", "cluster"]));
    client::read_json(server.body(request.config().timeout_global(Some(PATIENCE)).build().call())?)
}

/// Such as `1 file` or `2 files`.
fn count(number: &Value, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
