//! The operators. Arithmetic on longs wraps around, as in Java.

use std::cmp::Ordering;

use dolmen_model::invalid;

use super::arguments::{Arguments, Number, Numbers, Outcome, Stop};
use super::{Body, Form, Function, Gives, Shape, function, plain};
use crate::expr::Value;
use crate::expr::value::{common_type, compare, equals, order};

pub const TABLE: &[Function] = &[
    function("&&", 2..=2, Body::Form(Form::And)),
    function("||", 2..=2, Body::Form(Form::Or)),
    plain("!", 1..=1, |call| Ok(call.single(0)?.truth().map(|truth| !truth).into())).giving(Gives::Truth),
    plain("<", 2..=2, |call| Ok(comparison(call)?.is_lt().into()))
        .taking(&[Shape::Alike])
        .giving(Gives::Truth),
    plain("<=", 2..=2, |call| Ok(comparison(call)?.is_le().into()))
        .taking(&[Shape::Alike])
        .giving(Gives::Truth),
    plain(">", 2..=2, |call| Ok(comparison(call)?.is_gt().into()))
        .taking(&[Shape::Alike])
        .giving(Gives::Truth),
    plain(">=", 2..=2, |call| Ok(comparison(call)?.is_ge().into()))
        .taking(&[Shape::Alike])
        .giving(Gives::Truth),
    plain("==", 2..=2, |call| Ok(equality(call)?.into())).taking(&[Shape::Alike]).giving(Gives::Truth),
    plain("!=", 2..=2, |call| Ok((!equality(call)?).into())).taking(&[Shape::Alike]).giving(Gives::Truth),
    plain("+", 2..=2, add).giving(Gives::Sum),
    plain("-", 1..=2, subtract).giving(Gives::Number),
    plain("*", 2..=2, |call| {
        Ok(match operands(call)? {
            Numbers::Longs(x, y) => x.wrapping_mul(y).into(),
            Numbers::Doubles(x, y) => (x * y).into(),
        })
    })
    .giving(Gives::Number),
    plain("/", 2..=2, |call| divide(operands(call)?)).giving(Gives::Number),
    plain("%", 2..=2, |call| match operands(call)? {
        Numbers::Longs(_, 0) => Err(division_by_zero()),
        Numbers::Longs(x, y) => Ok(x.wrapping_rem(y).into()),
        Numbers::Doubles(x, y) => Ok((x % y).into()),
    })
    .giving(Gives::Number),
    plain("^", 2..=2, |call| match operands(call)? {
        Numbers::Longs(x, y) => match u32::try_from(y) {
            Ok(power) => Ok(x.wrapping_pow(power).into()),
            Err(_) => Err(invalid!("a long cannot be raised to the power {y}; use pow").into()),
        },
        Numbers::Doubles(x, y) => Ok(x.powf(y).into()),
    })
    .giving(Gives::Number),
];

/// What a filter makes of an expression. It has no name in the language.
pub static TRUTH: Function = plain("truth", 1..=1, |call| {
    let value = call.take(0);
    Ok(Value::truth_of_any(value.items()).into())
})
.giving(Gives::Truth);

pub fn equality(call: &mut Arguments<'_, '_>) -> Result<bool, Stop> {
    match &*call.values {
        [Value::Array(_), _] | [_, Value::Array(_)] => Ok(comparison(call)?.is_eq()),
        values => equals(&values[0], &values[1]).ok_or(Stop::Null),
    }
}

fn comparison(call: &mut Arguments<'_, '_>) -> Result<Ordering, Stop> {
    match (call.some(0)?, call.some(1)?) {
        (x @ Value::Array(_), y) | (x, y @ Value::Array(_)) => {
            let (x, y) = (x.items(), y.items());
            let mut orders = x.iter().zip(y).map(|(x, y)| {
                let kind = common_type([x, y]);
                order(&x.borrowed().cast(kind), &y.borrowed().cast(kind))
            });
            Ok(orders.find(|order| order.is_ne()).unwrap_or(x.len().cmp(&y.len())))
        }
        (x, y) => compare(&x, &y).ok_or(Stop::Null),
    }
}

fn operands(call: &mut Arguments<'_, '_>) -> Result<Numbers, Stop> {
    match (call.single(0)?, call.single(1)?) {
        (x @ Value::Text(_), y @ Value::Text(_)) => {
            Err(invalid!("{x} and {y} are both strings; cast them to LONG or DOUBLE").into())
        }
        (x, y) => Numbers::of(&x, &y),
    }
}

fn add<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    Ok(match (call.single(0)?, call.single(1)?) {
        (Value::Text(x), Value::Text(y)) => (x + y).into(),
        (x, y) => match Numbers::of(&x, &y)? {
            Numbers::Longs(x, y) => x.wrapping_add(y).into(),
            Numbers::Doubles(x, y) => (x + y).into(),
        },
    })
}

fn subtract<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    if call.count() == 2 {
        return Ok(match operands(call)? {
            Numbers::Longs(x, y) => x.wrapping_sub(y).into(),
            Numbers::Doubles(x, y) => (x - y).into(),
        });
    }
    Ok(match call.strict_number(0)? {
        Number::Long(x) => x.wrapping_neg().into(),
        Number::Double(x) => (-x).into(),
    })
}

pub fn divide<'a>(numbers: Numbers) -> Outcome<'a> {
    match numbers {
        Numbers::Longs(_, 0) => Err(division_by_zero()),
        Numbers::Longs(x, y) => Ok(x.wrapping_div(y).into()),
        Numbers::Doubles(x, y) => Ok((x / y).into()),
    }
}

fn division_by_zero() -> Stop {
    invalid!("a long is divided by zero; safe_divide gives null instead").into()
}
