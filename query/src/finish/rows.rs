//! Ordered groups as the rows of a subquery.

use dolmen_model::TIME_COLUMN;
use dolmen_segment::BLOCK_ROWS;

use super::Ordered;
use crate::Error;
use crate::plan::Output;
use crate::table::Table;

impl Ordered {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Adds some of the groups after the first `done`, and says how many are done then.
    pub fn add_to(&self, table: &mut Table, done: usize, is_regrouped: bool) -> Result<usize, Error> {
        let (grouping, rest) = (&self.source.groups.grouping, &self.slots[done..]);
        let batch = &rest[..rest.len().min(self.source.batch_size()).min(BLOCK_ROWS)];
        let mut columns = self.source.columns(batch);
        let time = (is_regrouped || grouping.has_times()).then_some((TIME_COLUMN, Output::Time));
        let values: Vec<_> =
            time.into_iter().chain(grouping.outputs()).map(|(name, it)| (name, columns.get(it))).collect();
        table.add(&Vec::from_iter(values.iter().map(|(name, column)| (*name, &**column))), 0..batch.len())?;
        Ok(done + batch.len())
    }
}
