//! Folding some input into lots, and dealing the groups of each lot to piles by the hash of their keys.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::quality::RandomState;
use futures::future::try_join_all;

use super::file::File;
use super::pile::{Chain, Pile};
use super::{Lot, Spill};
use crate::group::Groups;
use crate::vector::{Vector, text_of};
use crate::{Error, wire};

const FEEDS_PER_STEP: usize = 32;

/// One worker's part of some rows or blocks, which are its *units*.
pub(super) trait Input: Send + 'static {
    /// Folds up to `units_max` more into the lot's groups, or says that none are left.
    fn feed(&mut self, lot: &Lot, units_max: usize) -> Result<bool, Error>;

    /// How many units the lot has, with any that it failed on.
    fn units(&self) -> usize;

    /// Hands the lot's groups to `write`.
    fn drain(&mut self, lot: &Lot, write: &mut Write<'_>) -> Result<(), Error>;

    /// Lets go of the lot. Unless it was written, its units are to be fed again.
    fn end_lot(&mut self, was_written: bool);
}

pub(super) type Write<'a> = dyn FnMut(&Groups) -> Result<(), Error> + 'a;

impl Spill {
    /// Gives `ways` piles in `file`, of which no two have the same group.
    pub(super) async fn shuffle<I: Input>(
        &self,
        input: impl Fn() -> I,
        file: &Arc<File>,
        ways: usize,
    ) -> Result<Vec<Pile>, Error> {
        // A new seed parts the groups that an earlier shuffle has put together.
        let hasher = RandomState::default();
        let workers = (0..self.workspace.workers).map(|_| {
            let mut shuffler = Shuffler {
                spill: self.clone(),
                input: input(),
                lot: self.lot(self.workspace.lot_bytes),
                units_max: usize::MAX,
                hasher: hasher.clone(),
                chains: vec![Chain::new(file.clone()); ways],
            };
            self.lane.run_steps(move || shuffler.step())
        });
        let mut piles = vec![Pile::default(); ways];
        for chains in try_join_all(workers).await? {
            piles.iter_mut().zip(chains).for_each(|(pile, chain)| pile.append(chain.into()));
        }
        Ok(piles)
    }
}

struct Shuffler<I> {
    spill: Spill,
    input: I,
    lot: Lot,
    /// The most that a lot takes. This falls when one overruns before it is seen to be full.
    units_max: usize,
    hasher: RandomState,
    chains: Vec<Chain>,
}

impl<I: Input> Shuffler<I> {
    fn step(&mut self) -> Result<Option<Vec<Chain>>, Error> {
        match self.advance() {
            Ok(true) => Ok(None),
            Ok(false) => self.chains.drain(..).map(Chain::close).collect::<Result<_, _>>().map(Some),
            Err(_) if self.lot.budget.is_exceeded() && self.input.units() > 1 => {
                self.units_max = self.input.units() / 2;
                self.begin_lot(false);
                Ok(None)
            }
            Err(error) => Err(self.lot.explain(error)),
        }
    }

    /// Says whether there is more to do.
    fn advance(&mut self) -> Result<bool, Error> {
        for _ in 0..FEEDS_PER_STEP {
            let has_more = self.input.feed(&self.lot, self.units_max - self.input.units())?;
            if !has_more || self.lot.is_full() || self.input.units() == self.units_max {
                return self.write_lot().map(|()| has_more);
            }
        }
        Ok(true)
    }

    fn write_lot(&mut self) -> Result<(), Error> {
        // Blocks count only once a chain ends in them, so a lot is written whole or not at all.
        let (mut chains, weight) = (self.chains.clone(), self.spill.block_weight());
        self.input.drain(&self.lot, &mut |groups| deal(groups, &self.hasher, &mut chains, weight))?;
        self.chains = chains;
        if self.lot.budget.most() < self.lot.budget.limit() / 4 {
            self.units_max = self.units_max.saturating_mul(2);
        }
        self.begin_lot(true);
        Ok(())
    }

    fn begin_lot(&mut self, was_last_written: bool) {
        self.input.end_lot(was_last_written);
        self.lot = self.spill.lot(self.spill.workspace.lot_bytes);
    }
}

fn deal(groups: &Groups, hasher: &RandomState, chains: &mut [Chain], weight: usize) -> Result<(), Error> {
    let (slots, mut memory) = (groups.table.groups(), groups.budget.reservation());
    memory.cover(3 * size_of_val(&slots[..]))?;
    if let [only] = chains {
        return only.write(groups, &slots, weight).map(drop);
    }
    let (mut rest, mut hands) = (&slots[..], vec![Vec::new(); chains.len()]);
    while !rest.is_empty() {
        let (batch, _) = wire::cut_block(groups, &mut rest, weight);
        for (&slot, hash) in batch.iter().zip(hashes(groups, batch, hasher)) {
            hands[((u128::from(hash) * chains.len() as u128) >> 64) as usize].push(slot);
        }
    }
    chains.iter_mut().zip(hands).try_for_each(|(chain, hand)| chain.write(groups, &hand, weight).map(drop))
}

/// Of the keys' values, as their ids hold only within a lot.
fn hashes(groups: &Groups, slots: &[u32], hasher: &RandomState) -> Vec<u64> {
    fn mix<T: Hash>(hashes: &mut [u64], values: impl Iterator<Item = T>, hasher: &RandomState) {
        hashes.iter_mut().zip(values).for_each(|(hash, value)| *hash = hasher.hash_one((*hash, value)));
    }
    let mut hashes = vec![0; slots.len()];
    for (key, keys) in groups.keys.iter().enumerate() {
        match keys.values(groups.table.ids(key, slots)) {
            Vector::Long(longs) => mix(&mut hashes, longs.iter(), hasher),
            Vector::Double(_, doubles) => {
                mix(&mut hashes, doubles.iter().map(|it| it.map(f64::to_bits)), hasher)
            }
            Vector::Text { texts, lists } => {
                mix(&mut hashes, lists.ids.iter().map(|&id| text_of(&texts, id)), hasher)
            }
        }
    }
    hashes
}
