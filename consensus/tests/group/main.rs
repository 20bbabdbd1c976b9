//! Groups of one node and of several, through the public interface, on real disks and sockets.

mod bulk;
mod cluster;
mod damage;
mod entering;
mod faults;
mod mixed;
mod net;
mod refusals;
mod running;

use std::path::Path;
use std::time::Duration;

use dolmen_consensus::{Config, Error, Group, StateMachine, Status};
use serde::{Deserialize, Serialize};

const NODE_ID: u64 = 7;
const PEER_ADDRESS: &str = "127.0.0.1:8889";
const NO_SNAPSHOTS: u64 = 1_000_000;

/// Remembers every command in order, so that one lost, repeated or moved shows.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct List {
    items: Vec<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Command {
    Push(u64),
    /// Pushes an item unless it is there, so it can be sent again.
    Insert(u64),
    /// Changes nothing, but takes room in the log.
    Pad(String),
    Panic,
    /// Encodes, but does not decode.
    #[serde(skip_deserializing)]
    OneWay,
}

impl StateMachine for List {
    type Command = Command;
    /// The new length.
    type Outcome = usize;

    fn apply(&mut self, command: Command) -> usize {
        match command {
            Command::Push(item) => self.items.push(item),
            Command::Insert(item) if !self.items.contains(&item) => self.items.push(item),
            Command::Insert(_) | Command::Pad(_) => {}
            Command::Panic | Command::OneWay => panic!("a bug in the state machine"),
        }
        self.items.len()
    }
}

fn config(dir: &Path, snapshot_every: u64) -> Config {
    Config { dir: dir.to_owned(), node_id: NODE_ID, peer_address: PEER_ADDRESS.to_owned(), snapshot_every }
}

/// Starts a group the way a server does.
async fn start<S: StateMachine>(dir: &Path, snapshot_every: u64) -> Group<S> {
    let group = Group::open(config(dir, snapshot_every)).await.unwrap();
    if !group.is_founded().await.unwrap() {
        group.found().await.unwrap();
    }
    group.ready().await.unwrap();
    group
}

async fn refusal(config: Config) -> Error {
    Group::<List>::open(config).await.err().expect("the group opened")
}

async fn push_all(group: &Group<List>, items: std::ops::Range<u64>) {
    for item in items {
        group.write(Command::Push(item)).await.unwrap();
    }
}

async fn wait_for(group: &Group<List>, condition: impl Fn(&Status) -> bool) {
    let poll = async {
        while !condition(&group.status()) {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    let reached = tokio::time::timeout(Duration::from_secs(120), poll).await;
    assert!(reached.is_ok(), "gave up at {:?}", group.status());
}

fn items(range: std::ops::Range<u64>) -> Vec<u64> {
    range.collect()
}

fn copy_dir(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_dir(&entry.path(), &target);
        } else {
            std::fs::copy(entry.path(), target).unwrap();
        }
    }
}
