//! Who votes: up to five of the coordinators. Every other node follows as a learner.

use std::time::Duration;

use dolmen_consensus::Member;
use dolmen_metadata::{Catalog, Health, Role};
use tokio::time::sleep;

use super::Term;
use super::health::Silences;
use crate::Error;
use crate::voters::{Candidate, choose, make_voters};

const CHECK_EVERY: Duration = Duration::from_millis(200);

/// Whether a member died before it had registered, and has been replaced or given up on.
fn is_ghost(catalog: &Catalog, member: &Member, silences: &Silences, replace_after: Duration) -> bool {
    // A registered node that is silent too may be the predecessor of a member that is just starting.
    let is_replaced = catalog
        .nodes()
        .any(|node| node.info.peer_address == member.peer_address && silences.answers(node.id));
    let wait = match (is_replaced, member.voter) {
        (true, _) => Duration::ZERO,
        (false, false) => replace_after.max(Duration::from_secs(600)),
        (false, true) => return false,
    };
    catalog.node(member.id).is_none() && silences.is_silent_for(member.id, wait)
}

impl Term<'_> {
    pub(super) async fn choose_voters(&self, silences: &Silences) {
        loop {
            sleep(CHECK_EVERY).await;
            if let Err(error) = self.change_members(silences).await {
                tracing::warn!(%error, "cannot change the members of the Raft group; trying again");
            }
        }
    }

    async fn change_members(&self, silences: &Silences) -> Result<(), Error> {
        let (store, own_id) = (&self.of.store, self.of.links.own_id());
        let (catalog, status, followers) =
            (store.latest(), store.status(), store.followers().unwrap_or_default());
        let is_ghost = |member: &Member| is_ghost(&catalog, member, silences, self.of.settings.replace_after);
        let candidate = |member: &Member| {
            let (id, node) = (member.id, catalog.node(member.id));
            // A founder votes before it has registered.
            let is_founder = member.voter && !catalog.is_removed(id) && !is_ghost(member);
            Candidate {
                id,
                is_eligible: node
                    .map_or(is_founder, |node| node.is(Role::Coordinator) && node.leaving.is_none()),
                votes: member.voter,
                answers: silences.answers(id),
                is_caught_up: followers.get(&id).is_some_and(|follower| follower.caught_up),
                is_lost: node.is_some_and(|node| node.health == Health::Lost),
            }
        };
        let chosen = choose(&status.members.iter().map(candidate).collect::<Vec<_>>(), own_id);
        if make_voters(store, "metadata", chosen, own_id).await? {
            return Ok(());
        }
        // A removed node exits once its catalog tells it so. Until then it needs the log.
        let has_left = |member: &&Member| {
            !member.voter
                && (is_ghost(member) || (catalog.is_removed(member.id) && !silences.answers(member.id)))
        };
        match status.members.iter().find(has_left) {
            Some(member) => Ok(store.remove(member.id).await?),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use dolmen_metadata::{Command, NodeInfo};

    use super::*;

    #[test]
    fn a_silent_joiner_is_given_up_only_for_a_node_that_answers_at_its_address() {
        let (mut catalog, silences) = (Catalog::default(), Silences::default());
        let info = NodeInfo { peer_address: "a:1".into(), ..NodeInfo::default() };
        catalog.apply(Command::Register { node: 1, info }).unwrap();
        let joiner = Member { id: 2, peer_address: "a:1".into(), voter: false };
        for answers in [false, true] {
            silences.record([(1, answers), (2, false)].into_iter());
            assert_eq!(is_ghost(&catalog, &joiner, &silences, Duration::ZERO), answers);
        }
    }
}
