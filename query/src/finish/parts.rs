//! Ordering some of the groups of an answer that [spills](crate::spill).

use dolmen_model::Timestamp;

use super::columns::Source;
use super::{Ordered, SORT_BYTES_PER_GROUP, check_sums, having, order};
use crate::Error;
use crate::group::Groups;
use crate::plan::{Limit, Output};
use crate::vector::Vector;

impl Ordered {
    /// Those of some whole groups that may be in the answer.
    pub fn partition(groups: Groups, first_time: Timestamp) -> Result<Self, Error> {
        check_sums(&groups)?;
        let (slots, limit) = (groups.table.groups(), Limit { offset: 0, count: groups.grouping.limit.end() });
        Self::part(groups, slots, first_time, |source, slots| {
            order::sort_and_limit(source, having::keep(source, slots), limit)
        })
    }

    /// All of `slots`.
    pub fn window(groups: Groups, slots: Vec<u32>, first_time: Timestamp) -> Result<Self, Error> {
        Self::part(groups, slots, first_time, |source, slots| {
            order::sort_and_limit(source, slots, Limit::NONE)
        })
    }

    fn part(
        groups: Groups,
        slots: Vec<u32>,
        first_time: Timestamp,
        sort: impl FnOnce(&Source, Vec<u32>) -> Vec<u32>,
    ) -> Result<Self, Error> {
        let mut memory = groups.budget.reservation();
        memory.cover(slots.len() * SORT_BYTES_PER_GROUP)?;
        let source = Source { groups, first_time, is_void: false };
        Ok(Self { slots: sort(&source, slots), source, buckets: Vec::new(), total: None, _memory: memory })
    }

    pub fn groups(&self) -> &Groups {
        &self.source.groups
    }

    pub fn slots(&self) -> &[u32] {
        &self.slots
    }

    pub fn set_slots(&mut self, slots: Vec<u32>) {
        self.slots = slots;
    }

    /// The time of the one bucket of granularity `all`.
    pub fn first_time(&self) -> Timestamp {
        self.source.first_time
    }

    /// The time of each row.
    pub fn times(&self) -> Vec<Option<Timestamp>> {
        match &*self.source.columns(&self.slots).get(Output::Time) {
            Vector::Long(times) => times.clone(),
            _ => Vec::new(),
        }
    }
}
