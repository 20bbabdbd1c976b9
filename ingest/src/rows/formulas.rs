//! The way of a record into the metrics that have a formula.

use dolmen_model::Timestamp;

use super::RowBuilder;
use crate::format::Record;

/// Measuring the buffer takes time in its columns, so it is done after this many bytes of states.
const UNMEASURED_BYTES_MAX: usize = 32 << 10;

impl RowBuilder<'_> {
    /// Sets these metrics in the open row, and describes the first failure. States can take far more
    /// room than their record, so the buffer is measured here, as it is for transforms.
    #[inline(never)]
    pub(super) fn feed(&mut self, record: &Record<'_>, time: Timestamp) -> Option<String> {
        if self.buffer.rows() == 0 {
            self.measured_bytes = 0;
        }
        let mut failure = None;
        for feed in &self.feeds {
            match feed.store(record, time, &mut self.buffer) {
                Ok(bytes) => self.fed_bytes += bytes,
                Err(cause) => _ = failure.get_or_insert(cause),
            }
        }
        if self.fed_bytes > UNMEASURED_BYTES_MAX {
            (self.measured_bytes, self.fed_bytes) = (self.buffer.bytes(), 0);
        }
        failure
    }
}
