//! Doubles as integers of the same order, which compare and sort without a branch.

/// An integer that orders as Java orders doubles: -0.0 is less than 0.0, and NaN is the greatest.
#[inline(always)]
pub fn double_rank(value: f64) -> i64 {
    if value.is_nan() { i64::MAX } else { mirror_negative(value.to_bits() as i64) }
}

/// As [`double_rank`], but the two zeros are equal.
#[inline(always)]
pub fn double_key(value: f64) -> i64 {
    double_rank(value + 0.0)
}

/// Undoes [`double_key`].
#[inline(always)]
pub fn double_of_key(key: i64) -> f64 {
    f64::from_bits(mirror_negative(key) as u64)
}

/// The bits of negative doubles order backwards.
#[inline(always)]
fn mirror_negative(bits: i64) -> i64 {
    bits ^ ((bits >> 63) & i64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_keep_the_order_and_the_value() {
        let values = [f64::NEG_INFINITY, -2.5, -5e-324, 0.0, 5e-324, 1.0, f64::INFINITY];
        assert!(values.map(double_key).is_sorted_by(|a, b| a < b));
        assert_eq!(values.map(double_key).map(double_of_key), values);
        assert_eq!([f64::NAN, -f64::NAN].map(double_key), [i64::MAX; 2]);
        assert!(double_key(-0.0) == double_key(0.0) && double_rank(-0.0) < double_rank(0.0));
    }
}
