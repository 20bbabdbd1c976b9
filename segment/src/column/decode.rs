//! From the steps that a block packs to its numbers, and from a bound on the numbers to one on the steps.

use dolmen_model::ColumnType;
use multiversion::multiversion;
use multiversion::target::target_cfg_f;

use super::bits::{GROUP, Packed, Unpacker};
use super::decimal;
use crate::Pick;

/// Gives `convert` the picked steps with their part of `out`, a few at a time.
#[inline]
pub fn read<T>(
    packed: Packed<'_>,
    count: usize,
    pick: Pick<'_>,
    out: &mut [T],
    convert: impl Fn(&[u32], &mut [T]),
) {
    let (start, end) = match pick {
        Pick::Span(start, end) => (start, end),
        Pick::Rows(rows) => {
            let mut steps = vec![0; rows.len()];
            packed.gather(count, rows, &mut steps);
            return convert(&steps, out);
        }
    };
    let mut unpacker = Unpacker::new(packed);
    for group in start / GROUP..end.div_ceil(GROUP) {
        let (first, last) = (start.max(group * GROUP), end.min((group + 1) * GROUP));
        let steps = &unpacker.group(group)[first - group * GROUP..last - group * GROUP];
        convert(steps, &mut out[first - start..last - start]);
    }
}

#[multiversion(targets = "simd")]
pub fn longs(steps: &[u32], base: i64, step: i64, out: &mut [i64]) {
    if step == 1 {
        for (out, &steps) in out.iter_mut().zip(steps) {
            *out = base.wrapping_add(steps.into());
        }
        return;
    }
    for (out, &steps) in out.iter_mut().zip(steps) {
        *out = base.wrapping_add(step.wrapping_mul(steps.into()));
    }
}

#[multiversion(targets = "simd")]
pub fn add_steps(steps: &[u32], step: i64, out: &mut [i64]) {
    for (out, &steps) in out.iter_mut().zip(steps) {
        *out = out.wrapping_add(step.wrapping_mul(steps.into()));
    }
}

/// Steps of fewer than 32 bits that stand for `(base + step * steps) / power`, where the dividend is
/// exact as a double.
#[derive(Clone, Copy)]
pub struct Scale {
    pub base: f64,
    pub step: f64,
    pub power: f64,
    pub kind: ColumnType,
}

impl Scale {
    #[inline(always)]
    fn value(self, steps: u32) -> f64 {
        decimal::restore(self.base + self.step * f64::from(steps), self.power, self.kind)
    }

    /// How many of the steps up to `most` have a value that `is_before` some `bound`, if a guess
    /// comes close. Floats may round many steps to one value.
    pub fn steps_before(self, bound: f64, most: u32, is_before: impl Fn(f64) -> bool) -> Option<u32> {
        const TRIES: usize = 4;
        let mut guess = (((bound * self.power - self.base) / self.step) as u32).min(most);
        for _ in 0..TRIES {
            if guess > 0 && !is_before(self.value(guess - 1)) {
                guess -= 1;
            } else if guess <= most && is_before(self.value(guess)) {
                guess += 1;
            } else {
                return Some(guess);
            }
        }
        None
    }
}

/// Writes the doubles of `steps`, each through `store`.
#[multiversion(targets = "simd")]
pub fn doubles<T, S: Fn(f64) -> T>(steps: &[u32], scale: Scale, out: &mut [T], store: S) {
    let Scale { base, step, power, kind } = scale;
    // Signed integers convert in one instruction.
    let pairs = out.iter_mut().zip(steps.iter().map(|&steps| f64::from(steps as i32)));
    if kind == ColumnType::Float {
        for (out, steps) in pairs {
            *out = store(decimal::restore(base + step * steps, power, ColumnType::Float));
        }
    } else if power == 1.0 {
        for (out, steps) in pairs {
            *out = store(base + step * steps);
        }
    } else if target_cfg_f!(target_feature = "fma") {
        // This gives the very quotient that a division would, in half the time. Its error is under
        // 2^-50 of the last place, and no quotient by these powers of ten is so near to a tie.
        let inverse = power.recip();
        for (out, steps) in pairs {
            let integer = step.mul_add(steps, base);
            let rough = integer * inverse;
            *out = store((-rough).mul_add(power, integer).mul_add(inverse, rough));
        }
    } else {
        for (out, steps) in pairs {
            *out = store((base + step * steps) / power);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_are_those_that_a_division_gives() {
        let steps: Vec<u32> = (0..4096_u32).map(|n| n.wrapping_mul(0x9E37_79B9) >> (1 + n % 31)).collect();
        for power in decimal::POWERS_OF_TEN {
            for (base, step) in [(0.0, 1.0), (-1e6, 5.0), (-2e15, 999_983.0)] {
                let (scale, mut out) = (Scale { base, step, power, kind: ColumnType::Double }, [0; 4096]);
                doubles(&steps, scale, &mut out, f64::to_bits);
                assert!(steps.iter().map(|&steps| scale.value(steps).to_bits()).eq(out), "{power} {base}");
            }
        }
    }
}
