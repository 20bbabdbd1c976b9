//! The way of a record through a schema that has a `transformSpec`.

use dolmen_model::Timestamp;

use super::{Outcome, RowBuilder};
use crate::format::{Key, Record};
use crate::transform::{Transformed, Transformer};

/// Measuring the buffer takes time in its columns, so it is done after this many computed bytes.
const UNMEASURED_BYTES_MAX: usize = 256 << 10;

pub struct Stage<'s> {
    transformer: Transformer<'s>,
    unmeasured_bytes: usize,
}

impl<'s> Stage<'s> {
    pub fn new(transformer: Transformer<'s>) -> Box<Self> {
        Box::new(Self { transformer, unmeasured_bytes: 0 })
    }
}

impl<'s> RowBuilder<'s> {
    /// Callers foresee the buffer's growth from the size of records. A transform can make far more of
    /// a record than that, so the buffer is measured here, for [`dense_bytes`](Self::dense_bytes).
    #[inline(never)]
    pub(super) fn add_transformed(
        &mut self,
        mut stage: Box<Stage<'s>>,
        record: &Record<'_>,
        time: Timestamp,
        time_key: Key,
        position: u64,
    ) -> Outcome {
        if self.buffer.rows() == 0 {
            self.measured_bytes = 0;
        }
        let outcome =
            stage.transformer.apply(record, time, |Transformed { record, time, computed_bytes }| {
                stage.unmeasured_bytes += computed_bytes;
                self.add_at(record, time, time_key, position)
            });
        if stage.unmeasured_bytes > UNMEASURED_BYTES_MAX {
            (self.measured_bytes, stage.unmeasured_bytes) = (self.buffer.bytes(), 0);
        }
        self.stage = Some(stage);
        outcome.map_or_else(Outcome::Unparseable, |kept| kept.unwrap_or(Outcome::ThrownAway))
    }
}
