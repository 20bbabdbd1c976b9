//! The nodes of the cluster.

use serde::{Deserialize, Serialize};

/// The tier of a historical that names none, and the one that the default rule loads into.
pub const DEFAULT_TIER: &str = "_default_tier";

/// A kind of work that a node can take on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    /// Takes in streams of events.
    Realtime,
    /// Serves segments.
    Historical,
    /// Answers queries.
    Broker,
    /// Votes on the metadata, and looks after the cluster when it leads.
    Coordinator,
}

impl Role {
    /// Every role.
    pub const ALL: [Self; 4] = [Self::Realtime, Self::Historical, Self::Broker, Self::Coordinator];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Realtime => "realtime",
            Self::Historical => "historical",
            Self::Broker => "broker",
            Self::Coordinator => "coordinator",
        }
    }
}

/// What a node says of itself at each start.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeInfo {
    /// Where clients reach it.
    pub http_address: String,
    /// Where its peers reach it.
    pub peer_address: String,
    /// What it does.
    pub roles: Vec<Role>,
    /// The group of historicals that rules know it by.
    pub tier: String,
    /// Brokers ask the historicals of a higher priority first.
    pub priority: i32,
    /// The most bytes of segment files that it holds.
    pub capacity: u64,
    /// The external deep storage that it was told to use.
    pub storage: Option<String>,
    /// The release that it runs.
    pub release: String,
    /// The highest [level](crate::Command::level) of command that it can apply.
    pub level: u32,
}

/// What the coordinator last found of a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Health {
    /// It answers.
    Up,
    /// It does not answer, but is expected back. Its copies still count.
    Down,
    /// It has been down for so long that its copies are made again elsewhere.
    Lost,
}

/// How a node is on its way out of the cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Leaving {
    /// It goes once others hold all that it does.
    Draining,
    /// It goes at once, whatever it holds.
    Forced,
}

/// A node, as the cluster knows it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    /// Random, and kept in its data directory.
    pub id: u64,
    /// What it said at its last start.
    pub info: NodeInfo,
    /// Whether it answers.
    pub health: Health,
    /// `None` while it is to stay.
    pub leaving: Option<Leaving>,
}

impl NodeRecord {
    /// Whether it has a role.
    pub fn is(&self, role: Role) -> bool {
        self.info.roles.contains(&role)
    }

    /// Whether it may be given new work.
    pub fn is_active(&self) -> bool {
        self.health == Health::Up && self.leaving.is_none()
    }
}
