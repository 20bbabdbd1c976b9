//! What the rows of a part are divided by.

use dolmen_model::Shard;
use dolmen_segment::{BLOCK_ROWS, Error, Segment};

use crate::input::{Block, Cell};

/// Rows whose keys agree this far stay together, which only makes a range less exact.
pub const KEY_BYTES_MAX: usize = 256;

/// Some columns of one part.
pub struct KeyReader<'p> {
    part: &'p Segment,
    blocks: Vec<Block>,
}

impl<'p> KeyReader<'p> {
    pub fn new(part: &'p Segment, names: &[String]) -> Self {
        Self { part, blocks: names.iter().map(|name| Block::new(name)).collect() }
    }

    fn cells(&mut self, row: usize) -> Result<impl Iterator<Item = Cell<'_>>, Error> {
        self.blocks.iter_mut().try_for_each(|block| block.read(self.part, row / BLOCK_ROWS))?;
        Ok(self.blocks.iter().map(move |block| block.get(row % BLOCK_ROWS)))
    }

    pub fn hash(&mut self, row: usize) -> Result<u64, Error> {
        Ok(self.cells(row)?.fold(Shard::SEED, |hash, cell| match cell {
            Cell::Text(text) => Shard::hash(hash, Some(text)),
            Cell::List(list) => list.texts().fold(hash, Shard::hash),
            other => Shard::hash(hash ^ order_of(&other), None),
        }))
    }

    /// Replaces `key` with bytes that order as the row's values do. A list counts as its first value.
    pub fn write_key(&mut self, row: usize, key: &mut Vec<u8>) -> Result<(), Error> {
        key.clear();
        for cell in self.cells(row)? {
            let text = match &cell {
                Cell::Text(text) => Some(*text),
                Cell::List(list) => list.texts().next().flatten(),
                _ => None,
            };
            match text {
                Some(text) => key.extend([1].into_iter().chain(text.bytes().take(KEY_BYTES_MAX)).chain([0])),
                None => key.extend([0].into_iter().chain(order_of(&cell).to_be_bytes())),
            }
        }
        key.truncate(KEY_BYTES_MAX);
        Ok(())
    }
}

/// Zero for what is no number.
fn order_of(cell: &Cell<'_>) -> u64 {
    const SIGN: u64 = 1 << 63;
    let of_double = |double: f64| double.to_bits() ^ if double.is_sign_negative() { u64::MAX } else { SIGN };
    match *cell {
        Cell::Long(long) => long as u64 ^ SIGN,
        Cell::Float(float) => of_double(float.into()),
        Cell::Double(double) => of_double(double),
        _ => 0,
    }
}
