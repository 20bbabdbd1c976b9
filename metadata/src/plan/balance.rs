//! Begins moves, by giving a better node one more duty than is wanted.
//!
//! The run that later finds the surplus must rank the source below the target. So within a batch no node
//! both gives and takes, each move is checked against the outcome of all, and a node with a part in an
//! unfinished fetch is left out.

use super::board::{Board, Job};
use super::cost::{GAIN_MIN, Ranker, serve_cost};
use crate::Duty;

/// With few files, the bytes of one outweigh its neighbours, so no later move would part those that
/// an earlier one put together. Up to this many, each move is therefore the best of all.
const FEW_FILES: usize = 256;

pub fn balance(board: &mut Board) {
    if board.orders_left() == 0 {
        return;
    }
    let mut is_idle: Vec<bool> = board.cluster.nodes.iter().map(|node| node.is_active).collect();
    let mut settled = Vec::new();
    for file in 0..board.files.len() {
        if board.files[file].is_fetchable
            && board.count(file, |node, part| node.is_active && part.is_pending()) > 0
        {
            board.parts(file).iter().for_each(|part| is_idle[part.node()] = false);
        } else if board.count(file, |node, part| node.counts && !(node.is_active && part.held)) == 0 {
            settled.push(file);
        }
    }
    // Copies follow replicas, so they are moved when those are in place, or first to shed them.
    let is_any_over =
        board.cluster.nodes.iter().any(|node| node.is_active && node.duty_bytes > node.capacity);
    let passes = [(Job::Keep, true), (Job::Serve, false), (Job::Keep, false)];
    for (job, only_shed) in passes.into_iter().skip(usize::from(!is_any_over)) {
        if Batch::new(board, job, only_shed, &is_idle).run(board, &settled) {
            return;
        }
    }
}

struct Move {
    file: usize,
    source: usize,
    target: usize,
    gain: f64,
}

struct Batch {
    job: Job,
    only_shed: bool,
    ranker: Ranker,
    /// By node, how many more files it may give, and take.
    gives: Vec<usize>,
    takes: Vec<usize>,
    /// The nodes that may take, the emptiest first: for each tier its historicals, then its other nodes.
    targets: Vec<Vec<usize>>,
}

impl Batch {
    fn new(board: &Board, job: Job, only_shed: bool, is_idle: &[bool]) -> Self {
        let moves_max = (board.files_per_node() / 16).clamp(2, 2000);
        let gives: Vec<_> = is_idle.iter().map(|&is_idle| if is_idle { moves_max } else { 0 }).collect();
        let mut targets = vec![Vec::new(); 2 * board.cluster.tiers.len()];
        for (number, node) in board.cluster.nodes.iter().enumerate().filter(|(_, node)| node.capacity > 0) {
            targets[2 * node.tier + usize::from(!node.is_historical)].push(number);
        }
        let mut batch =
            Self { job, only_shed, ranker: Ranker::new(board), takes: gives.clone(), gives, targets };
        batch.sort_targets(board);
        batch
    }

    fn sort_targets(&mut self, board: &Board) {
        let fill = |&number: &usize| {
            let node = board.node(number);
            (if self.job == Job::Keep { node.duty_bytes } else { node.serve_bytes }) as f64
                / node.capacity as f64
        };
        for group in &mut self.targets {
            group.retain(|&node| self.takes[node] > 0);
            group.sort_by(|a, b| fill(a).total_cmp(&fill(b)));
        }
    }

    /// Whether it began any move.
    fn run(mut self, board: &mut Board, settled: &[usize]) -> bool {
        let hopeful: Vec<_> =
            settled.iter().copied().filter(|&file| self.find(board, file, true).is_some()).collect();
        let mut moves = Vec::new();
        let mut left = scattered(&hopeful);
        while moves.len() < board.orders_left() {
            let found = match self.job == Job::Serve && board.files.len() <= FEW_FILES {
                true => scattered(&hopeful)
                    .filter(|&file| moves.iter().all(|other: &Move| other.file != file))
                    .filter_map(|file| self.find(board, file, false))
                    .reduce(|best, next| if next.gain > best.gain { next } else { best }),
                false => left.find_map(|file| self.find(board, file, false)),
            };
            let Some(found @ Move { file, source, target, .. }) = found else { break };
            (self.gives[source], self.takes[source]) = (self.gives[source] - 1, 0);
            (self.gives[target], self.takes[target]) = (0, self.takes[target] - 1);
            self.suppose(board, file, source, false);
            self.suppose(board, file, target, true);
            self.sort_targets(board);
            moves.push(found);
        }
        // Calling a move off only adds to the gain of the others.
        let before = board.orders.len();
        for Move { file, source, target, .. } in moves {
            self.suppose(board, file, source, true);
            self.ranker.look_around(board, file);
            let rank = |node| self.ranker.rank(board, file, self.job, node, None);
            let is_gain = rank(target) < rank(source);
            self.suppose(board, file, target, false);
            if is_gain {
                board.assign_job(file, target, self.job, true);
                self.suppose(board, file, source, false);
            }
        }
        board.orders.len() > before
    }

    fn suppose(&self, board: &mut Board, file: usize, node: usize, on: bool) {
        board.suppose(file, node, self.job.set(board.part(file, node).duty, on));
    }

    /// A move of this file that is worth its while. With `is_glance`, any that may be, found quickly.
    fn find(&mut self, board: &Board, file: usize, is_glance: bool) -> Option<Move> {
        match self.job {
            Job::Keep => self.find_keeper(board, file),
            Job::Serve => self.find_server(board, file, is_glance),
        }
    }

    fn can_take(&self, board: &Board, file: usize, node: usize) -> bool {
        let part = board.part(file, node);
        !self.job.is_in(part.duty) && (part.held || board.node(node).has_room(board.files[file].bytes))
    }

    fn find_keeper(&self, board: &Board, file: usize) -> Option<Move> {
        let keepers = board.count(file, |node, part| node.counts && part.duty.keep);
        if keepers != board.copies(file) {
            return None;
        }
        let mut sources = board.those(file, |node, part| {
            let may_give =
                self.gives[part.node()] > 0 && (!self.only_shed || node.duty_bytes > node.capacity);
            may_give && part.duty == Duty { keep: true, serve: false }
        });
        sources.find_map(|source| {
            // The last historical with a file can only be relieved by another.
            let needs_historical =
                board.node(source).is_historical && board.want(file).is_served && board.readers(file) == 1;
            let groups = self.targets.iter().step_by(1 + usize::from(needs_historical));
            let can_take =
                |&node: &usize| self.can_take(board, file, node) && !board.part(file, node).duty.serve;
            let targets = groups.filter_map(|group| group.iter().copied().find(can_take));
            let (rank, target) = self.ranker.best(board, (file, Job::Keep), Some(source), targets)?;
            let own = self.ranker.rank(board, file, Job::Keep, source, None);
            rank.beats(own).then_some(Move { file, source, target, gain: own.cost - rank.cost })
        })
    }

    fn find_server(&mut self, board: &Board, file: usize, is_glance: bool) -> Option<Move> {
        let want = board.want(file);
        let is_whole = board.serving(file, None) >= want.total;
        let mut has_looked = false;
        for (tier, &wanted) in want.by_tier.iter().enumerate() {
            let targets = &self.targets[2 * tier];
            if wanted == 0 || targets.is_empty() || board.serving(file, Some(tier)) != wanted {
                continue;
            }
            if !std::mem::replace(&mut has_looked, true) {
                self.ranker.look_around(board, file);
            }
            let is_over = |node: usize| board.node(node).duty_bytes > board.node(node).capacity;
            // While another tier lacks a replica, the surplus would stay unless it had to be shed.
            let sources = board.those(file, |node, part| {
                let may_give = self.gives[part.node()] > 0 && (is_whole || is_over(part.node()));
                may_give && node.tier == tier && part.duty.serve
            });
            let Some((own, source)) = self.ranker.worst(board, (file, Job::Serve), sources) else { continue };
            let least = serve_cost(board, targets[0], board.node(targets[0]).serve_bytes as f64);
            if own.cost <= least + GAIN_MIN && !is_over(source) {
                continue;
            }
            if is_glance {
                return Some(Move { file, source, target: targets[0], gain: own.cost - least });
            }
            let best = |must_hold: bool| {
                let fits = |&node: &usize| {
                    board.part(file, node).held == must_hold && self.can_take(board, file, node)
                };
                let best =
                    self.ranker.best(board, (file, Job::Serve), None, targets.iter().copied().filter(fits));
                best.filter(|(rank, _)| rank.beats(own))
            };
            if let Some((rank, target)) = best(true).or_else(|| best(false)) {
                return Some(Move { file, source, target, gain: own.cost - rank.cost });
            }
        }
        None
    }
}

/// Every item once, in steps of the golden ratio, so that however few are taken, they lie far apart.
fn scattered(items: &[usize]) -> impl Iterator<Item = usize> {
    // An odd step reaches every residue of a power of two.
    let size = items.len().next_power_of_two();
    let step = (size as f64 * 0.618_033_988_749_895) as usize | 1;
    (0..size).filter_map(move |index| items.get(index.wrapping_mul(step) & (size - 1)).copied())
}
