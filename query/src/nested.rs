//! Queries of rows that are in no segment: those of a subquery, of a lookup or of the query itself.
//!
//! They run where the partials are merged. From the inside out, each result becomes a [`Table`] that
//! the next plan reads, and is freed as soon as that plan has no more need of it. In a query that spills,
//! a plan that groups reads its table a part at a time, so that may have any size.

use std::sync::Arc;

use dolmen_model::Interval;
use futures::{StreamExt, TryStreamExt};

use crate::engine::{Partial, Sorted, of_another_plan};
use crate::finish::Ordered;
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
            let mut earlier = Vec::new();
            let table = self.tabulate(subquery, outer, stage, &mut earlier).await?;
            stage = self.read(outer, table).await?;
            stage.partials.append(&mut earlier);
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

    /// Finishes a subquery. `earlier` gets what `outer` has made of any rows that are not in the table.
    async fn tabulate(
        &self,
        subquery: &Subquery,
        outer: &Arc<Plan>,
        stage: Stage,
        earlier: &mut Vec<Partial>,
    ) -> Result<Table, Error> {
        let (plan, Stage { partials, extent, memory: _held }) = (subquery.plan.clone(), stage);
        let (lane, mut table) = (self.lane(&plan), Table::new(&self.budget()));
        let Sorted { groups, spilled, rows, streams, .. } = Sorted::new(partials);
        match &plan.body {
            Body::Groups(_) if let Some(spill) = self.spill(&plan)? => {
                let (_, mut merger) = spill.order(spilled, groups, extent).await?;
                while let Some(window) = merger.next().await? {
                    table = self.add_groups(window, table, subquery, outer).await?;
                    table = self.relieve(table, outer, earlier).await?;
                }
                Ok(table)
            }
            Body::Groups(_) if spilled.groups() > 0 => Err(of_another_plan()),
            Body::Groups(grouping) => {
                let groups = self.job(&plan, grouping).merge(groups).await?;
                let ordered = lane.run(move || finish::order(groups, &plan.intervals, extent)).await?;
                self.add_groups(ordered, table, subquery, outer).await
            }
            Body::Rows(projection) => {
                let mut rows = scan::merged(projection, rows);
                let fill = async move {
                    while let Some(pieces) = rows.try_next().await? {
                        let add = move || {
                            pieces.iter().try_for_each(|piece| table.add_piece(piece)).map(|()| table)
                        };
                        table = self.relieve(lane.run(add).await?, outer, earlier).await?;
                    }
                    Ok(table)
                };
                fill.await.map_err(|error| blame_size(error, &self.budget(), &streams))
            }
            Body::Segments(_) => Err(Error::Internal("a segmentMetadata query has no rows".into())),
        }
    }

    async fn add_groups(
        &self,
        ordered: Ordered,
        table: Table,
        subquery: &Subquery,
        outer: &Arc<Plan>,
    ) -> Result<Table, Error> {
        let (lane, subquery, outer) = (self.lane(outer), subquery.clone(), outer.clone());
        let (mut table, mut done) = (Some(table), 0);
        let fill = lane.run_steps(move || {
            let Some(filling) = &mut table else { return Ok(None) };
            done = ordered.add_to(filling, done, &subquery, &outer)?;
            Ok(table.take_if(|_| done == ordered.len()))
        });
        fill.await
    }

    /// In a query that spills, has `outer` group the rows of a table that has grown large, and gives a new one.
    async fn relieve(
        &self,
        table: Table,
        outer: &Arc<Plan>,
        found: &mut Vec<Partial>,
    ) -> Result<Table, Error> {
        let (Some(_), Body::Groups(grouping)) = (&outer.workspace, &outer.body) else { return Ok(table) };
        if table.bytes() < self.budget().limit() / 16 {
            return Ok(table);
        }
        found.extend(self.read(outer, table).await?.partials);
        if self.spill(outer)?.is_none() {
            let groups = Sorted::new(std::mem::take(found)).groups;
            found.push(Partial::of(self.job(outer, grouping).merge(groups).await?));
        }
        Ok(Table::new(&self.budget()))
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
