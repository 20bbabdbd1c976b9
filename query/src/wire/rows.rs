//! A scan's rows to frames and back. Each side works only when the other asks for more.

use std::collections::VecDeque;
use std::sync::Arc;

use dolmen_model::{ColumnType, Interval, SegmentId, time};
use dolmen_segment::sketch::StateKind;
use dolmen_segment::{BLOCK_ROWS, Interner, Lists, NULL_ID};
use futures::{StreamExt, TryStreamExt, stream};

use super::parts::{Reader, ensure, write_column, write_integers, write_number, write_text};
use super::{BATCH_BYTES, FRAME_BYTES, Frames, Sequence};
use crate::plan::{Projection, RowOrder};
use crate::runtime::{Budget, Lane, check_awaited};
use crate::scan::{Kind, Piece, RowStream, Rows};
use crate::vector::{Vector, text_of};
use crate::{Error, Plan};

/// By their number on the wire.
const KINDS: [Option<Kind>; 17] = [
    None,
    Some(Kind::Plain(ColumnType::Long)),
    Some(Kind::Plain(ColumnType::Float)),
    Some(Kind::Plain(ColumnType::Double)),
    Some(Kind::Plain(ColumnType::String)),
    Some(Kind::States(StateKind::Unique)),
    Some(Kind::States(StateKind::Hll)),
    Some(Kind::States(StateKind::Theta)),
    Some(Kind::States(StateKind::Quantiles)),
    Some(Kind::States(StateKind::Timed(ColumnType::Long))),
    Some(Kind::States(StateKind::Timed(ColumnType::Float))),
    Some(Kind::States(StateKind::Timed(ColumnType::Double))),
    Some(Kind::States(StateKind::Timed(ColumnType::String))),
    Some(Kind::Computed(ColumnType::Long)),
    Some(Kind::Computed(ColumnType::Float)),
    Some(Kind::Computed(ColumnType::Double)),
    Some(Kind::Computed(ColumnType::String)),
];
/// What a reader holds for a number, or for a string besides its text.
const CELL_BYTES: usize = 16;
/// What a reader holds for a column of a batch besides its name and cells.
const COLUMN_BYTES: usize = 160;

pub fn encode_rows(plan: &Plan, order: RowOrder, rows: RowStream, lane: Lane) -> Frames {
    let start = Some((Sequence::new(plan), VecDeque::new(), rows, lane));
    let frames = stream::try_unfold(start, move |state| async move {
        let Some((mut sequence, mut waiting, mut rows, lane)) = state else { return Ok(None) };
        while waiting.is_empty() {
            match rows.try_next().await? {
                Some(pieces) => waiting = pieces.into(),
                None => return Ok(Some((sequence.write(|_| Ok(true))?, None))),
            }
        }
        let written = lane.run(move || {
            let frame = sequence.write(|out| {
                let mut bytes = 0;
                while bytes < FRAME_BYTES && !waiting.is_empty() {
                    write_batch(out, &take_batch(&mut waiting, order, &mut bytes));
                }
                Ok(false)
            })?;
            Ok((frame, sequence, waiting))
        });
        let (frame, sequence, waiting) = written.await?;
        Ok(Some((frame, Some((sequence, waiting, rows, lane)))))
    });
    frames.boxed()
}

/// Takes at least one row, and adds to `total` about the memory that the reader will need.
fn take_batch(waiting: &mut VecDeque<Piece>, order: RowOrder, total: &mut usize) -> Vec<Piece> {
    let (first, mut batch, mut count) = (waiting[0].rows.clone(), Vec::new(), 0);
    let mut bytes: usize = first.signature.iter().map(|(name, _)| COLUMN_BYTES + name.len()).sum();
    while let Some(piece) = waiting.front_mut().filter(|piece| piece.rows.is_like(&first, order)) {
        let fitting = piece.range.clone().take_while(|&row| {
            let more = row_bytes(&piece.rows, row);
            let fits = count == 0 || (count < BLOCK_ROWS && bytes + more <= BATCH_BYTES);
            if fits {
                (count, bytes) = (count + 1, bytes + more);
            }
            fits
        });
        let fitting = fitting.count();
        batch.push(piece.split_off_front(fitting));
        if waiting.pop_front_if(|piece| piece.range.is_empty()).is_none() {
            break;
        }
    }
    *total += bytes;
    batch
}

fn row_bytes(rows: &Rows, row: usize) -> usize {
    let bytes = |column: &Vector| match column {
        Vector::Text { texts, lists } => {
            lists.row(row).iter().map(|&id| CELL_BYTES + text_of(texts, id).map_or(0, str::len)).sum()
        }
        _ => CELL_BYTES,
    };
    CELL_BYTES + rows.columns.iter().map(bytes).sum::<usize>()
}

fn write_batch(out: &mut Vec<u8>, batch: &[Piece]) {
    let (Rows { segment, signature, .. }, times) =
        (&*batch[0].rows, Vec::from_iter(batch.iter().flat_map(Piece::times).copied()));
    write_number(out, times.len() as u64);
    write_text(out, &segment.data_source);
    let name =
        [segment.interval.start, segment.interval.end, segment.version as i64, segment.partition.into()];
    write_integers(out, name.into_iter());
    write_integers(out, times.iter().copied());
    write_number(out, signature.len() as u64);
    for (index, (name, kind)) in signature.iter().enumerate() {
        write_text(out, name);
        write_number(out, KINDS.iter().take_while(|known| *known != kind).count() as u64);
        kind.inspect(|&kind| write_column(out, &gather(batch, index, kind.of_vector())));
    }
}

/// One column of all the pieces, with only the strings that their rows have.
fn gather(batch: &[Piece], column: usize, kind: ColumnType) -> Vector {
    let (mut longs, mut doubles, mut interner, mut ours) =
        (Vec::new(), Vec::new(), Interner::default(), Lists::default());
    for Piece { rows, range } in batch {
        match &rows.columns[column] {
            Vector::Long(values) => longs.extend_from_slice(&values[range.clone()]),
            Vector::Double(_, values) => doubles.extend_from_slice(&values[range.clone()]),
            Vector::Text { texts, lists } => range.clone().for_each(|row| {
                let values = lists.row(row).iter().map(|&id| text_of(texts, id));
                ours.push(values.map(|text| text.map_or(NULL_ID, |text| interner.intern(text) + 1)));
            }),
        }
    }
    match kind {
        ColumnType::Long => Vector::Long(longs),
        ColumnType::String => Vector::Text { texts: interner.texts().clone(), lists: ours },
        _ => Vector::Double(kind, doubles),
    }
}

pub fn decode_rows(
    plan: &Plan,
    projection: &Arc<Projection>,
    frames: Frames,
    lane: Lane,
    budget: Budget,
) -> RowStream {
    let projection = projection.clone();
    let pieces = Sequence::new(plan).read_all(frames).and_then(move |mut frame| {
        let (projection, budget) = (projection.clone(), budget.clone());
        lane.run(move || {
            let mut pieces = Vec::new();
            while !frame.is_empty() {
                check_awaited()?;
                pieces.push(read_batch(&mut frame, &projection, &budget)?.into_piece());
            }
            Ok(pieces)
        })
    });
    pieces.boxed()
}

fn read_batch(frame: &mut Reader, projection: &Projection, budget: &Budget) -> Result<Rows, Error> {
    let (count, mut memory) = (frame.count(1..=BLOCK_ROWS)?, budget.reservation());
    memory.grow(size_of::<Rows>() + 8 * count)?;
    let (data_source, name) = (frame.text(|text| Ok(text.into()))?, frame.integers(4)?);
    let are_times = name[..2].iter().all(|time| (time::MIN..=time::MAX).contains(time));
    ensure(are_times && u32::try_from(name[3]).is_ok(), "a segment's name is out of range")?;
    let interval = Interval::new(name[0], name[1]);
    let segment = SegmentId { data_source, interval, version: name[2] as u64, partition: name[3] as u32 };
    let times = frame.integers(count)?;

    let (mut signature, mut columns) = (Vec::new(), Vec::new());
    for _ in 0..frame.count(0..=frame.len())? {
        let name: Arc<str> =
            frame.text(|name| memory.grow(COLUMN_BYTES + name.len()).map(|()| name.into()))?;
        let kind = KINDS[frame.count(0..=KINDS.len() - 1)?];
        columns.push(match kind {
            Some(kind) => frame.column(kind.of_vector(), count, &mut memory)?,
            None => memory.grow(CELL_BYTES * count).map(|()| Vector::Long(vec![None; count]))?,
        });
        signature.push((name, kind));
    }
    let names = signature.iter().map(|(name, _)| name);
    ensure(projection.columns.as_ref().is_none_or(|asked| asked.iter().eq(names)), "it has other columns")?;
    Ok(Rows { segment, signature, columns, times, _memory: memory })
}
