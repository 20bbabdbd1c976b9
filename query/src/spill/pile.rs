//! Groups on disk.
//!
//! They are written in [blocks](wire::write_block) that can each be read alone. Each block's record names
//! the one before it, so any number of chains share a file, and a chain of any length takes no memory.
//! A record is that block's offset and length, the count of its own groups, and then the block.

use std::sync::Arc;

use bytes::Buf;

use super::file::{File, Place};
use crate::Error;
use crate::group::Groups;
use crate::runtime::check_awaited;
use crate::wire::{self, Block};

/// Blocks, which are read from the last that was written.
#[derive(Clone)]
pub struct Chain {
    file: Arc<File>,
    last: Option<Place>,
    groups: usize,
}

impl Chain {
    pub fn new(file: Arc<File>) -> Self {
        Self { file, last: None, groups: 0 }
    }

    pub fn push(&mut self, groups: usize, block: &[u8]) -> Result<(), Error> {
        let Place { offset, length } = self.last.unwrap_or(Place { offset: 0, length: 0 });
        let header = [offset, length, groups as u64].map(u64::to_le_bytes);
        self.last = Some(self.file.append(&[header.as_flattened(), block])?);
        self.groups += groups;
        Ok(())
    }

    /// Adds the groups `slots`, to be read in that order, and gives the weight of the heaviest block.
    pub fn write(&mut self, groups: &Groups, mut slots: &[u32], weight_max: usize) -> Result<usize, Error> {
        let (mut block, mut heaviest) = (Vec::new(), 0);
        while !slots.is_empty() {
            check_awaited()?;
            let (last, weight) = wire::cut_block(groups, &mut slots, weight_max);
            block.clear();
            wire::write_block(&mut block, groups, last)?;
            self.push(last.len(), &block)?;
            heaviest = weight.max(heaviest);
        }
        Ok(heaviest)
    }

    /// Makes it readable.
    pub fn close(self) -> Result<Self, Error> {
        self.file.flush().map(|()| self)
    }

    pub fn pop(&mut self) -> Result<Option<Block>, Error> {
        let Some(place) = self.last else { return Ok(None) };
        let mut bytes = self.file.read(place)?;
        let [Ok(offset), Ok(length), Ok(groups)] = [(); 3].map(|()| bytes.try_get_u64_le()) else {
            return Err(self.file.damaged());
        };
        // So whatever the file holds, reading it ends.
        if offset.saturating_add(length) > place.offset || groups > self.groups as u64 {
            return Err(self.file.damaged());
        }
        self.last = (length > 0).then_some(Place { offset, length });
        self.groups -= groups as usize;
        Ok(Some(Block { groups: groups as usize, bytes }))
    }
}

/// Closed chains, which are read in turn.
#[derive(Clone, Default)]
pub struct Pile(Vec<Chain>);

impl From<Chain> for Pile {
    fn from(chain: Chain) -> Self {
        Self(Vec::from_iter(chain.last.is_some().then_some(chain)))
    }
}

impl Pile {
    pub fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    /// A group counts each time that it was written.
    pub fn groups(&self) -> usize {
        self.0.iter().map(|chain| chain.groups).sum()
    }
}

/// A place in a pile. A copy is cheap, and can be gone back to.
#[derive(Clone)]
pub struct Cursor {
    chains: Arc<[Chain]>,
    /// How many chains are begun, and what is left of the last of those.
    begun: usize,
    rest: Option<Chain>,
    groups: usize,
}

impl Cursor {
    pub fn new(pile: Pile) -> Self {
        Self { groups: pile.groups(), chains: pile.0.into(), begun: 0, rest: None }
    }

    /// How many groups are still to be read.
    pub fn groups(&self) -> usize {
        self.groups
    }

    pub fn next(&mut self) -> Result<Option<Block>, Error> {
        loop {
            if let Some(block) = self.rest.as_mut().map_or(Ok(None), Chain::pop)? {
                self.groups -= block.groups;
                return Ok(Some(block));
            }
            let Some(chain) = self.chains.get(self.begun) else { return Ok(None) };
            (self.rest, self.begun) = (Some(chain.clone()), self.begun + 1);
        }
    }
}
