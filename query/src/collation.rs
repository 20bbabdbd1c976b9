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

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum VersionPart<'a> {
    PreRelease(usize),
    /// Zero, a word such as `final`, or the end of the text.
    Release,
    ServicePack,
    Word(&'a str),
    Number(usize, &'a str),
}

fn version_parts(lowercase: &str) -> Vec<VersionPart<'_>> {
    const STAGES: [&[&str]; 5] =
        [&["alpha", "a"], &["beta", "b"], &["milestone", "m"], &["rc", "cr"], &["snapshot"]];
    let mut parts = Vec::new();
    for run in lowercase.split(['.', '-']).flat_map(runs) {
        if run.starts_with(|first: char| first.is_ascii_digit()) {
            let digits = run.trim_start_matches('0');
            parts.push(if digits.is_empty() {
                VersionPart::Release
            } else {
                VersionPart::Number(digits.len(), digits)
            });
            continue;
        }
        // 1.0-rc1 is the same version as 1-rc1.
        while parts.pop_if(|part| *part == VersionPart::Release).is_some() {}
        parts.push(match run {
            "ga" | "final" | "release" => VersionPart::Release,
            "sp" => VersionPart::ServicePack,
            _ => STAGES
                .iter()
                .position(|names| names.contains(&run))
                .map_or(VersionPart::Word(run), VersionPart::PreRelease),
        });
    }
    parts
}

fn compare_versions(a: &str, b: &str) -> Ordering {
    let (a, b) = (a.to_lowercase(), b.to_lowercase());
    let (mut a, mut b) = (version_parts(&a), version_parts(&b));
    let length = a.len().max(b.len());
    a.resize_with(length, || VersionPart::Release);
    b.resize_with(length, || VersionPart::Release);
    a.cmp(&b)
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
        ] {
            assert!(ascending.is_sorted_by(|a, b| collation.compare(a, b).is_lt()), "{collation:?}");
        }
    }
}
