//! Roaring bitmaps of the rows that hold a value.
//!
//! A value gets a bitmap only where that beats scanning the packed ids. A common value's bitmap
//! takes as long to read as the ids do. A rare value's is mostly header, and would make the index
//! of a near-unique column larger than the column; the id range of each block narrows its scan.

use std::ops::Range;

use bytes::Bytes;
use roaring::RoaringBitmap;

use crate::error::Malformed;
use crate::reader::{Reader, put_sized, put_varint};
use crate::{BLOCK_ROWS, Mask};

const ROWS_MIN: usize = 64;
/// Bitmaps are stored for, and used up to, one row in this many.
const SELECTIVITY_MIN: usize = 16;

/// Indexes `(row, id)` pairs that come in the order of their rows.
pub fn encode(
    pairs: impl Iterator<Item = (u32, u32)> + Clone,
    id_count: usize,
    rows: usize,
    out: &mut Vec<u8>,
) {
    let mut counts = vec![0_u32; id_count];
    pairs.clone().for_each(|(_, id)| counts[id as usize] += 1);
    let is_indexed = |count: u32| (ROWS_MIN..=rows / SELECTIVITY_MIN).contains(&(count as usize));

    // A counting sort lines up the rows of each indexed id. The others all go to the first place, as a
    // branch on the id could not be predicted.
    let (mut ends, mut total) = (Vec::with_capacity(id_count), 1);
    for &count in &counts {
        ends.push(if is_indexed(count) { total } else { 0 });
        total += if is_indexed(count) { count } else { 0 };
    }
    if total == 1 {
        return;
    }
    let mut sorted = vec![0; total as usize];
    pairs.for_each(|(row, id)| {
        let end = &mut ends[id as usize];
        sorted[*end as usize] = row;
        *end += u32::from(*end > 0);
    });

    let mut serialized = Vec::new();
    for (id, (&count, &end)) in
        counts.iter().zip(&ends).enumerate().filter(|&(_, (&count, _))| is_indexed(count))
    {
        // A list may hold a value twice.
        let rows = sorted[(end - count) as usize..end as usize].chunk_by(u32::eq).map(|same| same[0]);
        let mut bitmap =
            RoaringBitmap::from_sorted_iter(rows).expect("the pairs are in the order of their rows");
        bitmap.optimize();
        serialized.clear();
        bitmap.serialize_into(&mut serialized).expect("a vector takes any write");
        put_varint(out, id);
        put_varint(out, bitmap.len() as usize);
        put_sized(out, &serialized);
    }
}

#[derive(Debug)]
pub struct Index {
    bytes: Bytes,
    rows: usize,
    /// In the order of their ids.
    entries: Vec<Entry>,
}

#[derive(Debug)]
struct Entry {
    id: usize,
    rows: usize,
    bytes: Range<usize>,
}

impl Index {
    pub fn open(bytes: Bytes, rows: usize) -> Result<Self, Malformed> {
        let (mut reader, mut entries) = (Reader::new(&bytes), Vec::new());
        while !reader.is_at_end() {
            let (id, rows, length) = (reader.varint()?, reader.varint()?, reader.sized()?.len());
            entries.push(Entry { id, rows, bytes: reader.position() - length..reader.position() });
        }
        Ok(Self { bytes, rows, entries })
    }

    /// A mask for each block of the rows that hold any of `ids`, unless a scan is needed or better.
    pub fn rows_with(&self, ids: impl Iterator<Item = u32>) -> Result<Option<Vec<Mask>>, Malformed> {
        let (mut entries, mut matches) = (Vec::new(), 0);
        for id in ids {
            let Ok(position) = self.entries.binary_search_by_key(&(id as usize), |entry| entry.id) else {
                return Ok(None);
            };
            entries.push(&self.entries[position]);
            matches += self.entries[position].rows;
            if matches > self.rows / SELECTIVITY_MIN {
                return Ok(None);
            }
        }
        let mut masks = vec![Mask::NONE; self.rows.div_ceil(BLOCK_ROWS)];
        for entry in entries {
            let bitmap = RoaringBitmap::deserialize_from(&self.bytes[entry.bytes.clone()])
                .ok()
                .filter(|bitmap| bitmap.max().is_some_and(|last| (last as usize) < self.rows))
                .ok_or(Malformed("a bitmap is not valid"))?;
            bitmap.iter().for_each(|row| masks[row as usize / BLOCK_ROWS].insert(row as usize % BLOCK_ROWS));
        }
        Ok(Some(masks))
    }
}
