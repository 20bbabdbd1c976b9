//! Rows in the JSON shape of Druid's scan: batches of events that share their columns.

use std::collections::VecDeque;
use std::sync::Arc;

use dolmen_model::ColumnType;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::{Piece, RowStream, Rows};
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

/// The batch whose list of events is open.
struct Batch {
    first: Arc<Rows>,
    rows: RowWriter,
    events: usize,
}

impl Writer {
    /// Writes waiting rows until the piece is full.
    fn write_waiting(mut self) -> Self {
        while self.out.len() < PIECE_BYTES {
            let Some(mut piece) = self.waiting.pop_front() else { break };
            let mut batch = self.batch_for(&piece.rows);
            while batch.events < self.projection.batch_size && self.out.len() < PIECE_BYTES {
                let Some(row) = piece.range.next() else { break };
                separate(&mut self.out, &mut (batch.events == 0));
                batch.rows.write(&mut self.out, &piece.rows.columns, row);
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
    /// share batches, which then name no segment.
    fn batch_for(&mut self, rows: &Arc<Rows>) -> Batch {
        let names_segment = self.projection.order == RowOrder::Any;
        if let Some(batch) = self.batch.take() {
            if batch.first.is_like(rows, self.projection.order) && batch.events < self.projection.batch_size {
                return batch;
            }
            self.out.extend_from_slice(b"]},");
        }
        let names = || rows.signature.iter().map(|(name, _)| &**name);
        let signature = rows
            .signature
            .iter()
            .map(|(name, kind)| json!({"name": &**name, "type": kind.map(ColumnType::name)}));
        let head = json!({
            "segmentId": names_segment.then(|| rows.segment.to_string()),
            "columns": names().collect::<Vec<_>>(),
            "rowSignature": signature.collect::<Vec<_>>(),
        });
        self.out.extend(head.to_string().bytes());
        self.out.pop();
        self.out.extend_from_slice(br#","events":["#);
        Batch { first: rows.clone(), rows: RowWriter::new(names(), self.projection.compacted), events: 0 }
    }

    fn finish(mut self) -> Vec<u8> {
        self.out.extend_from_slice(if self.batch.is_some() { b"]}]" } else { b"]" });
        self.out
    }
}
