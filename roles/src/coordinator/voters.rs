//! Who votes: up to five of the coordinators. Every other node follows as a learner.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use dolmen_consensus::Member;
use dolmen_metadata::{Catalog, Health, Role};
use tokio::time::sleep;

use super::Term;
use super::health::Silences;
use crate::Error;

const CHECK_EVERY: Duration = Duration::from_millis(200);

/// A member of the Raft group, as the leader sees it.
#[derive(Debug, Clone, Copy)]
struct Candidate {
    id: u64,
    /// It is a coordinator, and is staying.
    is_eligible: bool,
    votes: bool,
    answers: bool,
    is_caught_up: bool,
    is_lost: bool,
}

/// A voter keeps its place unless it is lost and a learner can take it. `None` if the choice could not
/// commit anything, as too few of them answer.
fn choose(candidates: &[Candidate], leader: u64) -> Option<BTreeSet<u64>> {
    let mut able: Vec<_> = candidates
        .iter()
        .filter(|it| it.is_eligible && (it.votes || (it.answers && it.is_caught_up)))
        .collect();
    able.sort_by_key(|it| Reverse((it.id == leader, !it.is_lost, it.votes, it.answers)));
    // A fourth voter would let no more of them fail. A second lets none fail, but holds a second copy.
    able.truncate(if able.len() >= 5 { 5 } else { 3 });
    let answering = able.iter().filter(|it| it.answers).count();
    (answering > able.len() / 2).then(|| able.iter().map(|it| it.id).collect())
}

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
        let voters: BTreeSet<u64> = status.members.iter().filter(|it| it.voter).map(|it| it.id).collect();
        if let Some(mut chosen) = choose(&status.members.iter().map(candidate).collect::<Vec<_>>(), own_id) {
            // A leader that is to go brings its successors in, and leaves the rest to one of them.
            let must_go = chosen.insert(own_id);
            if chosen != voters || status.changing_voters {
                tracing::info!(voters = ?chosen, "changing the voters");
                return Ok(store.set_voters(chosen).await?);
            } else if must_go {
                store.transfer_leadership().await;
                return Ok(());
            }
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

    /// A letter for each member, from id 1, which leads: voter, down, lost, going, learner, behind, other.
    fn chosen(members: &str) -> Option<Vec<u64>> {
        let candidate = |(letter, id): (char, u64)| Candidate {
            id,
            is_eligible: !"go".contains(letter),
            votes: "vdxg".contains(letter),
            answers: !"dx".contains(letter),
            is_caught_up: !"bdx".contains(letter),
            is_lost: letter == 'x',
        };
        choose(&members.chars().zip(1..).map(candidate).collect::<Vec<_>>(), 1).map(Vec::from_iter)
    }

    #[test]
    fn coordinators_vote_once_they_have_caught_up() {
        assert_eq!(chosen("vbo"), Some(vec![1]));
        assert_eq!(chosen("vlb"), Some(vec![1, 2]));
        assert_eq!(chosen("vvvl"), Some(vec![1, 2, 3]));
        assert_eq!(chosen("vvvlll"), Some(vec![1, 2, 3, 4, 5]));
    }

    #[test]
    fn a_voter_gives_way_when_it_is_lost_but_not_when_it_is_down() {
        assert_eq!(chosen("vvdl"), Some(vec![1, 2, 3]));
        assert_eq!(chosen("vvxl"), Some(vec![1, 2, 4]));
        assert_eq!(chosen("vvx"), Some(vec![1, 2, 3]));
    }

    #[test]
    fn a_voter_stays_while_the_rest_would_have_no_quorum() {
        assert_eq!(chosen("vvg"), Some(vec![1, 2]));
        assert_eq!(chosen("vdg"), None);
        assert_eq!(chosen("gb"), None);
    }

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
