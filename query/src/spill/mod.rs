//! Groupings that outgrow the memory.
//!
//! A query first runs in memory, and pays nothing for this module. If that is refused, it begins again
//! with a plan that [spills](crate::Engine::spilling). On each node such a plan has a fixed
//! [`Workspace`], in which the ordinary kernels work on one *lot* of groups at a time. A lot has a table
//! and keys of its own, so all of its memory comes back when it is written out.
//!
//! 1. [`scan`] folds rows into lots, and writes each to a [`Pile`]. A group may be in many of them.
//! 2. The broker takes in the piles of other nodes as they are.
//! 3. [`partition`] splits the piles by the hash of the keys until each part fits a lot. There the groups
//!    are whole, so it applies `having`, sorts them, and writes them as a run.
//! 4. [`merge`] merges the runs, a window at a time, and applies the limit.
//!
//! No step has to foresee the size of its groups. One that overruns its lot drops it, and does less.

mod file;
mod merge;
mod partition;
mod pile;
mod scan;
mod shuffle;
mod workspace;

use std::sync::Arc;

use dolmen_model::Interval;
pub use file::Disk;
use futures::{StreamExt, TryFutureExt, stream};
pub use merge::Merger;
pub use pile::Pile;
use pile::{Chain, Cursor};
pub use workspace::Workspace;

use crate::finish::{self, Ordered, Pieces};
use crate::group::{Groups, Job, KeyCache};
use crate::plan::Grouping;
use crate::runtime::{Budget, Lane, Memory};
use crate::{Answer, Error, Frames, Plan, wire};

/// One grouping of a query that spills, on one node.
#[derive(Clone)]
pub struct Spill {
    pub plan: Arc<Plan>,
    pub grouping: Arc<Grouping>,
    pub lane: Lane,
    pub workspace: Arc<Workspace>,
}

/// Writes a pile as frames, for [`Spill::receive`] on another node.
pub fn send(plan: &Plan, pile: Pile, lane: Lane) -> Frames {
    let mut cursor = Cursor::new(pile);
    wire::encode_blocks(plan, move || cursor.next(), lane)
}

impl Spill {
    /// Stores the frames of a pile. They are checked when they are read.
    pub async fn receive(&self, frames: Frames) -> Result<Pile, Error> {
        let chain = Chain::new(self.workspace.intake()?);
        let chain = wire::decode_blocks(&self.plan, frames, &self.lane, chain, Chain::push).await?;
        self.lane.run(move || chain.close().map(Pile::from)).await
    }

    /// All the groups of some partials in the order of the answer, and the answer with no rows yet.
    /// Those `in_memory` are from nodes that cannot spill.
    pub async fn order(
        &self,
        mut pile: Pile,
        in_memory: Vec<Groups>,
        extent: Option<Interval>,
    ) -> Result<(Ordered, Merger), Error> {
        let (empty, plan) = (self.job(self.workspace.budget().clone()).empty(0), self.plan.clone());
        let outline = self.lane.run(move || finish::order(empty, &plan.intervals, extent)).await?;
        for groups in in_memory {
            let (mut chain, weight) = (Chain::new(self.workspace.intake()?), self.block_weight());
            let write =
                move || chain.write(&groups, &groups.table.groups(), weight).and_then(|_| chain.close());
            pile.append(self.lane.run(write).await?.into());
        }
        if self.has_subtotals() {
            pile = self.subtotals(pile).await?;
        }
        let runs = self.sort(pile, outline.first_time()).await?;
        let merger = self.merge(runs, outline.first_time()).await?;
        Ok((outline, merger))
    }

    pub fn answer(self, pile: Pile, in_memory: Vec<Groups>, extent: Option<Interval>) -> Answer {
        let start = async move {
            let (outline, merger) = self.order(pile, in_memory, extent).await?;
            let writing = Writing { lane: self.lane, pieces: Pieces::new(outline), merger, window: None };
            Ok(stream::try_unfold(writing, Writing::next_piece))
        };
        start.try_flatten_stream().boxed()
    }

    /// A job with keys of its own.
    fn job(&self, budget: Budget) -> Arc<Job> {
        Job::new(&self.plan, &self.grouping, &KeyCache::new(0), self.lane.clone(), budget)
    }

    /// The workspace stands for a lot's memory, so no other query can leave it short.
    fn lot(&self, bytes: usize) -> Lot {
        let budget = Memory::new(bytes).frugal_budget();
        Lot { job: self.job(budget.clone()), budget }
    }

    /// The most that a block of a pile should [weigh](wire::cut_block), so that a lot has room for many.
    fn block_weight(&self) -> usize {
        self.workspace.lot_bytes / 16
    }
}

#[derive(Clone)]
struct Lot {
    job: Arc<Job>,
    budget: Budget,
}

impl Lot {
    /// Whether to stop adding to it. It needs room for its tables to double, or for its groups to be sorted.
    fn is_full(&self) -> bool {
        self.budget.used() > self.budget.limit() / 5 * 2
    }

    /// No groups yet. Those that have been through [`Spill::subtotals`] have one more key.
    fn groups(&self, are_subtotals: bool) -> Result<Groups, Error> {
        let groups = self.job.empty(usize::MAX);
        if are_subtotals { groups.subtotals(&[], 0) } else { Ok(groups) }
    }

    /// For the failure of a step that cannot do less.
    fn explain(&self, error: Error) -> Error {
        if !self.budget.is_exceeded() {
            return error;
        }
        Error::TooLarge(format!(
            "the query spills to disk, but a single group, or the groups of a single row, need more than the \
             {} KiB that it can work on at once; ask for fewer or smaller aggregators, or raise --memory",
            self.budget.limit() >> 10
        ))
    }
}

/// An answer that is under way.
struct Writing {
    lane: Lane,
    pieces: Pieces,
    merger: Merger,
    /// With how many of its rows are written.
    window: Option<(Ordered, usize)>,
}

impl Writing {
    async fn next_piece(mut self) -> Result<Option<(Vec<u8>, Self)>, Error> {
        loop {
            if self.window.is_none() {
                self.window = self.merger.next().await?.map(|window| (window, 0));
            }
            let (lane, is_ending) = (self.lane.clone(), self.window.is_none());
            let piece;
            (piece, self) = lane.run(move || Ok((self.write(), self))).await?;
            if piece.is_some() || is_ending {
                return Ok(piece.map(|piece| (piece, self)));
            }
        }
    }

    /// Gives a piece once one is full, and with no window left the end of the answer.
    fn write(&mut self) -> Option<Vec<u8>> {
        let Some((window, written)) = &mut self.window else { return self.pieces.next() };
        let piece = self.pieces.write_part(window, written);
        self.window.take_if(|(window, written)| *written == window.len());
        piece
    }
}
