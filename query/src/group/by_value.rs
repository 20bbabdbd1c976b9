//! Grouping by a virtual column that makes one string of one stored string.
//!
//! Such an expression is no more than an extraction, so it too is folded into the map from a segment's
//! dictionary to the node's keys, and only the first query computes it.

use std::sync::Arc;

use dolmen_model::ColumnType;
use dolmen_segment::{Column, NULL_ID, Segment, StringColumn};

use super::Keys;
use super::dimension::Strings;
use crate::derived::Recipe;
use crate::expr::{Expression, OneText};
use crate::plan::Dimension;
use crate::runtime::check_awaited;
use crate::{Error, Plan};

/// The expression of `dimension`, if it is such a one, and what names its keys in the node's cache.
pub fn expression_of<'a>(plan: &'a Plan, dimension: &Dimension) -> Option<(&'a Expression, Dimension)> {
    let columns = &plan.virtual_columns;
    let position = *columns.positions.get(&dimension.column).filter(|_| dimension.extraction.is_none())?;
    let Recipe::Expression(expression, None | Some(ColumnType::String)) = &columns.recipes[position] else {
        return None;
    };
    let ([input], false) = (expression.columns(), expression.is_column()) else { return None };
    let typed = expression.typed(&[Some(ColumnType::String)]);
    let (plain, recipe) = (
        Dimension::plain(String::new(), input.clone(), dimension.kind),
        *columns.digests.get(&dimension.column)?,
    );
    (typed.kind == Some(ColumnType::String) && !typed.is_array && !typed.is_mixed && !columns.has(input))
        .then(|| (&**expression, Dimension { recipe: Some(recipe), ..plain }))
}

/// `None` if the virtual column must be made after all. `reads_all` if no filter leaves out rows.
pub fn bind(
    expression: &Expression,
    segment: &Segment,
    keys: &Keys,
    reads_all: bool,
) -> Result<Option<Strings>, Error> {
    /// With so many rows for each value, even a filtered query is likely to meet most values.
    const ROWS_PER_VALUE: usize = 4;
    let Some(Column::String(column)) = segment.column(&expression.columns()[0])? else { return Ok(None) };
    if column.is_multi_value() {
        return Ok(None);
    }
    let mut map = keys.map(segment.instance(), column);
    if map.is_none()
        && (reads_all || column.dictionary().id_count() as usize * ROWS_PER_VALUE <= segment.rows())
    {
        map = make_map(expression, column, keys)?;
        map.iter().try_for_each(|map| keys.keep_map(segment.instance(), column, map.clone()))?;
    }
    Ok(map.map(|map| Strings::mapped(segment, column, map)))
}

/// It gives up where a value fails or the results are bulky, as no row that counts need have them.
fn make_map(
    expression: &Expression,
    column: &StringColumn,
    keys: &Keys,
) -> Result<Option<Arc<[u32]>>, Error> {
    let count = column.dictionary().id_count() as usize;
    let id_of = |text: Option<&str>| {
        check_awaited()?;
        let Ok(value) = expression.value(&OneText(text)) else { return Ok(None) };
        let [item] = value.items() else { return Ok(None) };
        match item.borrowed().into_text() {
            Some(text) if !keys.has_room_for(4 * count + 2 * text.len()) => Ok(None),
            Some(text) => keys.writer().text(&text).map(Some),
            None => Ok(keys.has_room_for(4 * count).then_some(NULL_ID)),
        }
    };
    let Some(null) = id_of(None)? else { return Ok(None) };
    let mut map = Vec::with_capacity(count);
    map.push(null);
    for page in column.dictionary().pages() {
        for text in page?.iter() {
            let Some(id) = id_of(Some(text))? else { return Ok(None) };
            map.push(id);
        }
    }
    Ok(Some(map.into()))
}
