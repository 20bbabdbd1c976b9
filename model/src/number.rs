//! Numbers to text and back, with the results that Druid's users know from Java.

use std::cmp::Ordering;

/// Reads a decimal number, with or without an exponent, or `NaN` or `Infinity`.
pub fn parse_double(text: &str) -> Option<f64> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    // Rust would also take "inf" and "nan", which are more often words than numbers.
    let is_number = unsigned.starts_with(|first: char| first.is_ascii_digit() || first == '.');
    (is_number || matches!(unsigned, "NaN" | "Infinity")).then(|| text.parse().ok()).flatten()
}

/// Reads any number that is within a long's range, and drops its fraction.
pub fn parse_long(text: &str) -> Option<i64> {
    text.parse().ok().or_else(|| Decimal::parse(text)?.truncate())
}

/// Reads a number that is exactly a long, such as `7`, `7.0` or `7e2`.
pub fn parse_exact_long(text: &str) -> Option<i64> {
    text.parse().ok().or_else(|| Decimal::parse(text).filter(Decimal::is_whole)?.truncate())
}

/// Spells a double as `Double.toString` does: `1.0`, `0.001`, `1.0E7`.
pub fn format_double(value: f64) -> String {
    let scientific = whole_digits(value, f64::MANTISSA_DIGITS).unwrap_or_else(|| format!("{value:e}"));
    respell(value, scientific, || format!("{value:?}"))
}

/// Spells a float as `Float.toString` does.
pub fn format_float(value: f32) -> String {
    let scientific = whole_digits(value.into(), f32::MANTISSA_DIGITS).unwrap_or_else(|| format!("{value:e}"));
    respell(value.into(), scientific, || format!("{value:?}"))
}

/// Java 17 spells a number that is too large to have a fraction, but fits a long, as that long. It rounds
/// away only the digits below a quarter of the gap to the next number, so it may keep more than are needed.
fn whole_digits(value: f64, mantissa_bits: u32) -> Option<String> {
    let whole = value.abs() as u64;
    let gap_bits = whole.checked_ilog2().filter(|&bits| bits < 63)?.checked_sub(mantissa_bits - 1)?;
    let unit = 10_u64.pow((1_u64 << gap_bits.saturating_sub(2)).ilog10());
    Some(format!("{}{:e}", if value < 0.0 { "-" } else { "" }, (whole + unit / 2) / unit * unit))
}

fn respell(value: f64, scientific: String, plain: impl FnOnce() -> String) -> String {
    match scientific.split_once('e') {
        None if value.is_nan() => "NaN".into(),
        None => if value > 0.0 { "Infinity" } else { "-Infinity" }.into(),
        Some((_, exponent)) if exponent.parse().is_ok_and(|exponent: i32| (-3..7).contains(&exponent)) => {
            plain()
        }
        Some((digits, exponent)) => {
            format!("{digits}{}E{exponent}", if digits.contains('.') { "" } else { ".0" })
        }
    }
}

/// A decimal number of any size and precision, for comparisons that a double would blur.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Decimal {
    sign: Ordering,
    /// The magnitude is `0.digits` times ten to this power.
    exponent: i64,
    /// Digit values, with no zero at either end.
    digits: Vec<u8>,
}

impl Decimal {
    /// Reads digits with an optional sign, point and exponent.
    pub fn parse(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let (mantissa, power) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = whole.bytes().chain(fraction.bytes());
        if whole.len() + fraction.len() == 0 || !all.clone().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let mut digits: Vec<u8> = all.map(|byte| byte - b'0').skip_while(|&digit| digit == 0).collect();
        let exponent = i64::from(power.parse::<i32>().ok()?) + digits.len() as i64 - fraction.len() as i64;
        while digits.pop_if(|digit| *digit == 0).is_some() {}
        Some(match (digits.is_empty(), text.starts_with('-')) {
            (true, _) => Self { sign: Ordering::Equal, exponent: 0, digits },
            (false, true) => Self { sign: Ordering::Less, exponent, digits },
            (false, false) => Self { sign: Ordering::Greater, exponent, digits },
        })
    }

    /// Whether it has no fraction.
    pub fn is_whole(&self) -> bool {
        self.digits.len() as i64 <= self.exponent
    }

    /// The greatest integer that is not above it. Past 30 digits, far beyond any long, it saturates.
    pub fn floor(&self) -> i128 {
        self.whole_part() - i128::from(self.sign.is_lt() && !self.is_whole())
    }

    /// The least integer that is not below it, saturating like [`floor`](Self::floor).
    pub fn ceil(&self) -> i128 {
        self.whole_part() + i128::from(self.sign.is_gt() && !self.is_whole())
    }

    fn truncate(&self) -> Option<i64> {
        self.whole_part().try_into().ok()
    }

    fn whole_part(&self) -> i128 {
        let digits =
            self.digits.iter().chain(std::iter::repeat(&0)).take(self.exponent.clamp(0, 30) as usize);
        self.sign as i128 * digits.fold(0, |whole, &digit| whole * 10 + i128::from(digit))
    }
}

impl Ord for Decimal {
    fn cmp(&self, other: &Self) -> Ordering {
        let magnitude = (self.exponent, &self.digits).cmp(&(other.exponent, &other.digits));
        self.sign.cmp(&other.sign).then(if self.sign.is_lt() { magnitude.reverse() } else { magnitude })
    }
}

impl PartialOrd for Decimal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spells_numbers_as_java_does() {
        let doubles = [0.0, -0.0, 1.0, 0.001, 0.0001, 9999999.5, 1e7, -1.25e10, f64::NAN, f64::NEG_INFINITY];
        let expected =
            ["0.0", "-0.0", "1.0", "0.001", "1.0E-4", "9999999.5", "1.0E7", "-1.25E10", "NaN", "-Infinity"];
        assert_eq!(doubles.map(format_double), expected);
        let floats = [0.1, 9e6, 1e8, 465_f32.powi(3), -1.5829632e12, 1e30];
        let expected = ["0.1", "9000000.0", "1.0E8", "1.00544624E8", "-1.58296323E12", "1.0E30"];
        assert_eq!(floats.map(format_float), expected);
        assert_eq!(format_double(2_f64.powi(60)), "1.15292150460684698E18");
    }

    #[test]
    fn reads_longs_without_passing_through_doubles() {
        assert_eq!(parse_long("9007199254740993.9"), Some(9007199254740993));
        assert_eq!(parse_long("-3.75"), Some(-3));
        assert_eq!(parse_exact_long("1.5e3"), Some(1500));
        assert_eq!(parse_exact_long("1.5"), None);
        for text in ["9223372036854775808", "1e400", "", ".", "1e", "NaN", "1 "] {
            assert_eq!(parse_long(text), None, "{text}");
        }
    }

    #[test]
    fn words_are_not_doubles() {
        assert_eq!(
            ["inf", "nan", "infinity", "-Infinity"].map(parse_double),
            [None, None, None, Some(f64::NEG_INFINITY)]
        );
    }

    #[test]
    fn decimals_compare_by_value() {
        let ascending = ["-1e3", "-2.5", "-0.01", "0", ".002", "0.01", "7", "7.5", "10", "1e30"];
        assert!(ascending.map(|text| Decimal::parse(text).unwrap()).is_sorted_by(|a, b| a < b));
        assert_eq!(Decimal::parse("007.0"), Decimal::parse("7"));
        assert_eq!(Decimal::parse("-0.0"), Decimal::parse("0"));
        let half = Decimal::parse("-0.05").unwrap();
        assert_eq!((half.floor(), half.ceil()), (-1, 0));
    }
}
