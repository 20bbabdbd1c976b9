//! Reads a well-formed JSON object quickly.
//!
//! A record nearly always spells its names as the one before did, so all the text between two values
//! is checked, and its name found, by one comparison. Numbers, words and strings without escapes are
//! scanned here, and every other value is left to serde_json.

use std::borrow::Cow;

use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::{COLUMNS_MAX, Key, Keys, NAME_BYTES_MAX, Record, Value, json};

/// The text before each value of the last record, such as `, "name": `, and the key that it names.
#[derive(Default)]
pub struct KeyOrder(Vec<(Vec<u8>, Option<Key>)>);

/// Fills an empty record as [`json::parse`] would. Returns nothing if that would fail.
#[inline]
pub fn read<'a>(text: &'a str, order: &mut KeyOrder, keys: &mut Keys, record: &mut Record<'a>) -> Option<()> {
    let mut rest = text;
    for place in 0.. {
        let key = match order.0.get(place) {
            Some((lead, key)) if starts_with(rest.as_bytes(), lead) => {
                rest = &rest[lead.len()..];
                *key
            }
            _ if is_end(rest, place) => break,
            _ => {
                let (key, after) = read_lead(rest, place, keys)?;
                order.remember(place, &rest.as_bytes()[..rest.len() - after.len()], key);
                rest = after;
                key
            }
        };
        rest = if let Some((text, after)) = read_text(rest) {
            if let Some(key) = key {
                record.set_with(key, || Value::Text(Cow::Borrowed(text)));
            }
            after
        } else if let Some((number, after)) = read_number(rest) {
            if let Some(key) = key {
                record.set_with(key, || Value::Number(number));
            }
            after
        } else {
            let (value, after) = read_other(rest, key.is_some())?;
            if let Some(key) = key {
                record.set(key, value);
            }
            after
        };
    }
    Some(())
}

impl KeyOrder {
    fn remember(&mut self, place: usize, lead: &[u8], key: Option<Key>) {
        if lead.len() > NAME_BYTES_MAX {
            return;
        }
        if let Some(entry) = self.0.get_mut(place) {
            lead.clone_into(&mut entry.0);
            entry.1 = key;
        } else if place == self.0.len() && place < COLUMNS_MAX {
            self.0.push((lead.into(), key));
        }
    }
}

/// Most leads are covered by two words, which are quicker to compare than `memcmp` is to call.
#[inline(always)]
fn starts_with(text: &[u8], lead: &[u8]) -> bool {
    fn ends<const N: usize>(bytes: &[u8]) -> (Option<[u8; N]>, Option<[u8; N]>) {
        (bytes.first_chunk().copied(), bytes.last_chunk().copied())
    }
    text.get(..lead.len()).is_some_and(|start| match lead.len() {
        8..=16 => ends::<8>(start) == ends(lead),
        17..=32 => ends::<16>(start) == ends(lead),
        _ => start == lead,
    })
}

fn skip_space(text: &str) -> &str {
    let spaces = text.bytes().take_while(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n')).count();
    &text[spaces..]
}

/// Moves past a sign and the space around it.
fn skip(text: &str, sign: char) -> Option<&str> {
    skip_space(text).strip_prefix(sign).map(skip_space)
}

fn is_end(rest: &str, place: usize) -> bool {
    let inside = if place == 0 { skip(rest, '{') } else { Some(rest) };
    inside.and_then(|inside| skip(inside, '}')) == Some("")
}

/// Reads up to a value, and returns its key and the text from there on.
fn read_lead<'a>(text: &'a str, place: usize, keys: &mut Keys) -> Option<(Option<Key>, &'a str)> {
    let text = skip(text, if place == 0 { '{' } else { ',' })?;
    let plain = read_text(text).map(|(name, rest)| (Value::Text(name.into()), rest));
    let (Value::Text(name), rest) = plain.or_else(|| read_other(text, true))? else { return None };
    Some((keys.find(&name).ok()?, skip(rest, ':')?))
}

/// Reads a string without escapes at the very start of `text`, and returns what follows too.
#[inline(always)]
fn read_text(text: &str) -> Option<(&str, &str)> {
    let opened = text.strip_prefix('"')?;
    let (inside, rest) = opened.split_at(plain_text_bytes(opened.as_bytes()));
    Some((inside, rest.strip_prefix('"')?))
}

#[inline(always)]
fn read_number(text: &str) -> Option<(&str, &str)> {
    Some(text.split_at(plain_number_bytes(text.as_bytes())?))
}

#[inline(never)]
fn read_other(text: &str, is_wanted: bool) -> Option<(Value<'_>, &str)> {
    for (word, value) in [("null", Value::Null), ("true", Value::Bool(true)), ("false", Value::Bool(false))] {
        if let Some(rest) = text.strip_prefix(word) {
            return Some((value, rest));
        }
    }
    let mut values = Deserializer::from_str(text).into_iter::<&RawValue>();
    let raw = values.next()?.ok()?;
    let value = if is_wanted { json::decode(raw.get()).ok()? } else { Value::Null };
    Some((value, &text[values.byte_offset()..]))
}

const EACH_BYTE: u64 = u64::from_le_bytes([1; 8]);
const HIGH_BITS: u64 = EACH_BYTE << 7;

/// Counts the bytes before the first that stops a scan. It is eight at a time while there are so many:
/// the lowest bit that `stops` sets is in that byte.
#[inline(always)]
fn scan(bytes: &[u8], stops: impl Fn(u64) -> u64) -> usize {
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        if let found @ 1.. = stops(u64::from_le_bytes(*word)) {
            return index * 8 + found.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|&&byte| stops(byte.into()) as u8 == 0).count()
}

/// The length up to a quote, a backslash or a control character.
#[inline(always)]
fn plain_text_bytes(bytes: &[u8]) -> usize {
    let below = |word: u64, limit: u8| word.wrapping_sub(EACH_BYTE * u64::from(limit)) & !word;
    let equal = |word: u64, byte: u8| below(word ^ (EACH_BYTE * u64::from(byte)), 1);
    scan(bytes, |word| (below(word, b' ') | equal(word, b'"') | equal(word, b'\\')) & HIGH_BITS)
}

#[inline(always)]
fn digits(bytes: &[u8]) -> usize {
    scan(bytes, |word| {
        let values = word ^ (EACH_BYTE * u64::from(b'0'));
        (values | values.wrapping_add(EACH_BYTE * (0x80 - 10))) & HIGH_BITS
    })
}

/// The length of a number that has no exponent.
#[inline(always)]
fn plain_number_bytes(bytes: &[u8]) -> Option<usize> {
    let start = usize::from(bytes.first() == Some(&b'-'));
    let mut end = match digits(&bytes[start..]) {
        0 => return None,
        2.. if bytes[start] == b'0' => return None,
        count => start + count,
    };
    if bytes.get(end) == Some(&b'.') {
        end += 1 + Some(digits(&bytes[end + 1..])).filter(|&count| count > 0)?;
    }
    (!matches!(bytes.get(end), Some(b'e' | b'E'))).then_some(end)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::*;

    const NAMES: &[&str] = &[
        "a",
        "b",
        "ab",
        "",
        "é",
        r"\u0061",
        r#"q\""#,
        r"\ud800",
        "a name of some length",
        "a name of same length",
        "name 1",
        "name 2",
    ];
    const VALUES: &[&str] = &[
        "null",
        "true",
        "false",
        "0",
        "-0",
        "7",
        "-12345678",
        "1234567890123456789012",
        "0.5",
        "1.50",
        "1e3",
        "-1.25E-7",
        "3.14159265358979",
        r#""""#,
        r#""x""#,
        r#""1234567""#,
        r#""12345678""#,
        r#""茶 and more茶""#,
        r#""a\"b\\""#,
        r#""long enough\n\u00e9""#,
        r#""\udc00""#,
        "[]",
        r#"[1, "x", null, [2]]"#,
        r#"{"a":{"b":"}"}}"#,
    ];
    const SPACES: &[&str] = &["", "", "", "", " ", "\n\t", "\r"];
    const DAMAGE: &[&str] = &[
        "", "\"", "\\", ",", ":", "{", "}", "[", "0", "-", ".", "e", " ", "\u{c}", "\u{1f}", "\u{7f}", "é",
        "/",
    ];

    /// An object, which is sometimes damaged at one place.
    fn object() -> impl Strategy<Value = String> {
        let member = (select(NAMES), select(VALUES), [select(SPACES), select(SPACES), select(SPACES)])
            .prop_map(|(name, value, [a, b, c])| format!("{a}\"{name}\":{b}{value}{c}"));
        let damage = prop::option::weighted(0.4, (any::<Index>(), 0..2_usize, select(DAMAGE)));
        (prop::collection::vec(member, 0..4), damage).prop_map(|(members, damage)| {
            let mut text = format!("{{{}}}", members.join(","));
            if let Some((at, removed, inserted)) = damage {
                let at = text.floor_char_boundary(at.index(text.len() + 1));
                text.replace_range(at..text.ceil_char_boundary(at + removed), inserted);
            }
            text
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1_500, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn reads_exactly_what_serde_json_reads(texts in prop::collection::vec(object(), 8), wants_all: bool) {
            let (mut order, mut keys) = (KeyOrder::default(), [Keys::new(wants_all), Keys::new(wants_all)]);
            for keys in &mut keys {
                keys.want("a");
            }
            // The second reading of a text finds all its names remembered.
            for text in texts.iter().flat_map(|text| [text, text]) {
                let (mut quick, mut plain) = (Record::default(), Record::default());
                let is_read = read(text, &mut order, &mut keys[0], &mut quick).is_some();
                prop_assert_eq!(is_read, json::parse(text, &mut keys[1], &mut plain).is_ok(), "{}", text);
                let named = |record: &Record<'_>, keys: &Keys| -> Vec<String> {
                    record.fields().iter().map(|(key, value)| format!("{} {value:?}", keys.name(*key))).collect()
                };
                if is_read {
                    prop_assert_eq!(named(&quick, &keys[0]), named(&plain, &keys[1]), "{}", text);
                }
            }
        }
    }
}
