//! Large numbers with a unit, such as `1.50 KiB`.

use dolmen_model::invalid;

use super::arguments::{Arguments, Number, Outcome};
use super::digits::Digits;
use super::{Function, Gives, plain};
use crate::expr::Value;

pub const TABLE: &[Function] = &[
    plain("human_readable_binary_byte_format", 1..=2, |call| spell(call, 1024, "iB", " B"))
        .giving(Gives::Text),
    plain("human_readable_decimal_byte_format", 1..=2, |call| spell(call, 1000, "B", " B"))
        .giving(Gives::Text),
    plain("human_readable_decimal_format", 1..=2, |call| spell(call, 1000, "", "")).giving(Gives::Text),
];

/// `unit` follows the prefix of a large number, and `bare` a number that needs none.
fn spell<'a>(call: &mut Arguments<'_, 'a>, step: i64, unit: &str, bare: &str) -> Outcome<'a> {
    let number = match call.strict_number(0)? {
        Number::Long(long) => long,
        Number::Double(double) => double as i64,
    };
    let places = match if call.count() == 2 { call.take(1) } else { Value::Long(2) } {
        Value::Long(places @ 0..=3) => places as usize,
        other => return Err(invalid!("the precision is {other}, and must be a long from 0 to 3").into()),
    };
    let Some(power) = number.unsigned_abs().checked_ilog(step as u64).filter(|&power| power > 0) else {
        return Ok(format!("{number}{bare}").into());
    };
    // As in Druid, a decimal number first loses all but three places.
    let scaled = match step {
        1000 => (number / step.pow(power - 1)) as f64 / step as f64,
        _ => number as f64 / step.pow(power) as f64,
    };
    let (sign, prefix) = (if number < 0 { "-" } else { "" }, char::from(b"KMGTPE"[power as usize - 1]));
    Ok(format!("{sign}{} {prefix}{unit}", Digits::of(scaled).fixed(places)).into())
}
