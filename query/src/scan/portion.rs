//! How many rows a scan decodes at once.
//!
//! An ordered scan holds some rows of every segment that overlaps the others. Where whole blocks of them
//! all might not fit in memory, it reads each block in portions.

use dolmen_segment::{BLOCK_ROWS, Mask};

use crate::Slice;
use crate::plan::Projection;

/// For a scan that holds so many `portions` at once, on a node that has `memory` for queries.
pub fn rows_max(projection: &Projection, slices: &[Vec<Slice>], portions: usize, memory: usize) -> usize {
    /// A short string, or a number with room to spare.
    const CELL_BYTES: usize = 64;
    /// With fewer, a portion would be mostly the names and the headers of its columns.
    const ROWS_MIN: usize = 16;
    let widest = || slices.iter().flat_map(|chain| chain.first()).map(|it| it.segment.names().count()).max();
    let columns = projection.columns.as_ref().map_or_else(|| widest().unwrap_or(0), |names| names.len());
    (memory / 4 / portions.max(1) / (CELL_BYTES * (1 + columns))).clamp(ROWS_MIN, BLOCK_ROWS)
}

/// Cuts some blocks and their passing rows into portions, each when it is asked for.
pub fn cut(
    mut blocks: Vec<(usize, Mask)>,
    rows_max: usize,
    is_descending: bool,
) -> impl Iterator<Item = Vec<(usize, Mask)>> {
    std::iter::from_fn(move || {
        let mut room = rows_max;
        let fitting =
            blocks.iter().map_while(|(_, rows)| room.checked_sub(rows.count()).map(|left| room = left));
        match fitting.count() {
            0 => blocks.first_mut().map(|(block, rows)| vec![(*block, take(rows, rows_max, is_descending))]),
            count => Some(blocks.drain(..count).collect()),
        }
    })
}

/// Takes `count` off the front or the back of `rows`, which has more.
fn take(rows: &mut Mask, count: usize, is_descending: bool) -> Mask {
    let before = if is_descending { rows.count() - count } else { count };
    let border = rows.pick(&mut [0; BLOCK_ROWS]).iter().nth(before).unwrap_or(0);
    let [mut taken, mut left] = [Mask::span(0, border), Mask::span(border, BLOCK_ROWS)];
    if is_descending {
        std::mem::swap(&mut taken, &mut left);
    }
    taken &= &*rows;
    *rows &= &left;
    taken
}
