//! Data sources.

use std::sync::Arc;

use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Invalid, TIME_COLUMN, number, time};
use dolmen_segment::{Lists, NULL_ID, Texts};
use foldhash::HashSet;
use serde_json::Value;

use super::Query;
use super::filter::read_type;
use super::names::COLUMNS_MAX;
use crate::plan::{Body, Inline, Input, LOOKUP_COLUMNS, Subquery};
use crate::vector::Vector;

const TYPES: [&str; 5] = ["table", "union", "query", "inline", "lookup"];
const UNION_TABLES_MAX: usize = 1000;
const SUBQUERIES_MAX: usize = 16;

/// Also gives a name for the source. That of a union is no table's, as none has a slash.
pub(super) fn read(json: &Json<'_>, query: &Query<'_, '_>) -> Result<(String, Input), Invalid> {
    let tables = |names: Vec<String>| (names.join("/"), Input::Tables(names));
    if json.value().is_string() {
        return Ok(tables(vec![read_table(json)?]));
    }
    json.object(|fields| {
        let Some(kind) = fields.get("type").filter(|kind| kind.value() != "table") else {
            return Ok(tables(vec![read_table(json)?]));
        };
        match kind.text()? {
            "union" => {
                let list = fields.required("dataSources")?;
                match list.list(read_table)? {
                    names if (1..=UNION_TABLES_MAX).contains(&names.len()) => Ok(tables(names)),
                    _ => Err(list.error(format_args!("a union has from 1 to {UNION_TABLES_MAX} tables"))),
                }
            }
            "query" => {
                let subquery = read_subquery(&fields.required("query")?, query)?;
                Ok((subquery.plan.data_source.clone(), Input::Query(subquery)))
            }
            "inline" => Ok(("inline".into(), Input::Inline(read_inline(fields)?.into()))),
            "lookup" => {
                let name = fields.required("lookup")?;
                Ok((name.text()?.into(), Input::Lookup(name.parse(|name| query.filters.lookup(name))?)))
            }
            _ => Err(kind.unsupported("data source type", &TYPES)),
        }
    })
}

fn read_table(json: &Json<'_>) -> Result<String, Invalid> {
    if let Value::String(name) = json.value() {
        return Ok(name.clone());
    }
    json.object(|fields| match fields.get("type") {
        Some(kind) if kind.text()? != "table" => {
            Err(kind.unsupported("data source type in a union", &["table"]))
        }
        _ => Ok(fields.required("name")?.text()?.into()),
    })
}

fn read_subquery(json: &Json<'_>, outer: &Query<'_, '_>) -> Result<Subquery, Invalid> {
    if outer.nest.depth >= SUBQUERIES_MAX {
        return Err(json.error(format_args!("subqueries may be nested {SUBQUERIES_MAX} deep at most")));
    }
    let (kinds, kind) = (["groupBy", "timeseries", "topN", "scan"], json.fields()?.required("queryType")?);
    if !kinds.contains(&kind.text()?) {
        return Err(kind.unsupported("type of subquery", &kinds));
    }
    let plan = super::read_plan(json, &outer.filters, outer.nest.inward())?;
    if let Body::Groups(grouping) = &plan.body {
        if grouping.layout.has_grand_total {
            return Err(json.error("a subquery cannot have the context key grandTotal"));
        }
        if let Some((name, _)) = grouping.outputs().find(|(name, _)| [TIME_COLUMN, ""].contains(name)) {
            return Err(json.error(format_args!("a subquery cannot have an output named {}", quote(name))));
        }
    }
    let is_regrouped = kind.value() == "groupBy" && outer.fields.required("queryType")?.value() == "groupBy";
    let finalize = json.fields()?.optional("context", |it| it.fields()?.flag("finalize"))?;
    Ok(Subquery { plan: plan.into(), is_regrouped, keeps_states: is_regrouped && finalize != Some(true) })
}

/// The columns of an input that does not consist of segments, if they are known before it is read.
/// Unlike a table it need not have a time.
pub(super) fn columns_of(input: &Input) -> Option<Arc<[Arc<str>]>> {
    match input {
        Input::Tables(_) => None,
        Input::Inline(inline) => Some(inline.names.iter().cloned().collect()),
        Input::Lookup(_) => Some(LOOKUP_COLUMNS.map(Arc::from).into()),
        Input::Query(Subquery { plan, .. }) => match &plan.body {
            Body::Groups(grouping) => {
                let names = grouping.outputs().map(|(name, _)| name);
                Some(
                    grouping
                        .has_times()
                        .then_some(TIME_COLUMN)
                        .into_iter()
                        .chain(names)
                        .map(Arc::from)
                        .collect(),
                )
            }
            Body::Rows(projection) => projection.columns.clone(),
            Body::Segments(_) => None,
        },
    }
}

fn read_inline(fields: &Fields<'_>) -> Result<Inline, Invalid> {
    let (list, mut seen) = (fields.required("columnNames")?, HashSet::default());
    let names = list.list(|name| match name.text()? {
        "" => Err(name.error("a column needs a name")),
        text if seen.insert(text) => Ok(Arc::<str>::from(text)),
        text => Err(name.error(format_args!("the name {} is used twice", quote(text)))),
    })?;
    if names.len() > COLUMNS_MAX {
        return Err(list.error(format_args!("there may be {COLUMNS_MAX} columns at most")));
    }
    let one_for_each = |list: &Json<'_>| match list.value().as_array() {
        Some(items) if items.len() != names.len() => {
            Err(list.error(format_args!("it has {} items, and columnNames has {}", items.len(), names.len())))
        }
        Some(_) => Ok(()),
        None => Err(list.expected("a list")),
    };
    let kinds = fields.optional("columnTypes", |list| {
        one_for_each(list)?;
        list.list(|kind| (!kind.value().is_null()).then(|| read_type(kind)).transpose())
    })?;
    let rows = fields.required("rows")?.list(|row| one_for_each(row).map(|()| row.clone()))?;

    let empty = |(position, name): (usize, &Arc<str>)| {
        let given = kinds.as_ref().and_then(|kinds| kinds[position]);
        let inferred = || infer_type(rows.iter().map(|row| &row.value()[position]));
        match if &**name == TIME_COLUMN { ColumnType::Long } else { given.unwrap_or_else(inferred) } {
            ColumnType::Long => Vector::Long(Vec::new()),
            ColumnType::String => Vector::Text { texts: Texts::default(), lists: Lists::default() },
            kind => Vector::Double(kind, Vec::new()),
        }
    };
    let mut columns: Vec<Vector> = names.iter().enumerate().map(empty).collect();
    for row in &rows {
        for ((cell, column), name) in row.items()?.iter().zip(&mut columns).zip(&names) {
            push_cell(column, cell, &**name == TIME_COLUMN)?;
        }
    }
    Ok(Inline { names, columns, rows: rows.len() })
}

fn infer_type<'a>(values: impl Iterator<Item = &'a Value> + Clone) -> ColumnType {
    let mut values = values.filter(|value| !value.is_null());
    if values.clone().next().is_none() || !values.clone().all(Value::is_number) {
        ColumnType::String
    } else if values.all(Value::is_i64) {
        ColumnType::Long
    } else {
        ColumnType::Double
    }
}

fn push_cell(column: &mut Vector, cell: &Json<'_>, is_time: bool) -> Result<(), Invalid> {
    let (kind, present) = (column.kind(), Some(cell).filter(|cell| !cell.value().is_null()));
    let wrong = || cell.expected(format_args!("a {kind}"));
    let text = || present.map(|cell| cell.scalar_text().map_err(|_| wrong())).transpose();
    match column {
        Vector::Long(values) if is_time && cell.value().is_string() => {
            values.push(Some(cell.parse(time::parse)?))
        }
        Vector::Long(values) if is_time => {
            values.push(present.map(|cell| cell.integer_in(time::MIN..=time::MAX - 1)).transpose()?)
        }
        Vector::Long(values) => {
            values.push(text()?.map(|text| number::parse_long(&text).ok_or_else(wrong)).transpose()?)
        }
        Vector::Double(_, values) => {
            values.push(text()?.map(|text| number::parse_double(&text).ok_or_else(wrong)).transpose()?)
        }
        Vector::Text { texts, lists } => {
            let mut id_of = |value: &Json<'_>| match value.value() {
                Value::Null => Ok(NULL_ID),
                _ => value.scalar_text().map(|text| {
                    texts.push(&text);
                    texts.len() as u32
                }),
            };
            let ids = if cell.value().is_array() { cell.list(id_of)? } else { vec![id_of(cell)?] };
            lists.push(if ids.is_empty() { vec![NULL_ID] } else { ids });
        }
    }
    Ok(())
}
