//! How good a place a node is for a file. Placing, moving and giving up all go by these ranks.
//!
//! A cost is what one byte of the file adds to a sum over the whole cluster: the square of each node's
//! share of the bytes, and a term for each pair of neighbours in time that one node serves. A move to
//! a lower cost lowers that sum, so moves come to an end.

use super::board::{Board, Job};
use crate::Duty;

/// The cost of serving a segment together with the next of its data source, the one after, and so on.
const SAME_SOURCE: [f32; 6] = [1.0, 0.7, 0.5, 0.35, 0.25, 0.15];
/// The same for the next segments in time of any data source.
const ANY_SOURCE: [f32; 3] = [0.15, 0.1, 0.05];
/// The cost of a node that has exactly its fair share of bytes.
const FAIR_SHARE: f64 = 15.0;
/// The least gain that is worth a move: parting two close neighbours, or 4% of a fair share.
pub const GAIN_MIN: f64 = 0.6;
/// Beyond this part of its capacity, a node's room is better left for what it is to serve.
pub const CROWDED: f64 = 0.8;

/// Lower is better, and the class comes first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Rank {
    class: Class,
    pub cost: f64,
}

/// What outweighs any cost, in order.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
struct Class {
    is_over_capacity: bool,
    is_unshared: bool,
    is_crowded: bool,
    is_no_historical: bool,
    copies_in_tier: usize,
}

impl Rank {
    /// Whether it is worth a move from a place of the `other` rank.
    pub fn beats(self, other: Self) -> bool {
        Self { cost: self.cost + GAIN_MIN, ..self } < other
    }

    /// Whether it is better whatever the costs are.
    pub fn outclasses(self, other: Self) -> bool {
        self.class < other.class
    }
}

/// Ranks nodes for one file at a time.
pub struct Ranker {
    /// By node, the cost of the file's neighbours that it serves.
    nearness: Vec<f32>,
    /// The part of all capacity that is taken.
    fill: f64,
}

impl Ranker {
    pub fn new(board: &Board) -> Self {
        let nodes = board.cluster.nodes.iter().filter(|node| node.counts);
        let (bytes, capacity) = nodes.fold((1.0, 1.0), |(bytes, capacity), node| {
            (bytes + node.duty_bytes as f64, capacity + node.capacity as f64)
        });
        Self { nearness: vec![0.0; board.cluster.nodes.len()], fill: bytes / capacity }
    }

    /// Must come before the nodes are ranked for serving a file.
    pub fn look_around(&mut self, board: &Board, file: usize) {
        self.nearness.fill(0.0);
        let entry = &board.files[file];
        let per_byte = 1.0 / entry.bytes.max(1) as f32;
        let mut add = |other: usize, weight: f32| {
            let neighbour = &board.files[other];
            let size = entry.bytes.min(neighbour.bytes) as f32 * per_byte;
            let cost = weight * size * entry.recency.min(neighbour.recency);
            for part in board.parts(other) {
                self.nearness[part.node()] += if part.duty.serve { cost } else { 0.0 };
            }
        };
        for (distance, weight) in (1..).zip(SAME_SOURCE) {
            for other in [file.wrapping_sub(distance), file + distance] {
                if board.files.get(other).is_some_and(|other| other.source == entry.source) {
                    add(other, weight);
                }
            }
        }
        let rank = entry.time_rank as usize;
        for (distance, weight) in (1..).zip(ANY_SOURCE) {
            for other in [rank.wrapping_sub(distance), rank + distance] {
                if let Some(&other) = board.by_time.get(other) {
                    add(other as usize, weight);
                }
            }
        }
    }

    /// The rank of a node for a job, be it the node's already or not. The copy on `source` is taken to
    /// be gone.
    pub fn rank(&self, board: &Board, file: usize, job: Job, number: usize, source: Option<usize>) -> Rank {
        let (node, duty, bytes) =
            (board.node(number), board.part(file, number).duty, board.files[file].bytes);
        let with_file = |total: u64, has: bool| if has { total } else { total.saturating_add(bytes) };
        let duty_bytes = with_file(node.duty_bytes, duty != Duty::NONE);
        let is_over_capacity = duty_bytes > node.capacity;
        let (class, cost) = match job {
            Job::Serve => {
                // Where every node must keep the file, serving it elsewhere would free nothing.
                let can_leave = board.cluster.keepers > board.copies(file) || node.capacity == 0;
                let served = with_file(node.serve_bytes, duty.serve) as f64 - bytes as f64 / 2.0;
                (
                    Class { is_over_capacity: is_over_capacity && can_leave, ..Class::default() },
                    serve_cost(board, number, served) + f64::from(self.nearness[number]),
                )
            }
            Job::Keep => {
                let is_crowded = !duty.serve && duty_bytes as f64 > CROWDED * node.capacity as f64;
                let copies_in_tier = board.count(file, |other, part| {
                    let is_another = part.node() != number && Some(part.node()) != source;
                    !is_crowded && is_another && part.duty.keep && other.counts && other.tier == node.tier
                });
                let class = Class {
                    is_over_capacity: is_over_capacity && !duty.serve,
                    is_unshared: !duty.serve,
                    is_crowded,
                    is_no_historical: !is_crowded && !node.is_historical,
                    copies_in_tier,
                };
                let fair = self.fill * node.capacity.max(1) as f64;
                (class, FAIR_SHARE * (duty_bytes as f64 - bytes as f64 / 2.0) / fair)
            }
        };
        Rank { class, cost }
    }

    /// The best of `nodes`, and the first of equals.
    pub fn best(
        &self,
        board: &Board,
        (file, job): (usize, Job),
        source: Option<usize>,
        nodes: impl Iterator<Item = usize>,
    ) -> Option<(Rank, usize)> {
        let ranked = nodes.map(|node| (self.rank(board, file, job, node, source), node));
        ranked.reduce(|best, next| if next.0 < best.0 { next } else { best })
    }

    /// The worst of `nodes`.
    pub fn worst(
        &self,
        board: &Board,
        (file, job): (usize, Job),
        nodes: impl Iterator<Item = usize>,
    ) -> Option<(Rank, usize)> {
        let ranked = nodes.map(|node| (self.rank(board, file, job, node, None), node));
        ranked.reduce(|worst, next| if next.0 >= worst.0 { next } else { worst })
    }
}

/// The cost of a node that serves so many bytes. Its fair share of its tier goes by its capacity.
pub fn serve_cost(board: &Board, number: usize, bytes: f64) -> f64 {
    let node = board.node(number);
    let tier = &board.cluster.tiers[node.tier];
    FAIR_SHARE * bytes * tier.capacity.max(1.0) / (tier.wanted_bytes.max(1.0) * node.capacity.max(1) as f64)
}
