//! Repeating each row for every combination of the values of its multi-value dimensions.

use dolmen_segment::{BLOCK_ROWS, Lists, Mask};

use super::KeyBatch;
use crate::Error;
use crate::runtime::check_awaited;

/// A row counts once for each combination of its multi-value dimensions, up to this many.
const COMBINATIONS_PER_ROW_MAX: usize = 1 << 16;

/// Gives `take` the repeats of `rows` in batches, with the ids of each of `columns` under its key.
pub fn explode(
    columns: &[(usize, Lists)],
    rows: &Mask,
    batch: &mut [KeyBatch],
    mut take: impl FnMut(&[u16], &mut [KeyBatch]) -> Result<(), Error>,
) -> Result<(), Error> {
    if let [(key, lists)] = columns
        && lists.ids.len() <= COMBINATIONS_PER_ROW_MAX
        && 8 * rows.count() >= lists.ends.len()
    {
        return explode_one(*key, lists, rows, batch, take);
    }
    let (mut repeats, mut count) = ([0; BLOCK_ROWS], 0);
    for row in rows.pick(&mut [0; BLOCK_ROWS]).iter() {
        let combinations =
            columns.iter().fold(1, |product: usize, (_, lists)| product.saturating_mul(lists.row(row).len()));
        if combinations > COMBINATIONS_PER_ROW_MAX {
            return Err(Error::TooLarge(format!(
                "the multi-value dimensions of one row make more than {COMBINATIONS_PER_ROW_MAX} groups; group by fewer of them"
            )));
        }
        for combination in 0..combinations {
            let mut rest = combination;
            for (key, lists) in columns {
                let ids = lists.row(row);
                let position;
                (position, rest) =
                    if rest < ids.len() { (rest, 0) } else { (rest % ids.len(), rest / ids.len()) };
                batch[*key][count] = ids[position];
            }
            repeats[count] = row as u16;
            count += 1;
            if count == BLOCK_ROWS {
                // A morsel of such rows can take far longer than a step of the pool should.
                check_awaited()?;
                take(&repeats, batch)?;
                count = 0;
            }
        }
    }
    if count > 0 { take(&repeats[..count], batch) } else { Ok(()) }
}

/// With one such dimension the repeats are its values in turn, which takes no loop for each row.
fn explode_one(
    key: usize,
    lists: &Lists,
    rows: &Mask,
    batch: &mut [KeyBatch],
    mut take: impl FnMut(&[u16], &mut [KeyBatch]) -> Result<(), Error>,
) -> Result<(), Error> {
    // Most rows are written at one go, and the next overwrites the excess.
    const AT_ONCE: usize = 8;
    let (mut repeats, mut start) = (vec![0_u16; lists.ids.len() + AT_ONCE], 0);
    for (row, &end) in lists.ends.iter().enumerate() {
        repeats[start..][..AT_ONCE].copy_from_slice(&[row as u16; AT_ONCE]);
        if end as usize > start + AT_ONCE {
            repeats[start..end as usize].fill(row as u16);
        }
        start = end as usize;
    }
    let are_all = rows.count() == lists.ends.len();
    for (ids, repeats) in lists.ids.chunks(BLOCK_ROWS).zip(repeats.chunks_mut(BLOCK_ROWS)) {
        let (kept, mut count) = (&mut batch[key], 0);
        if are_all {
            kept[..ids.len()].copy_from_slice(ids);
            count = ids.len();
        } else {
            for (place, &id) in ids.iter().enumerate() {
                let row = repeats[place];
                (kept[count % BLOCK_ROWS], repeats[count]) = (id, row);
                count += usize::from(rows.has(row.into()));
            }
        }
        if count > 0 {
            take(&repeats[..count], batch)?;
        }
    }
    Ok(())
}
