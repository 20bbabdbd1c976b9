//! Proleptic Gregorian arithmetic on milliseconds that carry no zone.
//!
//! Druid's "eternity" spans 146 million years each way and clients send it as an interval, which
//! is far beyond the range of date libraries. Results that leave the range of `i64` saturate.

pub const SECOND: i64 = 1_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

const DAYS_PER_400_YEARS: i64 = 146_097;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Date {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

pub fn days_in_month(year: i64, month: i64) -> i64 {
    match month {
        2 if is_leap(year) => 29,
        2 => 28,
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

fn is_leap(year: i64) -> bool {
    year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)
}

/// Days from 1970-01-01 to the first day of `year`.
fn days_before_year(year: i64) -> i64 {
    let leap_years_through = |year: i64| year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    (year - 1970) * 365 + leap_years_through(year - 1) - leap_years_through(1969)
}

fn days_before_month(year: i64, month: i64) -> i64 {
    const IN_A_COMMON_YEAR: [i64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
    IN_A_COMMON_YEAR[month as usize - 1] + i64::from(month > 2 && is_leap(year))
}

impl Date {
    /// The date on which `millis` falls.
    pub fn of(millis: i64) -> Self {
        let days = millis.div_euclid(DAY);
        // The mean length of a year gives a guess that is off by one at most.
        let guess = 1970 + (days * 400).div_euclid(DAYS_PER_400_YEARS);
        let year = guess - i64::from(days < days_before_year(guess))
            + i64::from(days >= days_before_year(guess + 1));
        let day_of_year = days - days_before_year(year);
        let month = (2..=12).rev().find(|&month| days_before_month(year, month) <= day_of_year).unwrap_or(1);
        Self { year, month, day: day_of_year - days_before_month(year, month) + 1 }
    }

    pub fn midnight(self) -> i64 {
        (days_before_year(self.year) + days_before_month(self.year, self.month) + self.day - 1)
            .saturating_mul(DAY)
    }
}

/// Moves by whole months. A day that the new month lacks becomes its last.
pub fn add_months(millis: i64, months: i64) -> i64 {
    if months == 0 {
        return millis;
    }
    const BEYOND_I64_MILLIS: i64 = 12 * 1_000_000_000;
    let date = Date::of(millis);
    let total = date.year * 12 + date.month - 1 + months.clamp(-BEYOND_I64_MILLIS, BEYOND_I64_MILLIS);
    let (year, month) = (total.div_euclid(12), total.rem_euclid(12) + 1);
    let moved = Date { year, month, day: date.day.min(days_in_month(year, month)) };
    moved.midnight().saturating_add(millis.rem_euclid(DAY))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_jiff_on_every_day_of_eight_centuries() {
        for days in -2 * DAYS_PER_400_YEARS..DAYS_PER_400_YEARS / 2 {
            let instant = jiff::Timestamp::from_millisecond(days * DAY).unwrap();
            let expected = jiff::tz::Offset::UTC.to_datetime(instant);
            let date = Date::of(days * DAY + 5);
            assert_eq!(
                (date.year, date.month, date.day),
                (expected.year().into(), expected.month().into(), expected.day().into())
            );
            assert_eq!(date.midnight(), days * DAY);
        }
    }
}
