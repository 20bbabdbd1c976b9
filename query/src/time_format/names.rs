//! The names of months and weekdays, by locale.

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};

const TABLE: &str = include_str!("names.txt");

/// One paragraph of the table.
#[derive(Debug, Clone, Copy)]
pub struct Names(&'static str);

/// The lines of a paragraph.
#[derive(Clone, Copy)]
pub enum List {
    Tags,
    Months,
    ShortMonths,
    Weekdays,
    ShortWeekdays,
    HalfDays,
}

impl Names {
    fn all() -> impl Iterator<Item = Self> {
        TABLE.split("\n\n").skip(1).map(Self)
    }

    pub fn english() -> Self {
        Self::all().next().expect("the table starts with English")
    }

    /// Regions differ in their names, so a tag such as `de-LU` does not fall back on its language.
    pub fn of(tag: &str) -> Result<Self, Invalid> {
        let wanted = tag.replace('_', "-");
        let is_it = |names: &Self| names.list(List::Tags).any(|tag| tag.eq_ignore_ascii_case(&wanted));
        Self::all().find(is_it).ok_or_else(|| {
            let tags: Vec<_> = Self::all().flat_map(|names| names.list(List::Tags).next()).collect();
            invalid!("there are no names for the locale {}; use one of {}", quote(tag), tags.join(", "))
        })
    }

    pub fn list(self, list: List) -> impl Iterator<Item = &'static str> {
        self.0.lines().nth(list as usize).unwrap_or_default().split('|')
    }

    /// `index` counts from zero.
    pub fn get(self, list: List, index: i8) -> &'static str {
        self.list(list).nth(index as usize).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_locale_has_every_name() {
        let lists = [List::Months, List::ShortMonths, List::Weekdays, List::ShortWeekdays, List::HalfDays];
        for names in Names::all() {
            assert_eq!(lists.map(|list| names.list(list).count()), [12, 12, 7, 7, 2], "{names:?}");
        }
        assert_eq!(Names::english().get(List::ShortMonths, 8), "Sep");
    }
}
