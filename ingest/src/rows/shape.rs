//! Which types can hold a value, by its spelling.

use super::spellings::Short;

const EXACT_IN_A_FLOAT_MAX: u64 = 1 << f32::MANTISSA_DIGITS;
const EXACT_IN_A_DOUBLE_MAX: u64 = 1 << f64::MANTISSA_DIGITS;

/// What one value says about the type of its column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Shape {
    /// A long that a float also holds exactly.
    Whole = 1,
    /// A long that a double holds exactly, and a float may round.
    Wide = 16,
    /// A long that a double would round.
    Large = 2,
    Fraction = 4,
    Text = 8,
}

impl Shape {
    /// Only plain decimal spellings are numbers. `007`, `+4420` and integers beyond 64 bits are more
    /// likely to be ids, which must come back as they were written.
    #[inline]
    pub fn of(text: &str) -> Self {
        let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
        let digits = unsigned.iter().take_while(|byte| byte.is_ascii_digit()).count();
        // Most numbers are short enough to be known by their digits, without being parsed.
        match unsigned {
            [b'0', b'0'..=b'9', ..] | [] => Self::Text,
            _ if digits == unsigned.len() && digits <= EXACT_IN_A_FLOAT_MAX.ilog10() as usize => Self::Whole,
            _ if digits == unsigned.len() => match text.parse::<i64>() {
                Ok(whole) if whole.unsigned_abs() <= EXACT_IN_A_FLOAT_MAX => Self::Whole,
                Ok(whole) if whole.unsigned_abs() <= EXACT_IN_A_DOUBLE_MAX => Self::Wide,
                Ok(_) => Self::Large,
                Err(_) => Self::Text,
            },
            _ if (1..=f64::MAX_10_EXP as usize).contains(&digits)
                && unsigned[digits] == b'.'
                && unsigned[digits + 1..].iter().all(u8::is_ascii_digit) =>
            {
                Self::Fraction
            }
            [b'0'..=b'9' | b'.', ..] if text.parse().is_ok_and(f64::is_finite) => Self::Fraction,
            _ => Self::Text,
        }
    }

    #[inline]
    pub fn of_short(short: Short) -> Self {
        match short.places {
            0 if u64::from(short.integer.unsigned_abs()) <= EXACT_IN_A_FLOAT_MAX => Self::Whole,
            0 => Self::Wide,
            _ => Self::Fraction,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_numbers_are_numbers() {
        for (shape, texts) in [
            (Shape::Whole, &["0", "-0", "7", "9999999", "-16777216"][..]),
            (Shape::Wide, &["16777217", "-9007199254740992"]),
            (Shape::Large, &["9007199254740993", "-9223372036854775808"]),
            (Shape::Fraction, &["0.5", "-.5", "7.0", "1e3", "1.5E-7"]),
            (
                Shape::Text,
                &["", "-", ".", "007", "-01.5", "+44", "1,5", "1.2.3", "0x1F", "NaN", "-inf", "1e999"],
            ),
            (
                Shape::Text,
                &["9223372036854775808", "--1", "1 2", "2020-01-01", &format!("{}.5", "9".repeat(309))],
            ),
        ] {
            for text in texts {
                assert_eq!(Shape::of(text), shape, "{text}");
            }
        }
    }
}
