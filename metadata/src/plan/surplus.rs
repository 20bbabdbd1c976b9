//! Takes away what is not wanted, as soon as that is safe. Only active nodes are relied on.

use super::board::{Board, Job};
use super::cost::Ranker;
use crate::Duty;

pub fn trim(board: &mut Board) {
    let mut endings = std::mem::take(&mut board.endings);
    endings.truncate(board.orders_left());
    board.orders.append(&mut endings);
    let mut ranker = Ranker::new(board);
    for file in 0..board.files.len() {
        if board.orders_left() == 0 {
            return;
        }
        withdraw(board, file);
        trim_servers(board, &mut ranker, file);
        share(board, &ranker, file);
        trim_keepers(board, &ranker, file);
    }
}

/// Withdraws the duties that will never be carried out, or that nothing asks for.
fn withdraw(board: &mut Board, file: usize) {
    for index in 0..board.parts(file).len() {
        let (part, want) = (board.parts(file)[index], board.want(file));
        let (node, mut duty) = (board.node(part.node()), part.duty);
        // A replica in the wrong tier is of use until those in the right ones are loaded.
        let is_of_use = want.by_tier[node.tier] > 0 || part.held && want.is_served;
        duty.serve &= node.is_historical && is_of_use;
        if !part.held {
            let stands_in = node.is_historical && want.is_served && board.readers(file) == 0;
            duty.keep &= board.copies(file) > 0 || stands_in;
            if !node.counts {
                duty = Duty::NONE;
            }
        }
        if duty != part.duty {
            duty.keep |= part.held && is_short(board, file);
            board.assign(file, part.node(), duty);
        }
    }
}

/// Whether deep storage needs every copy that there is, also one that was made for serving.
fn is_short(board: &Board, file: usize) -> bool {
    ready_keepers(board, file).count() < board.copies(file)
}

fn ready_keepers(board: &Board, file: usize) -> impl Iterator<Item = usize> {
    board.those(file, |node, part| node.is_active && part.held && part.duty.keep)
}

fn trim_servers(board: &mut Board, ranker: &mut Ranker, file: usize) {
    for tier in 0..board.cluster.tiers.len() {
        let wanted = board.want(file).by_tier[tier];
        while board.serving(file, Some(tier)) > wanted {
            let is_spare = board.serving(file, None) > board.want(file).floor();
            let servers = board.those(file, |node, part| {
                let may_go = is_spare || wanted > 0 && node.duty_bytes > node.capacity;
                may_go && node.is_active && node.tier == tier && part.duty.serve && part.held
            });
            ranker.look_around(board, file);
            let Some((_, node)) = ranker.worst(board, (file, Job::Serve), servers) else { break };
            let keep = board.part(file, node).duty.keep || is_short(board, file);
            board.assign(file, node, Duty { keep, serve: false });
        }
    }
}

/// Lets a node that serves a file keep it too, if that frees a worse copy.
fn share(board: &mut Board, ranker: &Ranker, file: usize) {
    if board.copies(file) == 0 || is_short(board, file) {
        return;
    }
    for index in 0..board.parts(file).len() {
        let part = board.parts(file)[index];
        if !part.held
            || part.duty != (Duty { keep: false, serve: true })
            || !board.node(part.node()).is_active
        {
            continue;
        }
        let is_worse = |other| {
            let rank = |node, source| ranker.rank(board, file, Job::Keep, node, source);
            rank(part.node(), Some(other)).outclasses(rank(other, None))
        };
        if ready_keepers(board, file).any(is_worse) {
            board.assign_job(file, part.node(), Job::Keep, true);
            trim_keepers(board, ranker, file);
        }
    }
}

fn trim_keepers(board: &mut Board, ranker: &Ranker, file: usize) {
    while ready_keepers(board, file).count() > board.copies(file) {
        let must_stay_readable = board.want(file).is_served && board.readers(file) == 1;
        let may_go = |&node: &usize| {
            !must_stay_readable || !board.node(node).is_historical || board.part(file, node).duty.serve
        };
        let keepers = ready_keepers(board, file).filter(may_go);
        let Some((_, node)) = ranker.worst(board, (file, Job::Keep), keepers) else { return };
        board.assign_job(file, node, Job::Keep, false);
    }
}
