//! A node that has been admitted before comes back.
//!
//! It must start without a quorum, or a cluster that is wholly down could not. So it checks what it can
//! in under a second, and goes on in the background until a leader has confirmed it at its address.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::admit::{ADMIT_TIMEOUT, Admit};
use super::greeting::{Hello, Survey};
use super::{Refusal, Rounds, Setback};
use crate::group::Inner;
use crate::raft::{Metrics, PATIENCE, votes_alone};
use crate::{Error, Group, StateMachine};

/// A restart waits for this twice at most: for the seeds, and for the leader.
const BRIEFLY: Duration = Duration::from_millis(400);

impl<S: StateMachine> Group<S> {
    pub(super) async fn come_back(&self, seeds: BTreeSet<String>) -> Result<(), Error> {
        let mut rounds = Rounds::new();
        let has_leader = loop {
            let survey = self.survey(&self.acquaintances(&seeds), BRIEFLY).await;
            for foreign in self.check_company(&survey, &seeds).map_err(Error::Refused)? {
                tracing::warn!("a node of another cluster is at {foreign}, in place of a member of this one");
            }
            self.learn_addresses(&survey);
            match self.report(&survey, false).await {
                Ok(()) => break true,
                Err(Setback::Wait(_)) => break self.metrics(votes_alone),
                Err(setback) => rounds.pause_after(setback).await?,
            }
        };
        self.inner.link.set_open(true);
        if has_leader && !self.has_moved() {
            return Ok(());
        }
        let settling = tokio::spawn(Self::settle(Arc::downgrade(&self.inner), seeds));
        if has_leader && self.has_moved() {
            // If the quorum is lost just now, the address is recorded later.
            let _ = timeout(PATIENCE, settling).await;
        }
        Ok(())
    }

    /// Runs rounds until a leader has this node at its address, or the node is refused or stops.
    async fn settle(weak: Weak<Inner<S>>, seeds: BTreeSet<String>) {
        let mut rounds = Rounds::new();
        while let Some(group) = weak.upgrade().map(|inner| Self { inner }) {
            if group.check_running().is_err() {
                return;
            }
            let Err(setback) = group.settle_once(&seeds).await else { return };
            if let Err(refusal) = rounds.pause_after(setback).await {
                return group.refuse(refusal);
            }
        }
    }

    /// For a node that waits for the log. If it has been removed since it was admitted, none will come.
    pub(super) async fn ask_until_refused(&self, seeds: &BTreeSet<String>) -> Refusal {
        loop {
            sleep(PATIENCE).await;
            tracing::info!("waiting for the leader to send the metadata");
            if let Err(Setback::Refusal(refusal)) = self.settle_once(seeds).await {
                return refusal;
            }
        }
    }

    async fn settle_once(&self, seeds: &BTreeSet<String>) -> Result<(), Setback> {
        let survey = self.survey(&self.acquaintances(seeds), BRIEFLY).await;
        self.check_company(&survey, seeds).map_err(Setback::Objection)?;
        // A call that names its node tells that node where this one is.
        let link = &self.inner.link;
        join_all(
            self.learn_addresses(&survey).into_iter().map(|id| timeout(BRIEFLY, link.ask(id, &Hello {}))),
        )
        .await;
        self.report(&survey, true).await?;
        // So that `status` shows it.
        let _ = timeout(PATIENCE, self.until(|metrics| self.is_recorded(metrics))).await;
        Ok(())
    }

    fn refuse(&self, refusal: Refusal) {
        self.inner.link.set_open(false);
        self.inner.door.refusal.send_replace(Some(refusal));
    }

    /// Whether the membership has this node at another address, or not yet at all.
    fn has_moved(&self) -> bool {
        self.metrics(|metrics| !self.is_recorded(metrics))
    }

    fn is_recorded(&self, metrics: &Metrics) -> bool {
        metrics
            .membership_config
            .get_node(&metrics.id)
            .is_some_and(|own| own.address == self.peers().address())
    }

    /// The seeds and the members. This node's own recorded address is where a twin would be.
    fn acquaintances(&self, seeds: &BTreeSet<String>) -> BTreeSet<String> {
        let members = self.status().members;
        let addresses =
            members.iter().filter(|_| members.len() > 1).map(|member| member.peer_address.clone());
        addresses.chain(seeds.iter().cloned()).collect()
    }

    /// Fails if this node is a copy or a stranger. Otherwise returns where strangers stand in for members.
    fn check_company(&self, survey: &Survey, seeds: &BTreeSet<String>) -> Result<Vec<String>, String> {
        survey.check_unique(&self.identity())?;
        let own = self.inner.door.cluster_id().unwrap_or_default();
        let members: BTreeSet<_> =
            self.status().members.into_iter().map(|member| member.peer_address).collect();
        let foreign = survey.greetings.iter().filter_map(|(address, greeting)| {
            let stands_in = members.contains(address) || members.contains(&greeting.node.address);
            Some((address, greeting.cluster.filter(|&cluster| cluster != own)?, stands_in))
        });
        // A host that is wiped gets a new id, so a member that kept its id has been made a cluster anew.
        let is_member = |id| id != self.id() && self.status().members.iter().any(|member| member.id == id);
        if let Some((address, other, _)) =
            foreign.clone().find(|(at, ..)| is_member(survey.greetings[*at].node.id))
        {
            return Err(format!(
                "this data directory belongs to cluster {own}, whose node at {address} has been recovered as \
                 cluster {other}; empty this data directory to join that cluster"
            ));
        }
        let foreign_seeds: Vec<_> =
            foreign.clone().filter(|(address, ..)| seeds.contains(*address)).collect();
        let outnumbered = 2 * foreign_seeds.len() > seeds.len();
        match foreign_seeds.iter().find(|(.., stands_in)| outnumbered || !stands_in) {
            Some((address, other, _)) => Err(format!(
                "this data directory belongs to cluster {own}, but the node at {address} belongs to cluster \
                 {other}; correct --peers, or empty this data directory to join that cluster"
            )),
            None => Ok(foreign.map(|(address, ..)| address.clone()).collect()),
        }
    }

    /// Notes where the other nodes of this cluster are, and returns their ids.
    fn learn_addresses(&self, survey: &Survey) -> BTreeSet<u64> {
        let own = self.inner.door.cluster_id();
        let fellows = survey.greetings.values().filter(|other| other.entered && other.cluster == own);
        let mut ids = BTreeSet::new();
        for node in fellows.map(|other| &other.node).filter(|node| node.id != self.id()) {
            self.inner.link.channel.hear(node.id, &node.address);
            ids.insert(node.id);
        }
        ids
    }

    /// Has the leader check this node and, if `record` is set, record its address.
    async fn report(&self, survey: &Survey, record: bool) -> Result<(), Setback> {
        let cluster = self.inner.door.cluster_id().unwrap_or_default();
        let admit = Admit { node: self.identity(), cluster, fresh: false, record };
        if self.metrics(|metrics| votes_alone(metrics) || metrics.state.is_leader()) {
            return self.admit(admit).await;
        }
        let leader = survey.leader(cluster)?;
        // A call-back takes its time, but is awaited only from a leader that has just been heard.
        let patient = record || self.has_moved() && survey.greetings.contains_key(leader);
        self.ask_admission(leader, &admit, if patient { ADMIT_TIMEOUT } else { BRIEFLY }).await
    }
}
