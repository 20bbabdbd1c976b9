//! What a node tells anyone who asks, and the check that its advertised address leads to it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::join_all;
use serde::{Deserialize, Serialize};

use super::Setback;
use crate::network::Handled;
use crate::peer::Call;
use crate::raft::LEASE;
use crate::{Group, StateMachine};

pub const CALL_BACK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub struct Hello {}

impl Call for Hello {
    const NAME: &'static str = "hello";
    type Reply = Result<Greeting, String>;
}

/// A process, and where it says that it is.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub id: u64,
    pub incarnation: u64,
    pub address: String,
}

#[derive(Serialize, Deserialize)]
pub struct Greeting {
    pub node: Identity,
    pub cluster: Option<u64>,
    /// Whether it has passed the checks on entering.
    pub entered: bool,
    pub voters: BTreeSet<u64>,
    /// The voters and the learners.
    pub members: BTreeSet<u64>,
    /// The address of a leader that has a quorum.
    pub leader: Option<String>,
    pub proposal: Option<Proposal>,
}

/// What a seed says once it is ready to found: all its seeds have answered it and called it back.
#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal {
    pub seeds: BTreeSet<u64>,
    pub may_vote: bool,
}

/// Asks a node to greet the caller at its advertised address. The reply is what is wrong, if anything.
#[derive(Serialize, Deserialize)]
pub struct CallBack {
    pub node: Identity,
}

impl Call for CallBack {
    const NAME: &'static str = "call-back";
    type Reply = Result<Option<String>, String>;
}

/// The outcome of greeting some addresses.
pub struct Survey {
    pub greetings: BTreeMap<String, Greeting>,
    /// Why each of the others gave no greeting.
    pub silent: Vec<String>,
}

impl Survey {
    /// Fails if another process has this node's id.
    pub fn check_unique(&self, own: &Identity) -> Result<(), String> {
        let is_twin = |other: &Identity| other.id == own.id && other.incarnation != own.incarnation;
        match self.greetings.iter().find(|(_, greeting)| is_twin(&greeting.node)) {
            Some((address, _)) => Err(twin(own.id, address)),
            None => Ok(()),
        }
    }

    /// Where the leader of a cluster is. Its own word goes before hearsay.
    pub fn leader(&self, cluster: u64) -> Result<&str, Setback> {
        let known = self.greetings.iter().filter(|(_, greeting)| greeting.cluster == Some(cluster));
        let leaders = known.filter_map(|(address, greeting)| {
            let leader = greeting.leader.as_ref()?;
            Some(if *leader == greeting.node.address { (true, address) } else { (false, leader) })
        });
        leaders.max().map(|(_, address)| address.as_str()).ok_or_else(|| {
            let silent: String = self.silent.iter().map(|why| format!("; {why}")).collect();
            Setback::Wait(format!("cluster {cluster} has no leader with a quorum{silent}"))
        })
    }
}

pub fn twin(id: u64, address: &str) -> String {
    format!(
        "another process at {address} is node {id} too, so one data directory is a copy of the other; \
         stop that process, or empty this data directory to join as a new node"
    )
}

impl<S: StateMachine> Group<S> {
    pub(super) fn identity(&self) -> Identity {
        let address = self.peers().address().to_owned();
        Identity { id: self.id(), incarnation: self.inner.door.incarnation, address }
    }

    /// Calls whoever is at an address. The error says why there is no answer.
    pub(super) async fn ask_at<C, T>(&self, address: &str, call: &C, deadline: Duration) -> Result<T, String>
    where
        C: Call<Reply = Result<T, String>>,
    {
        match tokio::time::timeout(deadline, self.inner.link.channel.call_at(address, call)).await {
            Ok(Ok(reply)) => reply.map_err(|why| format!("the node at {address} refused the call: {why}")),
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err(format!("the node at {address} did not answer within {deadline:?}")),
        }
    }

    pub(super) async fn survey(&self, addresses: &BTreeSet<String>, deadline: Duration) -> Survey {
        let replies =
            join_all(addresses.iter().map(|address| self.ask_at(address, &Hello {}, deadline))).await;
        let mut survey = Survey { greetings: BTreeMap::new(), silent: Vec::new() };
        for (address, reply) in addresses.iter().zip(replies) {
            match reply {
                Ok(greeting) => drop(survey.greetings.insert(address.clone(), greeting)),
                Err(why) => survey.silent.push(why),
            }
        }
        survey
    }

    pub(super) async fn on_hello(self, _: Hello) -> Handled<Greeting> {
        let leader =
            self.metrics(|metrics| metrics.current_leader).filter(|_| self.inner.link.had_leader(LEASE));
        let node = self.identity();
        Ok(Greeting {
            cluster: self.inner.door.cluster_id(),
            entered: self.inner.link.is_open(),
            voters: self.metrics(|metrics| metrics.membership_config.voter_ids().collect()),
            members: self.status().members.iter().map(|member| member.id).collect(),
            leader: match leader {
                Some(id) if id == node.id => Some(node.address.clone()),
                other => other.and_then(|id| self.peers().address_of(id)),
            },
            proposal: self.inner.door.proposal.lock().clone(),
            node,
        })
    }

    pub(super) async fn on_call_back(self, CallBack { node }: CallBack) -> Handled<Option<String>> {
        Ok(self.call_back(&node).await.err())
    }

    /// Fails unless the process answers at the address that it advertises.
    pub(super) async fn call_back(&self, node: &Identity) -> Result<(), String> {
        let cause = match self.ask_at(&node.address, &Hello {}, CALL_BACK_TIMEOUT).await {
            Ok(greeting) if greeting.node.incarnation == node.incarnation => return Ok(()),
            Ok(greeting) => format!("node {} answers there", greeting.node.id),
            Err(why) => why,
        };
        Err(format!(
            "the node at {} cannot reach this one at {} ({cause}); set --peer-listen, or --peer-advertise \
             if it differs, to an address of this host that the other nodes can reach",
            self.peers().address(),
            node.address
        ))
    }
}
