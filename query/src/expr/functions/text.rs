//! Strings. Positions and lengths count UTF-16 units, as in Java.

use std::borrow::Cow;
use std::ops::Range;

use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::{Engine, alphabet};
use dolmen_model::invalid;
use dolmen_model::text::quote;
use foldhash::HashSet;

use super::arguments::{Arguments, Outcome, Stop};
use super::{Function, Gives, MANY, compiled, plain, printf};
use crate::expr::Value;
use crate::expr::budget::check_text;

pub const TABLE: &[Function] = &[
    plain("concat", 0..=MANY, |call| {
        if call.count() == 0 {
            return Err(Stop::Null);
        }
        Ok((0..call.count()).map(|position| call.text(position)).collect::<Result<String, _>>()?.into())
    })
    .giving(Gives::Text),
    compiled("format", 1..=MANY, &[0], printf::prepare).giving(Gives::Text),
    plain("decode_base64_utf8", 1..=1, decode_base64).giving(Gives::Text),
    plain("parse_long", 1..=2, parse_long),
    plain("contains_string", 2..=2, |call| Ok(call.text(0)?.contains(&*call.text(1)?).into()))
        .giving(Gives::Truth),
    plain("icontains_string", 2..=2, |call| {
        Ok(folded(&call.text(0)?).contains(&folded(&call.text(1)?)).into())
    })
    .giving(Gives::Truth),
    plain("replace", 3..=3, replace).giving(Gives::Text),
    plain("substring", 3..=3, |call| {
        let (text, start, length) = (call.text(0)?, count(call.long(1)?)?, call.long(2)?);
        let end = usize::try_from(length).map_or(usize::MAX, |length| start.saturating_add(length));
        if start < units(&text) { Ok(slice(text, start..end).into()) } else { Err(Stop::Null) }
    })
    .giving(Gives::Text),
    plain("left", 2..=2, |call| Ok(slice(call.text(0)?, 0..count(call.long(1)?)?).into()))
        .giving(Gives::Text),
    plain("right", 2..=2, |call| {
        let text = call.text(0)?;
        let start = units(&text).saturating_sub(count(call.long(1)?)?);
        Ok(slice(text, start..usize::MAX).into())
    })
    .giving(Gives::Text),
    plain("strlen", 1..=1, |call| Ok((units(&call.text(0)?) as i64).into())),
    plain("strpos", 2..=3, position),
    plain("trim", 1..=2, |call| trim(call, true, true)).giving(Gives::Text),
    plain("ltrim", 1..=2, |call| trim(call, true, false)).giving(Gives::Text),
    plain("rtrim", 1..=2, |call| trim(call, false, true)).giving(Gives::Text),
    plain("lower", 1..=1, |call| Ok(call.text(0)?.to_lowercase().into())).giving(Gives::Text),
    plain("upper", 1..=1, |call| Ok(call.text(0)?.to_uppercase().into())).giving(Gives::Text),
    plain("reverse", 1..=1, |call| Ok(call.text(0)?.chars().rev().collect::<String>().into()))
        .giving(Gives::Text),
    plain("repeat", 2..=2, |call| {
        let (text, times) = (call.text(0)?, call.long(1)?);
        let times = usize::try_from(times).ok().filter(|&times| times > 0).ok_or(Stop::Null)?;
        check_text(text.len().saturating_mul(times))?;
        Ok(text.repeat(times).into())
    })
    .giving(Gives::Text),
    plain("lpad", 3..=3, |call| pad(call).map(|(text, padding)| (padding + text).into())).giving(Gives::Text),
    plain("rpad", 3..=3, |call| pad(call).map(|(text, padding)| (text + padding).into())).giving(Gives::Text),
];

fn count(number: i64) -> Result<usize, Stop> {
    usize::try_from(number)
        .map_err(|_| invalid!("a position or a length is {number}, which is negative").into())
}

pub fn units(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.encode_utf16().count() }
}

/// The part of `text` within a range of units. Half of a character becomes `?`, as Druid stores it.
pub fn slice(text: Cow<'_, str>, range: Range<usize>) -> Cow<'_, str> {
    if text.is_ascii() {
        let bytes = range.start.min(text.len())..range.end.min(text.len());
        return slice_bytes(&text, bytes);
    }
    let units = text.encode_utf16().take(range.end).skip(range.start);
    char::decode_utf16(units).map(|letter| letter.unwrap_or('?')).collect()
}

/// A part of `text`, which borrows what `text` borrows.
pub fn slice_bytes<'a>(text: &Cow<'a, str>, bytes: Range<usize>) -> Cow<'a, str> {
    match *text {
        Cow::Borrowed(text) => text[bytes].into(),
        Cow::Owned(ref text) => text[bytes].to_owned().into(),
    }
}

/// Lower case that does not depend on a letter's place in its word.
fn folded(text: &str) -> String {
    text.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

/// As in Java, the padding may be left out.
fn decode_base64<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    const LENIENT: GeneralPurposeConfig = GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true);
    const BASE64: GeneralPurpose = GeneralPurpose::new(&alphabet::STANDARD, LENIENT);
    let text = call.text(0)?;
    let bytes = BASE64.decode(&*text).map_err(|_| invalid!("{} is not base64", quote(&text)))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned().into())
}

fn parse_long<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    let (text, radix) = (call.text(0)?, call.long_or(1, 10)?);
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).filter(|_| radix == 16).unwrap_or(&text);
    Ok(match radix {
        2..=36 => i64::from_str_radix(digits, radix as u32).ok().into(),
        _ => Value::Null,
    })
}

fn replace<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    let (text, old, new) = (call.text(0)?, call.text(1)?, call.text(2)?);
    let matches = text.matches(&*old).count();
    if matches == 0 {
        return Ok(text.into());
    }
    check_text((text.len() - matches * old.len()).saturating_add(matches.saturating_mul(new.len())))?;
    Ok(text.replace(&*old, &new).into())
}

fn position<'a>(call: &mut Arguments<'_, 'a>) -> Outcome<'a> {
    let (text, needle, from) = (call.text(0)?, call.text(1)?, call.long_or(2, 0)?);
    let mut passed = 0;
    let rest = text.trim_start_matches(|letter: char| {
        let is_before = passed < from;
        passed += letter.len_utf16() as i64;
        is_before
    });
    let found = rest.find(&*needle).map(|offset| text.len() - rest.len() + offset);
    Ok(found.map_or(-1, |offset| units(&text[..offset]) as i64).into())
}

fn trim<'a>(call: &mut Arguments<'_, 'a>, at_start: bool, at_end: bool) -> Outcome<'a> {
    const SEARCHED_BYTES_MAX: usize = 64;
    let text = call.text(0)?;
    let letters = if call.count() == 2 { call.text(1)? } else { " ".into() };
    let many: Option<HashSet<char>> = (letters.len() > SEARCHED_BYTES_MAX).then(|| letters.chars().collect());
    let goes = |letter| many.as_ref().map_or_else(|| letters.contains(letter), |many| many.contains(&letter));
    let end = if at_end { text.trim_end_matches(goes).len() } else { text.len() };
    let start = if at_start { end - text[..end].trim_start_matches(goes).len() } else { 0 };
    Ok(slice_bytes(&text, start..end).into())
}

/// The text, cut to the length, and the padding that it lacks.
fn pad<'a>(call: &mut Arguments<'_, 'a>) -> Result<(Cow<'a, str>, Cow<'a, str>), Stop> {
    let (text, length, filler) = (call.text(0)?, count(call.long(1)?)?, call.text(2)?);
    if length == 0 {
        return Err(Stop::Null);
    }
    let lacking = length.saturating_sub(units(&text));
    let times = if filler.is_empty() { 0 } else { lacking.div_ceil(units(&filler)) };
    check_text(filler.len().saturating_mul(times.saturating_sub(1)))?;
    Ok((slice(text, 0..length), slice(filler.repeat(times).into(), 0..lacking)))
}
