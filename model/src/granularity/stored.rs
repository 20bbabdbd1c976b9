//! The form in which a granularity is stored: a few words that every later release reads.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Cut, Granularity};
use crate::calendar::DAY;
use crate::{Invalid, Period, Zone, invalid, text, time};

impl Granularity {
    /// A spelling such as `every 86400000 0 UTC`.
    pub fn to_stored(&self) -> String {
        let zone = self.zone.name();
        match self.cut {
            Cut::Never => "all".into(),
            Cut::Every { millis, origin } => format!("every {millis} {origin} {zone}"),
            Cut::Clock { millis } => format!("clock {millis} {zone}"),
            Cut::Calendar { period: Period { months, days, millis }, origin } => {
                format!("calendar {months} {days} {millis} {origin} {zone}")
            }
        }
    }

    /// Reads what [`to_stored`](Self::to_stored) wrote.
    pub fn from_stored(stored: &str) -> Result<Self, Invalid> {
        Self::scan(stored).ok_or_else(|| invalid!("{} is not a stored granularity", text::quote(stored)))
    }

    fn scan(stored: &str) -> Option<Self> {
        let number = |word: &str, min, max| word.parse().ok().filter(|number| (min..=max).contains(number));
        let instant = |word| number(word, time::MIN, time::MAX);
        let (cut, zone) = match stored.splitn(6, ' ').collect::<Vec<_>>()[..] {
            ["all"] => return Some(Self::ALL),
            ["every", millis, origin, zone] => {
                (Cut::Every { millis: number(millis, 1, time::MAX)?, origin: instant(origin)? }, zone)
            }
            ["clock", millis, zone] => (Cut::Clock { millis: number(millis, 1, DAY)? }, zone),
            ["calendar", months, days, millis, origin, zone] => {
                let period = Period {
                    months: number(months, 0, time::MAX)?,
                    days: number(days, 0, time::MAX / DAY)?,
                    millis: number(millis, 0, time::MAX)?,
                };
                (DAY..=time::MAX).contains(&period.mean_millis()).then_some(())?;
                (Cut::Calendar { period, origin: instant(origin)? }, zone)
            }
            _ => return None,
        };
        Some(Self { cut, zone: Zone::parse(zone).ok()? })
    }
}

impl Serialize for Granularity {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_stored())
    }
}

impl<'de> Deserialize<'de> for Granularity {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_stored(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_its_spellings() {
        let period = |period, origin, zone| Granularity::period(period, origin, Zone::parse(zone).unwrap());
        for (granularity, stored) in [
            (Ok(Granularity::ALL), "all"),
            (Ok(Granularity::DAY), "every 86400000 0 UTC"),
            (Granularity::named("week"), "every 604800000 345600000 UTC"),
            (Granularity::named("quarter"), "calendar 3 0 0 0 UTC"),
            (period("PT1H", None, "asia/kathmandu"), "clock 3600000 Asia/Kathmandu"),
            (period("PT1H", None, "+00:00"), "clock 3600000 +00:00"),
            (period("PT2H", Some(-7), "-00:30"), "every 7200000 -7 -00:30"),
            (period("P1DT1S", None, "+05:30"), "calendar 0 1 1000 -19800000 +05:30"),
        ] {
            assert_eq!(granularity.as_ref().unwrap().to_stored(), stored);
            assert_eq!(Granularity::from_stored(stored), granularity);
        }
    }

    #[test]
    fn refuses_what_would_not_cut_time() {
        for stored in
            ["", "day", "every 0 0 UTC", "clock -1 UTC", "calendar 0 0 0 0 UTC", "every 1 0 Nowhere"]
        {
            assert!(Granularity::from_stored(stored).is_err(), "{stored}");
        }
    }
}
