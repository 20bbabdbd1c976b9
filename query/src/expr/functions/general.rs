//! Casts, choices, tests for null, and the greatest and least of some values.

use std::cmp::Ordering;

use dolmen_model::{Invalid, invalid};

use super::arguments::{Arguments, Outcome, Settings};
use super::operators::equality;
use super::{Body, Form, Function, Gives, Kernel, MANY, Shape, function, kernel, plain, prepared};
use crate::expr::value::{common_type, order};
use crate::expr::{Type, Value};

pub const TABLE: &[Function] = &[
    prepared("cast", 2..=2, &[1], cast).taking(&[Shape::Result]).giving(Gives::Named),
    function("if", 3..=3, Body::Form(Form::Searched)),
    function("case_searched", 2..=MANY, Body::Form(Form::Searched)),
    function("case_simple", 3..=MANY, Body::Form(Form::Simple)),
    function("nvl", 2..=2, Body::Form(Form::Coalesce)).taking(&[Shape::Result]),
    function("coalesce", 1..=MANY, Body::Form(Form::Coalesce)).taking(&[Shape::Result]),
    plain("isnull", 1..=1, |call| Ok(call.take(0).is_null().into()))
        .taking(&[Shape::Any])
        .giving(Gives::Truth),
    plain("notnull", 1..=1, |call| Ok((!call.take(0).is_null()).into()))
        .taking(&[Shape::Any])
        .giving(Gives::Truth),
    plain("istrue", 1..=1, |call| Ok((call.single(0)?.truth() == Some(true)).into())).giving(Gives::Truth),
    plain("isfalse", 1..=1, |call| Ok((call.single(0)?.truth() == Some(false)).into())).giving(Gives::Truth),
    plain("nottrue", 1..=1, |call| Ok((call.single(0)?.truth() != Some(true)).into())).giving(Gives::Truth),
    plain("notfalse", 1..=1, |call| Ok((call.single(0)?.truth() != Some(false)).into())).giving(Gives::Truth),
    plain("notdistinctfrom", 2..=2, |call| Ok(are_alike(call).into()))
        .taking(&[Shape::Alike])
        .giving(Gives::Truth),
    plain("isdistinctfrom", 2..=2, |call| Ok((!are_alike(call)).into()))
        .taking(&[Shape::Alike])
        .giving(Gives::Truth),
    prepared("lookup", 2..=3, &[1, 2], lookup).giving(Gives::Text),
    plain("greatest", 0..=MANY, |call| extreme(call, Ordering::Greater)).giving(Gives::Widest),
    plain("least", 0..=MANY, |call| extreme(call, Ordering::Less)).giving(Gives::Widest),
];

fn cast(settings: &Settings<'_>) -> Result<Kernel, Invalid> {
    let Type { kind, is_array, .. } =
        settings.parse(1, Type::named)?.ok_or_else(|| invalid!("the type is null"))?;
    kernel(move |call| {
        let value = call.some(0)?;
        if is_array || value.items().len() > 1 {
            return Ok(Value::Array(value.items().iter().map(|item| item.clone().cast(kind)).collect()));
        }
        Ok(value.into_single()?.cast(kind))
    })
}

/// Equality in which null equals null and nothing else.
fn are_alike(call: &mut Arguments<'_, '_>) -> bool {
    call.values.iter().all(Value::is_null) || equality(call).unwrap_or(false)
}

fn lookup(settings: &Settings<'_>) -> Result<Kernel, Invalid> {
    let lookup = settings.parse(1, |name| settings.filters.lookup(name))?;
    let lookup = lookup.ok_or_else(|| invalid!("the name of the lookup is null"))?;
    let missing = settings.get(2).and_then(|value| value.borrowed().into_text()).map(String::from);
    kernel(move |call| {
        let key = call.single(0)?.into_text();
        Ok(key.and_then(|key| lookup.get(&key)).or(missing.as_deref()).map(String::from).into())
    })
}

fn extreme<'a>(call: &mut Arguments<'_, 'a>, side: Ordering) -> Outcome<'a> {
    for position in 0..call.count() {
        call.values[position] = call.single(position)?;
    }
    let kind = common_type(&*call.values);
    let values = (0..call.count()).map(|position| call.take(position).cast(kind));
    // As in `min` and `max`, NaN wins either way.
    let is_nan = |value: &Value<'_>| matches!(value, Value::Double(double) if double.is_nan());
    let further = |best, value| {
        if is_nan(&value) || (order(&value, &best) == side && !is_nan(&best)) { value } else { best }
    };
    Ok(values.filter(|value| !value.is_null()).reduce(further).unwrap_or_default())
}
