//! Ordered groups as the rows of a subquery.

use dolmen_model::TIME_COLUMN;
use dolmen_segment::BLOCK_ROWS;

use super::Ordered;
use super::columns::Handed;
use crate::plan::{Body, Output, Subquery};
use crate::table::{Table, Values};
use crate::{Error, Plan};

impl Ordered {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Adds some of the groups after the first `done`, and says how many are done then.
    pub fn add_to(
        &self,
        table: &mut Table,
        done: usize,
        subquery: &Subquery,
        outer: &Plan,
    ) -> Result<usize, Error> {
        let (grouping, rest) = (&self.source.groups.grouping, &self.slots[done..]);
        let batch = &rest[..rest.len().min(self.source.batch_size()).min(BLOCK_ROWS)];
        let mut columns = self.source.columns(batch);
        let time = (subquery.is_regrouped || grouping.has_times()).then_some((TIME_COLUMN, Output::Time));
        let merging = if let Body::Groups(outer) = &outer.body { &outer.aggregators[..] } else { &[] };
        let hand = |output| Ok((output, columns.handed(output, merging, subquery.keeps_states)?));
        let handed: Vec<_> =
            time.into_iter().chain(grouping.outputs()).map(hand).collect::<Result<_, Error>>()?;
        let values = handed.iter().map(|((name, _), column)| match column {
            Handed::Values(values) => (*name, Values::Plain(values)),
            Handed::States(kind, states) => (*name, Values::States(*kind, states.clone())),
        });
        table.add(&Vec::from_iter(values), 0..batch.len())?;
        Ok(done + batch.len())
    }
}
