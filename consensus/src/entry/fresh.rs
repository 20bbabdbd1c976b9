//! A node that belongs to no cluster joins that of its seeds, or founds one with them.
//!
//! Founding needs every seed, so a node that was wiped while the others are down waits for them rather
//! than starting an empty cluster. One seed founds; to the others it is then a cluster like any other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::join_all;

use super::admit::{ADMIT_TIMEOUT, Admit};
use super::greeting::{CALL_BACK_TIMEOUT, CallBack, Proposal, Survey};
use super::{Rounds, Setback};
use crate::{Error, Group, StateMachine};

const HELLO_TIMEOUT: Duration = Duration::from_secs(1);
const FOUNDING_VOTERS_MAX: usize = 5;
const NO_VOTER: &str = "no founding node may vote; start at least one with --roles coordinator";

enum Way {
    /// With these voters, at these addresses.
    Found(BTreeMap<u64, String>),
    /// The cluster with this id has admitted the node.
    Join(u64),
}

impl<S: StateMachine> Group<S> {
    pub(super) async fn enter_fresh(&self, seeds: &BTreeSet<String>, may_vote: bool) -> Result<(), Error> {
        if seeds.is_empty() {
            return if may_vote { self.found().await } else { Err(Error::Refused(NO_VOTER.to_owned())) };
        }
        let mut rounds = Rounds::new();
        loop {
            match self.find_way(seeds, may_vote).await {
                Ok(Way::Found(voters)) => return self.found_with(voters).await,
                Ok(Way::Join(cluster)) => return self.adopt(cluster).await,
                Err(setback) => rounds.pause_after(setback).await?,
            }
        }
    }

    async fn find_way(&self, seeds: &BTreeSet<String>, may_vote: bool) -> Result<Way, Setback> {
        let survey = self.survey(seeds, HELLO_TIMEOUT).await;
        survey.check_unique(&self.identity()).map_err(Setback::Objection)?;
        let clusters = survey.greetings.iter().filter_map(|(address, seed)| Some((seed.cluster?, address)));
        match Vec::from_iter(clusters.collect::<BTreeMap<_, _>>())[..] {
            [] => {
                let proposal = self.propose_founding(&survey, may_vote).await;
                *self.inner.door.proposal.lock() = proposal.as_ref().ok().cloned();
                self.choose_voters(&survey, &proposal?).map(Way::Found)
            }
            [(cluster, _)] => self.join(&survey, cluster).await.map(|()| Way::Join(cluster)),
            [(one, here), (other, there), ..] => Err(Setback::Objection(format!(
                "the node at {here} belongs to cluster {one}, and the node at {there} to cluster {other}; \
                 list the nodes of one cluster in --peers"
            ))),
        }
    }

    async fn join(&self, survey: &Survey, cluster: u64) -> Result<(), Setback> {
        match survey.leader(cluster) {
            Ok(leader) => {
                let admit = Admit { node: self.identity(), cluster, fresh: true, record: true };
                self.ask_admission(leader, &admit, ADMIT_TIMEOUT).await
            }
            // The founder named this node a voter, and cannot be elected without such as it.
            Err(_) if survey.greetings.values().any(|seed| seed.voters.contains(&self.id())) => Ok(()),
            Err(leaderless) => Err(leaderless),
        }
    }

    async fn propose_founding(&self, survey: &Survey, may_vote: bool) -> Result<Proposal, Setback> {
        let seeds: BTreeSet<u64> = survey.greetings.values().map(|seed| seed.node.id).collect();
        if !survey.silent.is_empty() {
            let mut why = format!("founding needs every node in --peers: {}", survey.silent.join("; "));
            if !seeds.contains(&self.id()) {
                why += &format!(
                    "; this node is at {}, so if it is one, check --peer-listen",
                    self.peers().address()
                );
            }
            return Err(Setback::Wait(why));
        }
        if !seeds.contains(&self.id()) {
            return Err(Setback::Wait("the nodes in --peers have not founded a cluster yet".to_owned()));
        }
        let call = CallBack { node: self.identity() };
        let others = survey.greetings.iter().filter(|(_, seed)| seed.node.id != self.id());
        for reply in
            join_all(others.map(|(address, _)| self.ask_at(address, &call, 2 * CALL_BACK_TIMEOUT))).await
        {
            if let Some(unreachable) = reply.map_err(Setback::Wait)? {
                return Err(Setback::Objection(unreachable));
            }
        }
        Ok(Proposal { seeds, may_vote })
    }

    /// The founding voters, if every seed is ready and it falls to this one to found.
    fn choose_voters(&self, survey: &Survey, own: &Proposal) -> Result<BTreeMap<u64, String>, Setback> {
        let mut voters = BTreeMap::new();
        let mut unready = None;
        for (address, seed) in &survey.greetings {
            match if seed.node.id == self.id() { Some(own) } else { seed.proposal.as_ref() } {
                None => unready = Some(address),
                Some(proposal) if proposal.seeds != own.seeds => {
                    return Err(Setback::Objection(format!(
                        "the node at {address} lists other founding nodes than this one; give each the same --peers"
                    )));
                }
                Some(proposal) => {
                    voters.extend(proposal.may_vote.then(|| (seed.node.id, seed.node.address.clone())))
                }
            }
        }
        if let Some(address) = unready {
            return Err(Setback::Wait(format!(
                "the node at {address} is not ready to found; its log says why"
            )));
        }
        match voters.first_key_value() {
            None => Err(Setback::Objection(NO_VOTER.to_owned())),
            Some((&id, address)) if id != self.id() => {
                Err(Setback::Wait(format!("the node at {address} is about to found it")))
            }
            Some(_) => Ok(voters.into_iter().take(FOUNDING_VOTERS_MAX).collect()),
        }
    }
}
