//! The ways in which people and programs usually write dates, beside ISO 8601.

use std::sync::LazyLock;

use dolmen_model::{TimePattern, Timestamp, Zone};

/// No text fits two of these, so a value alone tells which it is.
pub static EVIDENT: LazyLock<Vec<Usual>> = LazyLock::new(|| {
    let dates = [
        "yyyy/MM/dd",
        "yyyy.MM.dd",
        "yyyy年MM月dd日",
        "dd MMM yyyy",
        "dd-MMM-yyyy",
        "dd/MMM/yyyy",
        "MMM dd, yyyy",
        "MMM dd yyyy",
        "EEE, dd MMM yyyy",
        "EEE, MMM dd, yyyy",
        "EEE MMM dd yyyy",
    ];
    let whole = ["EEE MMM dd HH:mm:ss yyyy", "EEE MMM dd HH:mm:ss Z yyyy"];
    dates.map(Usual::date).into_iter().chain(whole.map(Usual::whole)).collect()
});

/// Only a column of values can tell day from month in these, or a date from a count.
pub static DOUBTFUL: LazyLock<Vec<Usual>> = LazyLock::new(|| {
    let dates = ["dd/MM/yyyy", "MM/dd/yyyy", "dd.MM.yyyy", "MM.dd.yyyy", "dd-MM-yyyy", "MM-dd-yyyy"];
    let whole = [
        "yyyyMMdd",
        "yyyyMMddHH",
        "yyyyMMddHHmm",
        "yyyyMMddHHmmss",
        "yyyyMMdd'T'HHmmss",
        "yyyyMMdd'T'HHmmssZ",
    ];
    dates.map(Usual::date).into_iter().chain(whole.map(Usual::whole)).collect()
});

/// These are suggested but never chosen, as the century would be a guess.
static SHORT_YEARS: LazyLock<[Usual; 9]> = LazyLock::new(|| {
    [
        "dd/MM/yy",
        "MM/dd/yy",
        "yy/MM/dd",
        "dd.MM.yy",
        "dd-MM-yy",
        "MM-dd-yy",
        "yy-MM-dd",
        "dd-MMM-yy",
        "dd MMM yy",
    ]
    .map(Usual::date)
});

/// A date as in ISO 8601, with a time of day that is not.
pub static DASHED: LazyLock<Usual> = LazyLock::new(|| Usual::date("yyyy-MM-dd"));

/// A pattern that overlooks what does not bear on the time.
#[derive(Debug, Clone)]
pub struct Usual(TimePattern);

impl Usual {
    fn whole(pattern: &str) -> Self {
        Self(TimePattern::compile(pattern).expect("a built-in pattern is valid"))
    }

    fn date(pattern: &str) -> Self {
        Self(Self::whole(pattern).0.with_any_clock())
    }

    pub fn spelling(&self) -> &str {
        self.0.spelling()
    }

    pub fn read(&self, text: &str, zone: &Zone) -> Option<Timestamp> {
        self.0.read(text, zone).or_else(|| self.0.read(&tidy(text)?, zone))
    }
}

/// Tells the patterns that read all these dates, which no usual one does alone, and how to give one.
pub fn suggest<'a>(dates: impl Iterator<Item = &'a str> + Clone, option: &str) -> Option<String> {
    let reads_all = |usual: &&Usual| dates.clone().all(|date| usual.read(date.trim(), &Zone::UTC).is_some());
    let fitting = |usuals: &[Usual]| -> Vec<_> {
        usuals.iter().filter(reads_all).map(|usual| format!("\"{}\"", usual.spelling())).collect()
    };
    let patterns = [&DOUBTFUL[..], &SHORT_YEARS[..]].into_iter().map(fitting).find(|it| !it.is_empty())?;
    Some(format!("{option}{}{}", patterns.join(" or "), clock_hint(dates.clone().next()?)))
}

/// A pattern that the user gives must spell out the time of day.
pub fn clock_hint(example: &str) -> &'static str {
    if example.contains(':') { ", followed by the time of day, such as HH:mm:ss" } else { "" }
}

/// The text without its ornaments, if it has any.
fn tidy(text: &str) -> Option<String> {
    // Most text that a pattern fails on is just another spelling, and is spared the copies.
    let may_have_some = |pair: &[u8]| {
        matches!(pair, b"  " | b" (" | b" U" | b"T+" | b"T-" | b"pt" | [0xC2 | 0xE2, _])
            || matches!(pair, [b'0'..=b'9', b's' | b'n' | b'r' | b't' | b'['])
    };
    if !text.as_bytes().windows(2).any(may_have_some) {
        return None;
    }
    let is_offset = |word: &str| word.len() > 2 && word.starts_with(['+', '-']);
    let mut words: Vec<&str> = Vec::new();
    for word in text.split_whitespace() {
        // JavaScript and Go name the zone after its offset.
        if words.last().is_some_and(|last| is_offset(last)) && (word.starts_with('(') || word == "UTC") {
            break;
        }
        words.push(word.strip_prefix("GMT").filter(|rest| is_offset(rest)).unwrap_or(word));
    }
    let plain = |word: &&str| {
        let rest = word.trim_start_matches(|letter: char| letter.is_ascii_digit());
        let day = &word[..word.len() - rest.len()];
        match ["st", "nd", "rd", "th"].iter().find_map(|ending| rest.strip_prefix(ending)) {
            Some(rest) if !day.is_empty() => format!("{day}{rest}"),
            _ if word.contains("September") => (*word).into(),
            _ => word.replace("Sept", "Sep"),
        }
    };
    let mut text = words.iter().map(plain).collect::<Vec<_>>().join(" ");
    // So does Java, in brackets.
    if let Some((time, _)) = text.strip_suffix(']').and_then(|text| text.rsplit_once('['))
        && (time.ends_with('Z')
            || time.get(time.len().saturating_sub("+01:00".len())..).is_some_and(is_offset))
    {
        text.truncate(time.len());
    }
    Some(text)
}
