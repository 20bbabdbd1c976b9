//! Queries of rows that are in no segment: those of a subquery, of a lookup or of the query itself.
//!
//! They run where the partials are merged. From the inside out, each result becomes a [`Table`] that
//! the next plan reads, and is freed as soon as that plan has no more need of it.

use std::sync::Arc;

use dolmen_model::Interval;
use futures::{StreamExt, TryStreamExt};

use crate::engine::{Partial, Sorted};
use crate::plan::{Body, Input, Subquery};
use crate::runtime::{Budget, Reservation};
use crate::table::Table;
use crate::{Answer, Engine, Error, Plan, finish, scan};

/// What one plan of the chain has found.
struct Stage {
    partials: Vec<Partial>,
    extent: Option<Interval>,
    /// Stands for the table that it read, of which a scan's partial is only a stream.
    memory: Option<Reservation>,
}

impl Engine {
    /// `partials` and `extent` are of the innermost plan.
    pub(crate) async fn answer_nested(
        mut self,
        plan: Arc<Plan>,
        partials: Vec<Partial>,
        extent: Option<Interval>,
    ) -> Result<Answer, Error> {
        // In one account, a query that can never fit is told so at once, and does not wait for room.
        self.account = Some(partials.iter().find_map(Partial::budget).unwrap_or_else(|| self.budget()));
        let (inner, mut table) = (plan.innermost().clone(), Table::new(&self.budget()));
        let mut stage = match &inner.input {
            Input::Tables(_) | Input::Query(_) => Stage { partials, extent, memory: None },
            Input::Inline(inline) => {
                let inline = inline.clone();
                self.read(
                    &inner,
                    self.lane(&plan).run(move || table.add_inline(&inline).map(|()| table)).await?,
                )
                .await?
            }
            Input::Lookup(lookup) => {
                let lookup = lookup.clone();
                self.read(
                    &inner,
                    self.lane(&plan).run(move || table.add_lookup(&lookup).map(|()| table)).await?,
                )
                .await?
            }
        };
        for (subquery, outer) in plan.outer_stages() {
            let table = self.tabulate(subquery, outer, stage).await?;
            stage = self.read(outer, table).await?;
        }
        let Stage { partials, extent, memory } = stage;
        let answer = self.answer(&plan, partials, extent).inspect(move |_| {
            let _held_until_the_stream_ends = &memory;
        });
        Ok(answer.boxed())
    }

    /// A table has no first or last time, so as in Druid every bucket of the plan's intervals is filled.
    async fn read(&self, plan: &Arc<Plan>, table: Table) -> Result<Stage, Error> {
        let own = plan.clone();
        let (slices, memory) = self.lane(plan).run(move || table.into_slices(&own)).await?;
        let partials = vec![self.run(plan, slices).await?];
        let memory = matches!(plan.body, Body::Rows(_)).then_some(memory);
        Ok(Stage { partials, extent: Some(Interval::ETERNITY), memory })
    }

    /// Finishes a subquery.
    async fn tabulate(&self, subquery: &Subquery, outer: &Arc<Plan>, stage: Stage) -> Result<Table, Error> {
        let (plan, Stage { partials, extent, memory: _held }) = (subquery.plan.clone(), stage);
        let (lane, mut table) = (self.lane(&plan), Table::new(&self.budget()));
        match &plan.body {
            Body::Groups(grouping) => {
                let groups = self.job(&plan, grouping).merge(Sorted::new(partials).groups).await?;
                let (subquery, outer) = (subquery.clone(), outer.clone());
                let ordered = lane.run(move || finish::order(groups, &plan.intervals, extent)).await?;
                let (mut table, mut done) = (Some(table), 0);
                let fill = lane.run_steps(move || {
                    let Some(filling) = &mut table else { return Ok(None) };
                    done = ordered.add_to(filling, done, &subquery, &outer)?;
                    Ok(table.take_if(|_| done == ordered.len()))
                });
                fill.await
            }
            Body::Rows(projection) => {
                let Sorted { rows, streams, .. } = Sorted::new(partials);
                let mut rows = scan::merged(projection, rows);
                let fill = async move {
                    while let Some(pieces) = rows.try_next().await? {
                        let add = move || {
                            pieces.iter().try_for_each(|piece| table.add_piece(piece)).map(|()| table)
                        };
                        table = lane.run(add).await?;
                    }
                    Ok(table)
                };
                fill.await.map_err(|error| blame_size(error, &self.budget(), &streams))
            }
            Body::Segments(_) => Err(Error::Internal("a segmentMetadata query has no rows".into())),
        }
    }
}

/// A scan's streams have accounts of their own, so to them and to its table the rest of the query looks like
/// other queries. If together they need more than there is, waiting will not help.
fn blame_size(error: Error, table: &Budget, streams: &[Budget]) -> Error {
    let needed = table.most() + streams.iter().map(Budget::most).sum::<usize>();
    match error {
        Error::Busy if needed > table.limit() => Error::TooLarge(format!(
            "the rows of a subquery, and the scan that reads them, need more than the {} MiB of memory that \
             queries have; ask it for fewer rows or columns, or raise --memory",
            table.limit() >> 20
        )),
        other => other,
    }
}
