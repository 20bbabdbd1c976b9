//! A record's values as sketches read them.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use dolmen_model::number;
use dolmen_segment::sketch::{Hash, StateKind};

use super::Hashing;
use crate::format::Value;
use crate::rows;
use crate::spec::Rules;

/// What the JSON of a stored state starts with, by which it is told from text to be counted.
const STATE_START: &str = r#"{"storedState":""#;

/// A stored state as JSON, which is read as a [`Value::Nested`].
pub fn spell_state(kind: StateKind, bytes: &[u8]) -> String {
    format!("{STATE_START}{}:{}\"}}", kind.type_name(), STANDARD.encode(bytes))
}

/// The name of the type and the base64 of what [`spell_state`] wrote.
pub fn stored_state<'a>(value: &'a Value<'_>) -> Option<(&'a str, &'a str)> {
    match value {
        Value::Nested(text) => text.strip_prefix(STATE_START)?.strip_suffix("\"}")?.split_once(':'),
        _ => None,
    }
}

pub fn decode(text: &str) -> Result<Vec<u8>, String> {
    STANDARD_NO_PAD.decode(text.trim_ascii().trim_end_matches('=')).map_err(|_| "it is not base64".into())
}

fn spell<'a>(value: &'a Value<'_>) -> Option<Cow<'a, str>> {
    rows::spell(value, Rules::Druid)
}

/// The items of a list, or else the value itself.
fn items<'a>(value: &'a Value<'a>) -> &'a [Value<'a>] {
    match value {
        Value::List(items) => items,
        single => std::slice::from_ref(single),
    }
}

/// The value as one string of at most `bytes_max`. A list is written as Druid writes it.
pub fn text<'a>(value: &'a Value<'_>, bytes_max: usize) -> Option<Cow<'a, str>> {
    let whole = match value {
        Value::List(items) => {
            let items = items.iter().map(|item| spell(item).unwrap_or("null".into()));
            format!("[{}]", items.collect::<Vec<_>>().join(", ")).into()
        }
        single => spell(single)?,
    };
    Some(match whole.len() > bytes_max {
        true => whole[..whole.floor_char_boundary(bytes_max)].to_owned().into(),
        false => whole,
    })
}

/// Appends the hash of each value that counts. As in Druid, numbers in a list count as text.
pub fn add_hashes(value: &Value<'_>, hashing: Hashing, hashes: &mut Vec<Hash>) {
    let is_typed = matches!(hashing, Hashing::Utf8 | Hashing::Utf16);
    if let (Value::Number(spelling), true) = (value, is_typed) {
        let double = || number::parse_double(spelling).map(Hash::double);
        return hashes.extend(spelling.parse().ok().map(Hash::long).or_else(double));
    }
    let texts = items(value).iter().filter_map(spell);
    let hash = if hashing == Hashing::Utf16 { Hash::utf16 } else { Hash::text };
    hashes.extend(texts.filter(|text| !is_typed || !text.is_empty()).map(|text| hash(&text)));
}

/// The hash of what `before` stands for and one more field, whose values may come in any order.
pub fn extend_row(before: Hash, value: &Value<'_>) -> Hash {
    let mut texts: Vec<_> = items(value).iter().filter_map(spell).collect();
    texts.sort_unstable();
    texts.iter().fold(before.then(Hash::long(texts.len() as i64)), |row, text| row.then(Hash::text(text)))
}
