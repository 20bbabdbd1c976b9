//! ISO 8601 periods such as `P1M` or `PT90M`.

use crate::calendar::{self, DAY, HOUR, MINUTE, SECOND};
use crate::{Invalid, Timestamp, Zone, invalid, text};

/// A length of time. Months and days follow the local calendar, and the rest is exact.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Period {
    pub(crate) months: i64,
    pub(crate) days: i64,
    pub(crate) millis: i64,
}

impl Period {
    /// Reads a period that is not negative.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        Self::scan(&text.to_ascii_uppercase())
            .ok_or_else(|| invalid!("{} is not an ISO 8601 period such as P1D or PT15M", text::quote(text)))
    }

    fn scan(text: &str) -> Option<Self> {
        let body = text.strip_prefix('P').filter(|body| !matches!(*body, "" | "T"))?;
        let (mut date, mut clock) = body.split_once('T').unwrap_or((body, ""));
        let months = 12 * take_count(&mut date, 'Y')? + take_count(&mut date, 'M')?;
        let days = 7 * take_count(&mut date, 'W')? + take_count(&mut date, 'D')?;
        let mut millis = HOUR * take_count(&mut clock, 'H')? + MINUTE * take_count(&mut clock, 'M')?;
        if let Some(seconds) = clock.strip_suffix('S') {
            let (whole, fraction) = seconds.split_once(['.', ',']).unwrap_or((seconds, ""));
            millis += SECOND * count(whole)? + count(format!("{fraction:0<3}").get(..3)?)?;
            clock = "";
        }
        (date.is_empty() && clock.is_empty()).then_some(Self { months, days, millis })
    }

    /// `time` moved by `count` of these periods in one step, so that the 31st stays the 31st after
    /// passing through February, and 02:30 stays 02:30 after passing through a day that lacks it.
    pub fn add_to(self, time: Timestamp, count: i64, zone: &Zone) -> Timestamp {
        let mut moved = time;
        if count != 0 && (self.months, self.days) != (0, 0) {
            let local = time.saturating_add(zone.offset(time));
            let local = calendar::add_months(local, self.months.saturating_mul(count));
            moved = zone.resolve(local.saturating_add((self.days * DAY).saturating_mul(count)));
        }
        moved.saturating_add(self.millis.saturating_mul(count))
    }

    /// The average length in milliseconds.
    pub(crate) fn mean_millis(self) -> i64 {
        const MEAN_MONTH: i64 = 2_629_746 * SECOND;
        self.months.saturating_mul(MEAN_MONTH).saturating_add(self.days * DAY + self.millis)
    }
}

fn count(digits: &str) -> Option<i64> {
    digits.parse::<u32>().ok().map(i64::from)
}

/// Takes a leading `12D` off `text`. An absent unit counts as zero.
fn take_count(text: &mut &str, unit: char) -> Option<i64> {
    let Some((digits, rest)) = text.split_once(unit) else { return Some(0) };
    *text = rest;
    count(digits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_compound_periods() {
        let period = Period::parse("P1Y2M3W4DT5H6M7.8S").unwrap();
        assert_eq!(period, Period { months: 14, days: 25, millis: 5 * HOUR + 6 * MINUTE + 7_800 });
    }

    #[test]
    fn refuses_malformed_periods() {
        for text in ["", "P", "PT", "1D", "P1", "P-1D", "P1H", "PT1D", "P1D1M", "P99999999999D", "PT1.éS"] {
            assert!(Period::parse(text).is_err(), "{text}");
        }
    }
}
