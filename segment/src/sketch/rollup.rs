//! What rollup does with a state of any kind.

use dolmen_model::Fold;

use super::{BadSketch, Hash, Hll, Quantiles, StateKind, Theta, Timed};

/// Stored registers take half a byte each.
const STORED_BITS: u8 = 4;

/// All that rollup must know of a column of states.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StateType {
    /// What the rows hold.
    pub kind: StateKind,
    /// An [`Hll`]'s `lg_k`, a [`Theta`]'s size or a [`Quantiles`]' `k`. A [`Timed`] has none.
    pub size: u32,
}

impl StateType {
    /// The stored sketch of some values, which is no bytes if there are none or it counts none.
    pub fn of_hashes(self, hashes: &[Hash]) -> Vec<u8> {
        match self.kind {
            _ if hashes.is_empty() => Vec::new(),
            StateKind::Unique | StateKind::Hll => {
                let mut sketch = self.hll();
                hashes.iter().for_each(|&hash| sketch.add(hash));
                sketch.to_bytes_as(STORED_BITS)
            }
            StateKind::Theta => {
                let mut sketch = Theta::new(self.size);
                hashes.iter().for_each(|&hash| sketch.add(hash));
                sketch.to_bytes()
            }
            StateKind::Quantiles | StateKind::Timed(_) => Vec::new(),
        }
    }

    /// An empty sketch of quantiles.
    pub fn quantiles(self) -> Quantiles {
        Quantiles::new(self.size.try_into().unwrap_or(u16::MAX))
    }

    fn hll(self) -> Hll {
        Hll::new(self.size.try_into().unwrap_or(u8::MAX))
    }

    /// Makes one stored state of several. Sketches are merged. Of timed values, `fold` picks the latest
    /// if it is [`Fold::Max`] and else the earliest, and ties go to the last and to the first.
    pub fn combine<'a>(
        self,
        fold: Fold,
        mut states: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Vec<u8>, BadSketch> {
        match self.kind {
            StateKind::Unique | StateKind::Hll => {
                let mut sketch = self.hll();
                states.try_for_each(|bytes| sketch.merge_bytes(bytes))?;
                Ok(sketch.to_bytes_as(STORED_BITS))
            }
            StateKind::Theta => {
                let mut sketch = Theta::new(self.size);
                states.try_for_each(|bytes| sketch.merge_bytes(bytes))?;
                Ok(sketch.to_bytes())
            }
            StateKind::Quantiles => {
                let mut sketch = self.quantiles();
                states.try_for_each(|bytes| sketch.merge_bytes(bytes))?;
                Ok(sketch.to_bytes())
            }
            StateKind::Timed(kind) => {
                let (mut best, mut kept) = (None, &[][..]);
                for bytes in states {
                    let time = Timed::from_bytes(bytes, kind)?.time;
                    if best.is_none_or(|best| (time >= best) == (fold == Fold::Max)) {
                        (best, kept) = (Some(time), bytes);
                    }
                }
                Ok(kept.to_vec())
            }
        }
    }
}
