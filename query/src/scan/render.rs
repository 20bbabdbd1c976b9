//! Rows in the JSON shape of Druid's scan: batches of events that share their columns.

use std::collections::VecDeque;
use std::sync::Arc;

use dolmen_model::SegmentId;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::states::Shown;
use super::{Kind, Piece, RowStream, Rows};
use crate::Answer;
use crate::json::{PIECE_BYTES, RowWriter, separate};
use crate::plan::{Projection, RowOrder};
use crate::runtime::Lane;

pub fn render(rows: RowStream, projection: &Arc<Projection>, lane: &Lane) -> Answer {
    let writer =
        Writer { projection: projection.clone(), out: b"[".into(), waiting: VecDeque::new(), batch: None };
    let pieces = stream::try_unfold(Some((rows, writer, lane.clone())), |state| async {
        let Some((mut rows, mut writer, lane)) = state else { return Ok(None) };
        while writer.out.len() < PIECE_BYTES {
            if writer.waiting.is_empty() {
                let Some(pieces) = rows.try_next().await? else { return Ok(Some((writer.finish(), None))) };
                writer.waiting = pieces.into();
            }
            writer = lane.run(move || Ok(writer.write_waiting())).await?;
        }
        Ok(Some((std::mem::take(&mut writer.out), Some((rows, writer, lane)))))
    });
    pieces.boxed()
}

struct Writer {
    projection: Arc<Projection>,
    out: Vec<u8>,
    waiting: VecDeque<Piece>,
    batch: Option<Batch>,
}

/// The batch whose list of events is open. What later rows may change is written after that list.
struct Batch {
    /// The segment of all its rows, in a scan that names it.
    segment: Option<SegmentId>,
    signature: Vec<(Arc<str>, Option<Kind>)>,
    /// The rows that last joined it.
    last: Arc<Rows>,
    rows: RowWriter,
    events: usize,
}

impl Batch {
    /// Lets `rows` join if they have the same columns, and none of another type.
    fn admits(&mut self, rows: &Arc<Rows>, may_span_segments: bool) -> bool {
        if Arc::ptr_eq(&self.last, rows) {
            return true;
        }
        let agree = |((name, ours), (other, theirs)): (&(_, Option<Kind>), &(_, Option<Kind>))| {
            name == other && ours.zip(*theirs).is_none_or(|(ours, theirs)| ours == theirs)
        };
        let fits = (may_span_segments || self.last.segment == rows.segment)
            && self.signature.len() == rows.signature.len()
            && self.signature.iter().zip(&rows.signature).all(agree);
        if fits {
            self.signature
                .iter_mut()
                .zip(&rows.signature)
                .for_each(|(ours, theirs)| ours.1 = ours.1.or(theirs.1));
            self.last = rows.clone();
        }
        fits
    }

    fn close(self, out: &mut Vec<u8>) {
        let signature =
            self.signature.iter().map(|(name, kind)| json!({"name": &**name, "type": kind.map(Kind::name)}));
        let (segment, signature) =
            (json!(self.segment.map(|id| id.to_string())), Value::from_iter(signature));
        out.extend(format!(r#"],"segmentId":{segment},"rowSignature":{signature}}}"#).bytes());
    }
}

impl Writer {
    /// Writes waiting rows until the piece is full.
    fn write_waiting(mut self) -> Self {
        while self.out.len() < PIECE_BYTES {
            let Some(mut piece) = self.waiting.pop_front() else { break };
            let mut batch = self.batch_for(&piece.rows);
            let Rows { columns, signature, .. } = &*piece.rows;
            let shown: Vec<_> =
                columns.iter().zip(signature).map(|(column, (_, kind))| Shown(column, *kind)).collect();
            while batch.events < self.projection.batch_size && self.out.len() < PIECE_BYTES {
                let Some(row) = piece.range.next() else { break };
                separate(&mut self.out, &mut (batch.events == 0));
                batch.rows.write(&mut self.out, &shown, row);
                batch.events += 1;
            }
            self.batch = Some(batch);
            if !piece.range.is_empty() {
                self.waiting.push_front(piece);
            }
        }
        self
    }

    /// The open batch if `rows` can join it, or else a new one. Ordered rows of different segments
    /// share batches.
    fn batch_for(&mut self, rows: &Arc<Rows>) -> Batch {
        let Projection { order, compacted, batch_size, .. } = *self.projection;
        if let Some(mut batch) = self.batch.take() {
            if batch.events < batch_size && batch.admits(rows, order != RowOrder::Any) {
                return batch;
            }
            batch.close(&mut self.out);
            self.out.push(b',');
        }
        let names = || rows.signature.iter().map(|(name, _)| &**name);
        self.out.extend(format!(r#"{{"columns":{},"events":["#, Value::from_iter(names())).bytes());
        Batch {
            segment: (order == RowOrder::Any).then(|| rows.segment.clone()),
            signature: rows.signature.clone(),
            last: rows.clone(),
            rows: RowWriter::new(names(), compacted),
            events: 0,
        }
    }

    fn finish(mut self) -> Vec<u8> {
        self.batch.into_iter().for_each(|batch| batch.close(&mut self.out));
        self.out.push(b']');
        self.out
    }
}
