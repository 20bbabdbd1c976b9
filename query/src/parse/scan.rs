//! The scan query.

use std::sync::Arc;

use dolmen_model::json::Json;
use dolmen_model::{Invalid, TIME_COLUMN};

use super::{Query, read_count, read_limit};
use crate::plan::{Projection, RowOrder};

const BATCH_SIZE: usize = 20_480;

pub(super) fn projection(query: &Query<'_, '_>) -> Result<Projection, Invalid> {
    let fields = query.fields;
    fields.refuse(&["legacy", "descending"])?;
    let columns = fields.list("columns", |column| column.text().map(Arc::from))?;
    let order_by = fields.list("orderBy", |key| {
        key.object(|key| {
            key.required("columnName")?.choice("column to order a scan by", &[(TIME_COLUMN, ())])?;
            read_order(&key.required("order")?)
        })
    })?;
    let order = fields.optional("order", read_order)?;
    let formats = [("list", false), ("compactedList", true)];
    Ok(Projection {
        columns: (!columns.is_empty()).then(|| columns.into()),
        order: order_by.first().copied().or(order).unwrap_or(RowOrder::Any),
        limit: read_limit(fields, 0)?,
        compacted: fields
            .optional("resultFormat", |format| format.choice("result format", &formats))?
            .unwrap_or(false),
        batch_size: fields
            .optional("batchSize", |size| read_count(size, 0))?
            .filter(|&size| size > 0)
            .unwrap_or(BATCH_SIZE),
    })
}

fn read_order(json: &Json<'_>) -> Result<RowOrder, Invalid> {
    json.choice(
        "order",
        &[("none", RowOrder::Any), ("ascending", RowOrder::Ascending), ("descending", RowOrder::Descending)],
    )
}
