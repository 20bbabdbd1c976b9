//! The ids of time buckets.

use dolmen_model::{Granularity, Interval, Timestamp};
use dolmen_segment::NULL_ID;

use super::keys::{Keys, Writer};
use crate::Error;

/// Rows come in time order, so the last bucket is nearly always right.
pub struct Buckets {
    last: Interval,
    last_id: u32,
}

impl Buckets {
    pub const NEW: Self = Self { last: Interval::new(0, 0), last_id: NULL_ID };

    /// The bucket of `time`, and its id.
    pub fn of(
        &mut self,
        time: Timestamp,
        granularity: &Granularity,
        keys: &Keys,
    ) -> Result<(Interval, u32), Error> {
        if !self.last.contains(time) {
            self.move_to(granularity.bucket(time), &mut keys.writer())?;
        }
        Ok((self.last, self.last_id))
    }

    pub fn of_rows(
        &mut self,
        times: &[Timestamp],
        granularity: &Granularity,
        keys: &Keys,
        ids: &mut [u32],
    ) -> Result<(), Error> {
        let mut writer = None;
        for (id, &time) in ids.iter_mut().zip(times) {
            if !self.last.contains(time) {
                self.move_to(granularity.bucket(time), writer.get_or_insert_with(|| keys.writer()))?;
            }
            *id = self.last_id;
        }
        Ok(())
    }

    fn move_to(&mut self, bucket: Interval, writer: &mut Writer<'_>) -> Result<(), Error> {
        (self.last_id, self.last) = (writer.long(bucket.start)?, bucket);
        Ok(())
    }
}
