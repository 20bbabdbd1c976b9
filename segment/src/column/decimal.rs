//! Floating-point numbers as scaled integers.
//!
//! Most stored numbers were typed as short decimals. `12.34` is exactly `1234 / 100` in IEEE 754
//! arithmetic, so it can be stored as a small integer and still come back bit for bit.

use dolmen_model::ColumnType;

pub const POWERS_OF_TEN: [f64; 19] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18];

/// Below this, integers and their differences are exact as doubles.
const MAGNITUDE_MAX: f64 = (1_u64 << 51) as f64;

/// The value of a column of type `kind` that `integer` stands for.
#[inline(always)]
pub fn restore(integer: f64, power: f64, kind: ColumnType) -> f64 {
    kind.round(integer / power)
}

/// The integer that gives back `value` at `scale` decimal places, if there is one.
#[inline]
fn to_integer(value: f64, scale: u8, kind: ColumnType) -> Option<i64> {
    let power = POWERS_OF_TEN[usize::from(scale)];
    let scaled = value * power;
    let integer = (scaled + 0.5_f64.copysign(scaled)) as i64;
    (scaled.abs() < MAGNITUDE_MAX && restore(integer as f64, power, kind).to_bits() == value.to_bits())
        .then_some(integer)
}

/// The fewest decimal places that give back all of `values`, and the integer of each.
pub fn to_integers(
    values: impl ExactSizeIterator<Item = f64> + Clone,
    kind: ColumnType,
) -> Option<(u8, Vec<i64>)> {
    let (mut scale, mut integers) = (0, Vec::with_capacity(values.len()));
    loop {
        integers.clear();
        integers.extend(values.clone().map_while(|value| to_integer(value, scale, kind)));
        let Some(misfit) = values.clone().nth(integers.len()) else { return Some((scale, integers)) };
        scale = (scale + 1..POWERS_OF_TEN.len() as u8)
            .find(|&scale| to_integer(misfit, scale, kind).is_some())?;
    }
}
