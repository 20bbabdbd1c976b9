//! The scan query.

use std::sync::Arc;

use dolmen_model::json::Json;
use dolmen_model::{Invalid, TIME_COLUMN};

use super::{Query, read_count, read_limit, source};
use crate::plan::{Input, Projection, RowOrder};

const BATCH_SIZE: usize = 20_480;
/// More than a table may have.
const COLUMNS_MAX: usize = 10_000;

pub(super) fn projection(query: &Query<'_, '_>, input: &Input) -> Result<Projection, Invalid> {
    let fields = query.fields;
    fields.refuse(&["legacy", "descending"])?;
    let columns = fields.list("columns", |column| column.text().map(Arc::from))?;
    if columns.len() > COLUMNS_MAX {
        return Err(fields
            .required("columns")?
            .error(format_args!("a scan may have {COLUMNS_MAX} columns at most")));
    }
    let order_by = fields.list("orderBy", |key| {
        key.object(|key| {
            key.required("columnName")?.choice("column to order a scan by", &[(TIME_COLUMN, ())])?;
            read_order(&key.required("order")?)
        })
    })?;
    let order = fields.optional("order", read_order)?;
    if order_by.first().zip(order).is_some_and(|(&by, order)| order != RowOrder::Any && order != by) {
        return Err(fields.required("order")?.error("it contradicts orderBy"));
    }
    let formats = [("list", false), ("compactedList", true)];
    Ok(Projection {
        columns: if columns.is_empty() { all_columns(query, input)? } else { Some(columns.into()) },
        order: order_by.first().copied().or(order).unwrap_or(RowOrder::Any),
        limit: read_limit(fields, 0)?,
        compacted: fields
            .optional("resultFormat", |format| format.choice("result format", &formats))?
            .unwrap_or(false),
        batch_size: fields
            .optional("batchSize", |size| read_count(size, 0))?
            .filter(|&size| size > 0)
            .unwrap_or(BATCH_SIZE),
        is_subquery: query.nest.is_subquery(&query.context)?,
    })
}

/// `None` if they differ from segment to segment.
fn all_columns(query: &Query<'_, '_>, input: &Input) -> Result<Option<Arc<[Arc<str>]>>, Invalid> {
    let Some(own) = source::columns_of(input) else { return Ok(None) };
    let declared =
        query.fields.list("virtualColumns", |it| it.fields()?.required("name")?.text().map(Arc::from))?;
    Ok(Some(own.iter().cloned().chain(declared.into_iter().filter(|name| !own.contains(name))).collect()))
}

fn read_order(json: &Json<'_>) -> Result<RowOrder, Invalid> {
    json.choice(
        "order",
        &[("none", RowOrder::Any), ("ascending", RowOrder::Ascending), ("descending", RowOrder::Descending)],
    )
}
