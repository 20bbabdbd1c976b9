//! Mathematics, with the results of `java.lang.Math`.

use std::f64::consts::PI;

use super::arguments::{Arguments, Number, Numbers, Outcome, Stop};
use super::digits::Digits;
use super::operators::divide;
use super::{Body, Function, Gives, function, plain};
use crate::expr::Value;

pub const TABLE: &[Function] = &[
    plain("abs", 1..=1, |call| {
        Ok(match call.number(0)? {
            Number::Long(x) => x.wrapping_abs().into(),
            Number::Double(x) => x.abs().into(),
        })
    })
    .giving(Gives::Number),
    real("acos", f64::acos),
    real("asin", f64::asin),
    real("atan", f64::atan),
    real_pair("atan2", f64::atan2),
    real("cbrt", f64::cbrt),
    real("ceil", f64::ceil),
    real_pair("copysign", f64::copysign),
    real("cos", f64::cos),
    real("cosh", f64::cosh),
    real("cot", |x| x.cos() / x.sin()),
    plain("div", 2..=2, |call| Ok(divide(call.numbers()?)?.to_long().into())),
    real("exp", f64::exp),
    real("expm1", f64::exp_m1),
    real("floor", f64::floor),
    plain("getExponent", 1..=1, |call| Ok(exponent(call.number(0)?.double()).into())),
    real_pair("hypot", f64::hypot),
    real("log", f64::ln),
    real("log10", f64::log10),
    real("log1p", f64::ln_1p),
    plain("max", 2..=2, |call| Ok(either(call.numbers()?, i64::max, f64::max))).giving(Gives::Number),
    plain("min", 2..=2, |call| Ok(either(call.numbers()?, i64::min, f64::min))).giving(Gives::Number),
    real_pair("nextafter", next_after),
    real("nextUp", f64::next_up),
    plain("pi", 0..=0, |_| Ok(PI.into())).giving(Gives::Double),
    real_pair("pow", f64::powf),
    real_pair("remainder", remainder),
    real("rint", f64::round_ties_even),
    plain("round", 1..=2, round).giving(Gives::Argument(0)),
    plain("safe_divide", 2..=2, |call| match call.numbers()? {
        numbers if numbers.doubles().1 == 0.0 => Err(Stop::Null),
        numbers => divide(numbers),
    })
    .giving(Gives::Number),
    real_pair("scalb", scale),
    real("signum", |x| if x == 0.0 { x } else { x.signum() }),
    real("sin", f64::sin),
    real("sinh", f64::sinh),
    real("sqrt", f64::sqrt),
    real("tan", f64::tan),
    real("tanh", f64::tanh),
    real("todegrees", f64::to_degrees),
    real("toradians", f64::to_radians),
    real("ulp", ulp),
    plain("bitwiseAnd", 2..=2, |call| bits(call, |x, y| x & y)),
    plain("bitwiseOr", 2..=2, |call| bits(call, |x, y| x | y)),
    plain("bitwiseXor", 2..=2, |call| bits(call, |x, y| x ^ y)),
    plain("bitwiseShiftLeft", 2..=2, |call| bits(call, |x, y| x.wrapping_shl(y as u32))),
    plain("bitwiseShiftRight", 2..=2, |call| bits(call, |x, y| x.wrapping_shr(y as u32))),
    plain("bitwiseComplement", 1..=1, |call| Ok((!call.long(0)?).into())),
    plain("bitwiseConvertDoubleToLongBits", 1..=1, |call| Ok(call.double(0)?.to_bits().cast_signed().into())),
    plain("bitwiseConvertLongBitsToDouble", 1..=1, |call| {
        Ok(f64::from_bits(call.long(0)?.cast_unsigned()).into())
    })
    .giving(Gives::Double),
];

const fn real(name: &'static str, compute: fn(f64) -> f64) -> Function {
    function(name, 1..=1, Body::Real(compute))
}

const fn real_pair(name: &'static str, compute: fn(f64, f64) -> f64) -> Function {
    function(name, 2..=2, Body::RealPair(compute))
}

fn bits<'a>(call: &mut Arguments<'_, 'a>, compute: fn(i64, i64) -> i64) -> Outcome<'a> {
    Ok(compute(call.long(0)?, call.long(1)?).into())
}

fn either(numbers: Numbers, longs: fn(i64, i64) -> i64, doubles: fn(f64, f64) -> f64) -> Value<'static> {
    match numbers {
        Numbers::Longs(x, y) => longs(x, y).into(),
        Numbers::Doubles(x, y) if x.is_nan() || y.is_nan() => f64::NAN.into(),
        // Rust leaves open which of the two zeros it gives. Their bits order as Java orders them.
        Numbers::Doubles(x, y) if x == y => {
            f64::from_bits(longs(x.to_bits().cast_signed(), y.to_bits().cast_signed()).cast_unsigned()).into()
        }
        Numbers::Doubles(x, y) => doubles(x, y).into(),
    }
}

fn round<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    /// Any long is less than half of ten to this power.
    const LONG_DIGITS: u64 = 20;
    Ok(match (call.strict_number(0)?, call.long_or(1, 0)?) {
        (Number::Long(x), places) => {
            let unit = 10_i128.pow(places.min(0).unsigned_abs().min(LONG_DIGITS) as u32);
            (((i128::from(x) + i128::from(x.signum()) * (unit / 2)) / unit * unit) as i64).into()
        }
        (Number::Double(x), _) if x.is_nan() => 0.0.into(),
        (Number::Double(x), places) => {
            let magnitude = Digits::of(x.clamp(f64::MIN, f64::MAX)).rounded(places).magnitude();
            // Adding zero turns a negative zero into zero.
            (magnitude.copysign(x) + 0.0).into()
        }
    })
}

fn exponent(x: f64) -> i64 {
    (x.abs().to_bits() >> (f64::MANTISSA_DIGITS - 1)).cast_signed() - i64::from(f64::MAX_EXP - 1)
}

fn next_after(x: f64, toward: f64) -> f64 {
    match x.partial_cmp(&toward) {
        None => f64::NAN,
        Some(order) if order.is_lt() => x.next_up(),
        Some(order) if order.is_gt() => x.next_down(),
        Some(_) => toward,
    }
}

/// What is left after taking the nearest multiple of `y`, or the even one of two.
fn remainder(x: f64, y: f64) -> f64 {
    let y = y.abs();
    let mut rest = x.abs() % (2.0 * y);
    if rest > y - rest {
        rest -= y;
        if rest >= y - rest {
            rest -= y;
        }
    }
    rest * x.signum()
}

/// `x` times two to the `power`, in steps that are each a double.
fn scale(mut x: f64, power: f64) -> f64 {
    const STEP: i32 = 1000;
    let power = (power as i32).clamp(-3 * STEP, 3 * STEP);
    x *= 2.0_f64.powi(power % STEP);
    for _ in 0..(power / STEP).abs() {
        x *= 2.0_f64.powi(power.signum() * STEP);
    }
    x
}

fn ulp(x: f64) -> f64 {
    match x.abs() {
        f64::INFINITY => f64::INFINITY,
        f64::MAX => f64::MAX - f64::MAX.next_down(),
        x => x.next_up() - x,
    }
}
