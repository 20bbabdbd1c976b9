//! Adds the duties that are lacking, the most urgent first.

use std::cmp::Reverse;

use super::board::{Board, Job};
use super::cost::Ranker;
use crate::Duty;

/// In order of urgency.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    /// Deep storage has only this many copies.
    Copies(usize),
    /// No tier can serve it, and the last historical that could answer for it is going.
    Reader,
    FirstReplica,
    Replicas,
}

pub fn repair(board: &mut Board) {
    let mut needs = Vec::new();
    for file in (0..board.files.len()).filter(|&file| board.files[file].is_fetchable) {
        let mut add = |need| needs.push((need, Reverse(board.files[file].start), file));
        if keepers(board, file) < board.copies(file) {
            add(Need::Copies(board.count(file, |node, part| node.counts && part.held)));
        }
        if lacking_tiers(board, file).next().is_some() {
            add(Need::FirstReplica);
            add(Need::Replicas);
        } else if board.want(file).total == 0 && is_losing_its_reader(board, file) {
            add(Need::Reader);
        }
    }
    needs.sort_unstable();
    let mut placer = Placer::new(board);
    for (need, _, file) in needs {
        if board.orders_left() == 0 {
            return;
        }
        match need {
            Need::Copies(_) => {
                while keepers(board, file) < board.copies(file) && placer.add_copy(board, file) {}
            }
            Need::Reader if is_losing_its_reader(board, file) => {
                placer.place(board, file, Job::Keep, |board, node| board.node(node).is_historical);
            }
            Need::FirstReplica if servers(board, file, None) == 0 => {
                placer.add_replica(board, file);
            }
            Need::Replicas => while placer.add_replica(board, file) {},
            Need::Reader | Need::FirstReplica => {}
        }
    }
}

fn keepers(board: &Board, file: usize) -> usize {
    board.count(file, |node, part| node.counts && part.duty.keep)
}

fn servers(board: &Board, file: usize, tier: Option<usize>) -> usize {
    board.count(file, |node, part| {
        part.duty.serve && node.counts && node.is_historical && tier.is_none_or(|tier| node.tier == tier)
    })
}

fn lacking_tiers(board: &Board, file: usize) -> impl Iterator<Item = usize> {
    let wanted = board.want(file).by_tier.iter().enumerate();
    wanted.filter_map(move |(tier, &wanted)| {
        (wanted > 0 && servers(board, file, Some(tier)) < wanted).then_some(tier)
    })
}

fn is_losing_its_reader(board: &Board, file: usize) -> bool {
    board.want(file).is_served
        && board.count(file, |node, part| node.is_historical && !node.counts && part.held) > 0
        && board.count(file, |node, part| node.is_historical && node.counts && part.duty != Duty::NONE) == 0
}

struct Placer {
    ranker: Ranker,
    /// The nodes that can be told to fetch another file.
    open: Vec<usize>,
    queue_max: usize,
    smallest_file: u64,
}

impl Placer {
    fn new(board: &Board) -> Self {
        let mut placer = Self {
            ranker: Ranker::new(board),
            open: (0..board.cluster.nodes.len()).collect(),
            queue_max: (board.files_per_node() / 16).clamp(64, 2000),
            smallest_file: board.files.iter().map(|entry| entry.bytes).min().unwrap_or(0),
        };
        placer.close_nodes(board);
        placer
    }

    fn close_nodes(&mut self, board: &Board) {
        self.open.retain(|&node| {
            let node = board.node(node);
            node.is_active && node.queue < self.queue_max && node.has_room(self.smallest_file)
        });
    }

    /// Takes one step towards another copy. A node that is to serve the file anyway is the best keeper,
    /// so a lacking replica is placed first.
    fn add_copy(&mut self, board: &mut Board, file: usize) -> bool {
        self.place(board, file, Job::Keep, |board, node| board.part(file, node).duty.serve)
            || self.add_replica(board, file)
            || self.place(board, file, Job::Keep, |_, _| true)
    }

    fn add_replica(&mut self, board: &mut Board, file: usize) -> bool {
        let mut tiers: Vec<_> = lacking_tiers(board, file).collect();
        tiers.sort_by_key(|&tier| servers(board, file, Some(tier)));
        let is_in =
            |board: &Board, node, tier| board.node(node).is_historical && board.node(node).tier == tier;
        tiers
            .into_iter()
            .any(|tier| self.place(board, file, Job::Serve, |board, node| is_in(board, node, tier)))
    }

    /// Gives a job to the best node that `fits`. One that has the file comes first, as that is free,
    /// and then one that is fetching it.
    fn place(
        &mut self,
        board: &mut Board,
        file: usize,
        job: Job,
        fits: impl Fn(&Board, usize) -> bool,
    ) -> bool {
        let may = |&node: &usize| fits(board, node) && !job.is_in(board.part(file, node).duty);
        let holding = || board.those(file, |node, part| node.is_active && node.capacity > 0 && part.held);
        let fetching = || board.those(file, |node, part| node.is_active && part.is_pending());
        let with_room =
            || self.open.iter().copied().filter(|&node| board.node(node).has_room(board.files[file].bytes));
        if !holding().chain(fetching()).chain(with_room()).any(|node| may(&node)) {
            return false;
        }
        if job == Job::Serve {
            self.ranker.look_around(board, file);
        }
        let best = |nodes: &mut dyn Iterator<Item = usize>| {
            self.ranker.best(board, (file, job), None, nodes.filter(may))
        };
        let found = best(&mut holding()).or_else(|| best(&mut fetching())).or_else(|| best(&mut with_room()));
        let Some((_, node)) = found else { return false };
        board.assign_job(file, node, job, true);
        self.close_nodes(board);
        true
    }
}
