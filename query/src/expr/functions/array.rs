//! Arrays and multi-value strings. Where an array is wanted, a single value is an array of one.

use std::iter;

use dolmen_model::ColumnType;

use super::Shape::{Any, Array, Single};
use super::arguments::{Arguments, Outcome, Stop};
use super::{Apply, Body, Function, Gives, MANY, function, plain};
use crate::expr::Value;
use crate::expr::budget::{check_array, check_text};
use crate::expr::value::{common_type, order};

pub const TABLE: &[Function] = &[
    plain("array", 1..=MANY, |call| {
        let items = (0..call.count()).map(|position| call.single(position));
        Ok(Value::checked_array(items.collect::<Result<_, _>>()?)?)
    })
    .giving_array()
    .giving(Gives::Widest),
    plain("array_length", 1..=1, |call| Ok((call.some(0)?.items().len() as i64).into())).taking(&[Array]),
    plain("array_offset", 2..=2, |call| item(call, 0)).taking(&[Array, Single]).giving(Gives::Argument(0)),
    plain("array_ordinal", 2..=2, |call| item(call, 1)).taking(&[Array, Single]).giving(Gives::Argument(0)),
    plain("array_offset_of", 2..=2, |call| index(call, 0)).taking(&[Array, Single]),
    plain("array_ordinal_of", 2..=2, |call| index(call, 1)).taking(&[Array, Single]),
    plain("array_contains", 2..=2, |call| {
        Ok(each_is_in(&call.take(1), &call.some(0)?).all(|is_in| is_in).into())
    })
    .taking(&[Array, Any])
    .giving(Gives::Truth),
    plain("array_overlap", 2..=2, |call| {
        Ok(each_is_in(&call.take(1), &call.some(0)?).any(|is_in| is_in).into())
    })
    .taking(&[Array])
    .giving(Gives::Truth),
    plain("scalar_in_array", 2..=2, |call| {
        let value = call.single(0)?;
        let is_in = each_is_in(&value, &call.some(1)?).any(|is_in| is_in);
        Ok((is_in || !value.is_null()).then_some(is_in).into())
    })
    .taking(&[Single, Array])
    .giving(Gives::Truth),
    plain("array_append", 2..=2, |call| array(joined(&call.some(0)?, &call.single(1)?)))
        .taking(&[Array, Single])
        .giving_array()
        .giving(Gives::Argument(0)),
    plain("array_prepend", 2..=2, |call| {
        let mut items = joined(&call.some(1)?, &call.single(0)?);
        items.rotate_right(1);
        array(items)
    })
    .taking(&[Single, Array])
    .giving_array()
    .giving(Gives::Argument(1)),
    plain("array_concat", 2..=2, |call| array(concatenated(call)?))
        .taking(&[Array])
        .giving_array()
        .giving(Gives::Argument(0)),
    plain("array_set_add", 2..=2, |call| array(distinct(joined(&call.some(0)?, &call.single(1)?))))
        .taking(&[Array, Single])
        .giving_array()
        .giving(Gives::Argument(0)),
    plain("array_set_add_all", 2..=2, |call| array(distinct(concatenated(call)?)))
        .taking(&[Array])
        .giving_array()
        .giving(Gives::Argument(0)),
    plain("array_slice", 2..=3, slice).taking(&[Array, Single]).giving_array().giving(Gives::Argument(0)),
    plain("array_to_string", 2..=2, join).taking(&[Array, Single]).giving(Gives::Text),
    plain("mv_to_array", 1..=1, strings).taking(&[Array]).giving_array().giving(Gives::Text),
    plain("array_to_mv", 1..=1, strings).taking(&[Array]).giving_array().giving(Gives::Text),
    plain("mv_harmonize_nulls", 1..=1, |call| match call.values[0].items() {
        [] | [Value::Null] => array(vec![Value::Null]),
        _ => strings(call),
    })
    .taking(&[Array])
    .giving_array()
    .giving(Gives::Text),
    function("map", 2..=2, Body::Apply(Apply::Map)).giving_array(),
    function("cartesian_map", 2..=MANY, Body::Apply(Apply::Map)).giving_array(),
    function("filter", 2..=2, Body::Apply(Apply::Filter)).giving_array(),
    function("fold", 3..=3, Body::Apply(Apply::Fold)),
    function("cartesian_fold", 3..=MANY, Body::Apply(Apply::Fold)),
    function("any", 2..=2, Body::Apply(Apply::Any)),
    function("all", 2..=2, Body::Apply(Apply::All)),
];

fn array(items: Vec<Value<'_>>) -> Outcome<'_> {
    Ok(Value::checked_array(items)?)
}

fn item<'a>(call: &mut Arguments<'_, 'a>, first: i64) -> Outcome<'a> {
    let (array, index) = (call.some(0)?, usize::try_from(call.long(1)?.saturating_sub(first)));
    index.ok().and_then(|index| array.items().get(index)).cloned().ok_or(Stop::Null)
}

fn index<'a>(call: &mut Arguments<'_, 'a>, first: i64) -> Outcome<'a> {
    let array = call.some(0)?;
    let sought = exactly_as(common_type(array.items()), call.single(1)?).ok_or(Stop::Null)?;
    Ok(array
        .items()
        .iter()
        .position(|item| order(item, &sought).is_eq())
        .map(|index| index as i64 + first)
        .into())
}

/// A value in the type of an array's values, if it can equal one of that type.
fn exactly_as(kind: Option<ColumnType>, value: Value<'_>) -> Option<Value<'_>> {
    let (was_null, number) = (value.is_null(), value.to_double());
    match value.cast(kind) {
        Value::Null if !was_null => None,
        Value::Long(long) if number != Some(long as f64) => None,
        cast => Some(cast),
    }
}

/// Whether each of the `sought` values is in `array`.
fn each_is_in<'v>(sought: &'v Value<'_>, array: &'v Value<'_>) -> impl Iterator<Item = bool> + 'v {
    const SCANS_MAX: usize = 8;
    let (sought, items): (&[Value<'v>], &[Value<'v>]) = (sought.items(), array.items());
    let kind = common_type(items);
    let sorted = (sought.len() > SCANS_MAX).then(|| distinct(items.iter().map(Value::borrowed).collect()));
    sought.iter().map(move |value| {
        exactly_as(kind, value.borrowed()).is_some_and(|value| match &sorted {
            Some(sorted) => sorted.binary_search_by(|item| order(item, &value)).is_ok(),
            None => items.iter().any(|item| order(item, &value).is_eq()),
        })
    })
}

/// The values of `array`, then those of `more` in its type.
fn joined<'a>(array: &Value<'a>, more: &Value<'a>) -> Vec<Value<'a>> {
    let kind = common_type(array.items());
    array.items().iter().cloned().chain(more.items().iter().map(|item| item.clone().cast(kind))).collect()
}

fn concatenated<'a>(call: &mut Arguments<'_, 'a>) -> Result<Vec<Value<'a>>, Stop> {
    Ok(joined(&call.some(0)?, &call.some(1)?))
}

fn distinct(mut items: Vec<Value<'_>>) -> Vec<Value<'_>> {
    items.sort_unstable_by(order);
    items.dedup_by(|a, b| order(a, b).is_eq());
    items
}

/// As in Druid, places beyond the end are filled with nulls.
fn slice<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    let whole = call.some(0)?;
    let length = whole.items().len() as i64;
    let (start, end) = (call.long(1)?, call.long_or(2, length)?);
    if !(0..=length.min(end)).contains(&start) {
        return Err(Stop::Null);
    }
    let count = (end - start) as usize;
    check_array(count)?;
    array(
        whole.items()[start as usize..]
            .iter()
            .cloned()
            .chain(iter::repeat(Value::Null))
            .take(count)
            .collect(),
    )
}

fn join<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    let (array, separator) = (call.some(0)?, call.text(1)?);
    if matches!(array.items(), [] | [Value::Null]) {
        return Err(Stop::Null);
    }
    check_text(separator.len().saturating_mul(array.items().len() - 1))?;
    let texts = array.items().iter().map(|item| item.borrowed().into_text().unwrap_or("null".into()));
    Ok(texts.collect::<Vec<_>>().join(&*separator).into())
}

fn strings<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    array(call.some(0)?.items().iter().map(|item| item.clone().into_text().into()).collect())
}
