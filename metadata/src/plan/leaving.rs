//! When a leaving node can go.

use super::board::{Board, Part};
use crate::{Catalog, Leaving, Order};

pub fn removals(catalog: &Catalog, board: &Board) -> Vec<Order> {
    let nodes = &board.cluster.nodes;
    let is_draining = |node: usize| nodes[node].record.leaving == Some(Leaving::Draining);
    let mut is_needed = vec![false; nodes.len()];
    if (0..nodes.len()).any(is_draining) {
        for node in (0..nodes.len()).filter(|&node| is_draining(node)) {
            is_needed[node] = catalog.is_at_work(nodes[node].record.id);
        }
        for file in 0..board.files.len() {
            for &part in board.parts(file).iter().filter(|part| part.held && is_draining(part.node())) {
                is_needed[part.node()] |= !is_safe_without(board, file, part);
            }
        }
        // Files that are about to be dropped are not on the board, but their copies matter afterwards.
        if board.endings.iter().any(|order| matches!(order, Order::Drop(_))) {
            is_needed.fill(true);
        }
    }
    let can_go = |&node: &usize| match nodes[node].record.leaving {
        Some(Leaving::Forced) => true,
        Some(Leaving::Draining) => !is_needed[node],
        None => false,
    };
    (0..nodes.len()).filter(can_go).map(|node| Order::Remove(nodes[node].record.id)).collect()
}

fn is_safe_without(board: &Board, file: usize, part: Part) -> bool {
    let (node, want, cluster) = (board.node(part.node()), board.want(file), &board.cluster);
    let copies = board.count(file, |node, part| node.is_active && part.is_copy());
    let is_durable = copies >= board.copies(file).min(cluster.keepers.max(1));
    let is_served = !part.duty.serve
        || board.serving(file, Some(node.tier)) >= want.by_tier[node.tier]
            && board.serving(file, None) >= want.total;
    let can_be_read = cluster.tiers.iter().any(|tier| !tier.servers.is_empty());
    let is_readable = !(node.is_historical && want.is_served && can_be_read) || board.readers(file) > 0;
    is_durable && is_served && is_readable
}
