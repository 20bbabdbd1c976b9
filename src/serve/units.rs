//! Sizes and lengths of time, as flags give them.

use std::time::Duration;

/// Reads a size such as `512M`, `4GB` or `1.5GiB`. All units are powers of 1024.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let bytes = split(text).and_then(|(number, unit)| {
        let power = match unit.as_str() {
            "" | "b" => 0,
            "k" | "kb" | "kib" => 1,
            "m" | "mb" | "mib" => 2,
            "g" | "gb" | "gib" => 3,
            "t" | "tb" | "tib" => 4,
            _ => return None,
        };
        Some((number * 1024_f64.powi(power)) as u64)
    });
    bytes.ok_or("give a size such as 512M or 4G")
}

/// Reads a time such as `500ms`, `90s` or `1.5h`, of at most a century.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = split(text).and_then(|(number, unit)| match unit.as_str() {
        "" if number == 0.0 => Some(0.0),
        "ms" => Some(number / 1000.0),
        "s" => Some(number),
        "m" | "min" => Some(number * 60.0),
        "h" => Some(number * 3600.0),
        "d" => Some(number * 86_400.0),
        _ => None,
    });
    let bounded = seconds.filter(|seconds| *seconds <= 36_525.0 * 86_400.0);
    bounded.map(Duration::from_secs_f64).ok_or("give a time with its unit, such as 90s, 5m, 12h or 7d")
}

fn split(text: &str) -> Option<(f64, String)> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    Some((number.trim().parse().ok().filter(|number| *number >= 0.0)?, unit.to_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_times() {
        let millis = ["0", "500ms", "1.5m", "2 H"].map(|text| duration(text).map(|time| time.as_millis()));
        assert_eq!(millis, [Ok(0), Ok(500), Ok(90_000), Ok(7_200_000)]);
        assert!(["", "5", "-1s", "inf", "99999999d", "1w"].map(duration).iter().all(Result::is_err));
    }
}
