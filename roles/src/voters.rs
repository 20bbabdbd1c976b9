//! Who votes in a Raft group: three of the nodes that may, or five.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use dolmen_consensus::{Group, StateMachine};

use crate::Error;

/// A fourth voter would let no more of them fail. A second lets none fail, but holds a second copy.
const FEW: usize = 3;
const MANY: usize = 5;

/// Whether a group has yet to get the voters that it should have of so many `eligible` nodes. It is
/// sound with [`FEW`], even on its way to [`MANY`].
pub fn are_too_few(voters: usize, eligible: usize) -> bool {
    voters < eligible.min(FEW)
}

/// A member of the Raft group, as the leader sees it.
#[derive(Debug, Clone, Copy)]
pub struct Candidate {
    pub id: u64,
    /// It has the role that votes, and is staying.
    pub is_eligible: bool,
    pub votes: bool,
    pub answers: bool,
    pub is_caught_up: bool,
    pub is_lost: bool,
}

/// A voter keeps its place unless it is lost and a learner can take it. `None` if the choice could not
/// commit anything, as too few of them answer.
pub fn choose(candidates: &[Candidate], leader: u64) -> Option<BTreeSet<u64>> {
    let mut able: Vec<_> = candidates
        .iter()
        .filter(|it| it.is_eligible && (it.votes || (it.answers && it.is_caught_up)))
        .collect();
    able.sort_by_key(|it| Reverse((it.id == leader, !it.is_lost, it.votes, it.answers)));
    able.truncate(if able.len() >= MANY { MANY } else { FEW });
    let answering = able.iter().filter(|it| it.answers).count();
    (answering > able.len() / 2).then(|| able.iter().map(|it| it.id).collect())
}

/// On the leader, takes the next step towards the `chosen` voters, and tells whether there was any.
pub async fn make_voters<S: StateMachine>(
    group: &Group<S>,
    name: &str,
    chosen: Option<BTreeSet<u64>>,
    leader: u64,
) -> Result<bool, Error> {
    let (Some(mut chosen), status) = (chosen, group.status()) else { return Ok(false) };
    // A leader that is to go brings its successors in, and leaves the rest to one of them.
    let must_go = chosen.insert(leader);
    if status.changing_voters || !status.members.iter().filter(|it| it.voter).map(|it| &it.id).eq(&chosen) {
        tracing::info!(group = name, voters = ?chosen, "changing the voters");
        group.set_voters(chosen).await?;
        return Ok(true);
    }
    if must_go {
        group.transfer_leadership().await;
    }
    Ok(must_go)
}

#[cfg(test)]
mod tests {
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
    fn nodes_vote_once_they_have_caught_up() {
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
}
