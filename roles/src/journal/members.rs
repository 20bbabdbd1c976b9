//! Who holds the journal: three of the realtime nodes, or five. A node is a learner only on its way to a vote.
//!
//! The catalog names a node before it is added and until after it is removed. That makes the node open its
//! copy, and keeps it in the cluster for as long as it has one.

use std::collections::BTreeSet;
use std::time::Duration;

use dolmen_metadata::{Command, Health, Role, StreamCommand};
use tokio::time::sleep;

use super::{Journal, Replica};
use crate::Error;
use crate::voters::{Candidate, choose, make_voters};

const CHECK_EVERY: Duration = Duration::from_millis(200);

impl Journal {
    pub(super) async fn choose_members(&self, replica: &Replica) {
        let mut has_failed = false;
        loop {
            let outcome = self.change_members(replica).await;
            if let (Err(error), false) = (&outcome, has_failed) {
                tracing::warn!(%error, "cannot change the members of the journal; trying again");
            }
            has_failed = outcome.is_err();
            sleep(CHECK_EVERY).await;
        }
    }

    async fn change_members(&self, Replica { group, epoch, .. }: &Replica) -> Result<(), Error> {
        let (catalog, status, own_id) = (self.store.latest(), group.status(), self.links.own_id());
        let (Some(journal), Some(followers)) = (catalog.journal(), group.followers()) else { return Ok(()) };
        let present: BTreeSet<u64> = status.members.iter().map(|it| it.id).collect();
        let voters: BTreeSet<u64> = status.members.iter().filter(|it| it.voter).map(|it| it.id).collect();
        if present.iter().any(|&id| catalog.node(id).is_none() && !catalog.is_removed(id)) {
            // This node's catalog is behind.
            return Ok(());
        }
        let choose_if = |is_caught_up: &dyn Fn(u64) -> bool| {
            let candidates = catalog.nodes().map(|node| Candidate {
                id: node.id,
                is_eligible: node.is(Role::Realtime) && node.leaving.is_none(),
                votes: voters.contains(&node.id),
                answers: self.links.trusts(node),
                is_caught_up: is_caught_up(node.id),
                is_lost: node.health == Health::Lost,
            });
            choose(&candidates.collect::<Vec<_>>(), own_id)
        };
        let wanted = choose_if(&|_| true).unwrap_or_else(|| present.clone());
        let chosen = choose_if(&|id| followers.get(&id).is_some_and(|follower| follower.caught_up));

        let (term, members) = (status.term, &present | &wanted);
        if (journal.term, &journal.voters, &journal.members) != (term, &voters, &members) {
            let telling = StreamCommand::JournalMembers { epoch: *epoch, term, voters, members };
            return Ok(self.store.write(Command::Stream(telling)).await??);
        }
        if let Some(&node) = wanted.difference(&present).next() {
            return Ok(group.add_learner(node).await?);
        }
        if make_voters(group, "journal", chosen, own_id).await? {
            return Ok(());
        }
        match present.iter().find(|id| !wanted.contains(id) && !voters.contains(id)) {
            Some(&node) => Ok(group.remove(node).await?),
            None => Ok(()),
        }
    }
}
