//! Druid's five ways to order text. Each is a total order, in which different texts may tie.

use std::cmp::Ordering;

use dolmen_model::json::Json;
use dolmen_model::number::Decimal;
use dolmen_model::{Invalid, text};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Collation {
    Lexicographic,
    /// By value. Texts that are not numbers come first.
    Numeric,
    /// Runs of digits by value and other runs without case, so `a9` comes before `A10`.
    Alphanumeric,
    Length,
    /// As Maven orders releases: `1.9` before `1.10-rc1` before `1.10`.
    Version,
}

impl Collation {
    pub fn from_json(json: &Json<'_>) -> Result<Self, Invalid> {
        if json.value().is_object() {
            return json.object(|fields| Self::from_json(&fields.required("type")?));
        }
        let choices = [
            ("lexicographic", Self::Lexicographic),
            ("numeric", Self::Numeric),
            ("alphanumeric", Self::Alphanumeric),
            ("strlen", Self::Length),
            ("version", Self::Version),
        ];
        json.choice("ordering", &choices)
    }

    pub fn compare(self, a: &str, b: &str) -> Ordering {
        let lexicographic = || text::compare(a.as_bytes(), b.as_bytes());
        let by_length = || a.encode_utf16().count().cmp(&b.encode_utf16().count());
        match self {
            Self::Lexicographic => lexicographic(),
            Self::Numeric => match (a.parse::<i64>(), b.parse::<i64>()) {
                (Ok(a), Ok(b)) => a.cmp(&b),
                _ => match (Decimal::parse(a), Decimal::parse(b)) {
                    (None, None) => lexicographic(),
                    (a, b) => a.cmp(&b),
                },
            },
            Self::Alphanumeric => runs(a).map(Run::new).cmp(runs(b).map(Run::new)),
            Self::Length => by_length().then_with(lexicographic),
            Self::Version => compare_versions(a, b),
        }
    }
}

/// Cuts text where it changes between digits and other characters.
fn runs(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let is_digits = rest.bytes().next()?.is_ascii_digit();
        let run;
        (run, rest) = rest
            .split_at(rest.find(|letter: char| letter.is_ascii_digit() != is_digits).unwrap_or(rest.len()));
        Some(run)
    })
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Run<'a> {
    Digits { length: usize, digits: &'a str, leading_zeros: usize },
    Other(Vec<u16>),
}

impl<'a> Run<'a> {
    fn new(run: &'a str) -> Self {
        if !run.starts_with(|first: char| first.is_ascii_digit()) {
            return Self::Other(run.to_lowercase().encode_utf16().collect());
        }
        let digits = run.trim_start_matches('0');
        Self::Digits { length: digits.len(), digits, leading_zeros: run.len() - digits.len() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum VersionItem<'a> {
    PreRelease(usize),
    /// A word such as `final`.
    Release,
    ServicePack,
    Word(&'a str),
    /// Its length and its digits, without leading zeros.
    Number(usize, &'a str),
}

impl<'a> VersionItem<'a> {
    const ZERO: Self = Self::Number(0, "");

    fn new(run: &'a str, is_before_digits: bool) -> Self {
        const STAGES: [&str; 5] = ["alpha", "beta", "milestone", "rc", "snapshot"];
        let word = match run {
            _ if run.bytes().all(|byte| byte.is_ascii_digit()) => {
                let digits = run.trim_start_matches('0');
                return Self::Number(digits.len(), digits);
            }
            "ga" | "final" => return Self::Release,
            "sp" => return Self::ServicePack,
            "a" if is_before_digits => "alpha",
            "b" if is_before_digits => "beta",
            "m" if is_before_digits => "milestone",
            "cr" => "rc",
            other => other,
        };
        STAGES.iter().position(|stage| *stage == word).map_or(Self::Word(word), Self::PreRelease)
    }

    fn is_nothing(self) -> bool {
        self == Self::ZERO || self == Self::Release
    }
}

/// How an item is joined to the one before. A change between letters and digits counts as a hyphen.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Joint {
    DotAndWord,
    Hyphen,
    DotAndNumber,
}

fn version_items(lowercase: &str) -> Vec<(Joint, VersionItem<'_>)> {
    let mut items: Vec<(Joint, VersionItem<'_>)> = Vec::new();
    // 1.0-rc1 is the same version as 1-rc1, and 1.0 as 1.
    let trim = |items: &mut Vec<(Joint, VersionItem<'_>)>| {
        while items.pop_if(|(joint, item)| *joint != Joint::Hyphen && item.is_nothing()).is_some() {}
    };
    for (group, text) in lowercase.split('-').enumerate() {
        for (field, text) in text.split('.').enumerate() {
            let mut runs = runs(text).chain(text.is_empty().then_some("0")).enumerate().peekable();
            while let Some((place, run)) = runs.next() {
                let item = VersionItem::new(run, runs.peek().is_some());
                let joint = match item {
                    _ if place > 0 || (group > 0 && field == 0) => Joint::Hyphen,
                    VersionItem::Number(..) => Joint::DotAndNumber,
                    _ => Joint::DotAndWord,
                };
                if joint == Joint::Hyphen {
                    trim(&mut items);
                }
                items.push((joint, item));
            }
        }
    }
    while items.pop_if(|(_, item)| item.is_nothing()).is_some() {}
    items
}

/// Maven's own order has cycles, such as `1-rc`, `1`, `1.sp`, `1-rc`. This one breaks them by asking first,
/// at each item, whether what follows makes the version earlier or later than if it ended there.
fn compare_versions(a: &str, b: &str) -> Ordering {
    let (a, b) = (a.to_lowercase(), b.to_lowercase());
    let [a, b] = [&a, &b].map(|text| {
        let (mut keys, mut side) = (vec![(Ordering::Equal, None)], Ordering::Equal);
        for (joint, item) in version_items(text).into_iter().rev() {
            side = if item.is_nothing() { side } else { item.cmp(&VersionItem::Release) };
            keys.push((side, Some((joint, item))));
        }
        keys
    });
    a.iter().rev().cmp(b.iter().rev())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_collation_orders_its_examples() {
        for (collation, ascending) in [
            (Collation::Numeric, &["", "abc", "-3", "2.5", "007", "10", "1e3"][..]),
            (Collation::Alphanumeric, &["", "7", "007", "50% off", " pad", "a", "a9", "A10", "a10b", "b"]),
            (Collation::Length, &["茶", "ab", "ba", "📦", "abc"]),
            (
                Collation::Version,
                &["1.2.3", "1.9.1", "1.10-beta2", "1.10.0-RC1", "1.10", "1.10-sp", "1.10.1", "10"],
            ),
            (
                Collation::Version,
                &["m1", "", " b", "a", "b", "item2", "item10", "-0.25", "-1", "-7", "1.rc1", "1-rc1", "1"],
            ),
            (
                Collation::Version,
                &["1", "1.a", "1.0-sp", "1-a", "1e2", "1-1", "1.0.0.1", "1..1", "1.5", "02"],
            ),
        ] {
            assert!(ascending.is_sorted_by(|a, b| collation.compare(a, b).is_lt()), "{collation:?}");
        }
    }
}
