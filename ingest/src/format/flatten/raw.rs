//! Walks JSON whose syntax has been checked, without building anything.

use std::borrow::Cow;

use memchr::memchr2;

/// The members of an object, each with its name as it is written, or the items of a list.
pub fn children(json: &str) -> impl Iterator<Item = (&str, &str)> {
    let is_object = json.starts_with('{');
    let mut rest = json.strip_prefix(['{', '[']).unwrap_or_default();
    std::iter::from_fn(move || {
        let name = if is_object { take_value(&mut rest)? } else { "" };
        Some((name, take_value(&mut rest)?))
    })
}

/// The items of a list. Nothing else has any.
pub fn items(json: &str) -> impl Iterator<Item = &str> {
    children(if json.starts_with('[') { json } else { "" }).map(|(_, item)| item)
}

/// Of two members with one name the last wins, as in a record.
pub fn member<'a>(json: &'a str, name: &str) -> Option<&'a str> {
    let named = children(json).filter(|(written, _)| text(written).is_some_and(|written| written == name));
    named.last().map(|(_, value)| value)
}

/// What a string stands for.
pub fn text(json: &str) -> Option<Cow<'_, str>> {
    let inside = json.strip_prefix('"')?.strip_suffix('"')?;
    if inside.contains('\\') { serde_json::from_str(json).ok().map(Cow::Owned) } else { Some(inside.into()) }
}

pub fn number(json: &str) -> Option<f64> {
    json.parse().ok()
}

fn take_value<'a>(rest: &mut &'a str) -> Option<&'a str> {
    let is_gap = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, b',' | b':');
    let text = &rest[rest.bytes().take_while(is_gap).count()..];
    let bytes = text.as_bytes();
    let end = match bytes.first()? {
        b'}' | b']' => return None,
        b'"' => string_end(bytes, 0)?,
        b'{' | b'[' => nest_end(bytes)?,
        _ => bytes.iter().take_while(|byte| !is_gap(byte) && !matches!(byte, b'}' | b']')).count(),
    };
    let value;
    (value, *rest) = text.split_at_checked(end)?;
    Some(value)
}

fn string_end(bytes: &[u8], start: usize) -> Option<usize> {
    let mut at = start + 1;
    loop {
        at += memchr2(b'"', b'\\', bytes.get(at..)?)?;
        if bytes[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

fn nest_end(bytes: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (1, 1_usize);
    while depth > 0 {
        match bytes.get(at)? {
            b'"' => at = string_end(bytes, at)? - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    Some(at)
}
