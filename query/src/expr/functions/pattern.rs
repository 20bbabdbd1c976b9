//! LIKE and regular expressions, which are those of filters.

use std::ops::Range;

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
use regex_automata::PatternID;

use super::arguments::Settings;
use super::text::slice_bytes;
use super::{Function, Gives, Kernel, always_null, compiled, kernel, prepared};
use crate::expr::Value;
use crate::expr::budget::{Budget, check_array, check_text};
use crate::filter::Pattern;

/// Finding groups takes memory in their number times the pattern's size.
const GROUPS_MAX: usize = 64;

pub const TABLE: &[Function] = &[
    prepared("like", 2..=3, &[1, 2], |settings| {
        let escape = settings.parse(2, |escape| {
            escape.parse().map_err(|_| invalid!("the escape {} is not one character", quote(escape)))
        })?;
        test(settings.parse(1, |pattern| settings.filters.patterns.admit(Pattern::like(pattern, escape)?))?)
    })
    .giving(Gives::Truth),
    prepared("regexp_like", 2..=2, &[1], |settings| test(regex(settings)?)).giving(Gives::Truth),
    prepared("regexp_extract", 2..=3, &[1, 2], extract).giving(Gives::Text),
    compiled("regexp_replace", 3..=3, &[1, 2], replace).giving(Gives::Text),
    compiled("string_to_array", 2..=2, &[1], split).giving_array().giving(Gives::Text),
];

/// The second argument, compiled.
fn regex(settings: &Settings<'_>) -> Result<Option<Pattern>, Invalid> {
    settings.parse(1, |spelling| {
        let pattern = settings.filters.patterns.admit(Pattern::java_regex(spelling)?)?;
        if groups(&pattern) > GROUPS_MAX {
            return Err(invalid!("the pattern {} has more than {GROUPS_MAX} groups", quote(spelling)));
        }
        Ok(pattern)
    })
}

fn groups(pattern: &Pattern) -> usize {
    pattern.regex().captures_len() - 1
}

fn test(pattern: Option<Pattern>) -> Result<Kernel, Invalid> {
    let Some(pattern) = pattern else { return always_null() };
    kernel(move |call| Ok(pattern.matches(&call.text(0)?).into()))
}

fn extract(settings: &Settings<'_>) -> Result<Kernel, Invalid> {
    let Some(pattern) = regex(settings)? else { return always_null() };
    let group = match settings.get(2) {
        None => 0,
        Some(&Value::Long(group)) if (0..=groups(&pattern) as i64).contains(&group) => group as usize,
        Some(other) => return Err(invalid!("the pattern has no group {other}")),
    };
    kernel(move |call| {
        let (text, mut captures) = (call.text(0)?, pattern.regex().create_captures());
        pattern.regex().captures(&*text, &mut captures);
        Ok(captures.get_group(group).map(|span| slice_bytes(&text, span.range())).into())
    })
}

/// A search may read to the end of the text before it settles on an early match, so many searches can
/// take time in the square of its length. That is paid for, at a rate that reflects how seldom it happens.
fn pay_for_search(budget: &mut Budget, text: &str, found: &Range<usize>) -> Result<(), Invalid> {
    const BYTES_PER_UNIT: usize = 32;
    budget.spend(size_of::<Value<'_>>() + (text.len() - found.end) / BYTES_PER_UNIT)
}

/// A part of a replacement.
enum Piece {
    Letter(char),
    Group(usize),
}

fn replace(settings: &Settings<'_>) -> Result<Kernel, Invalid> {
    let Some(pattern) = regex(settings)? else { return always_null() };
    let Some(pieces) = settings.parse(2, |replacement| pieces(replacement, &pattern))? else {
        return always_null();
    };
    kernel(move |call| {
        let (text, mut replaced, mut copied) = (call.text(0)?, String::new(), 0);
        for captures in pattern.regex().captures_iter(&*text) {
            let span = |group| captures.get_group(group).map_or(0..0, |span| span.range());
            pay_for_search(call.budget, &text, &span(0))?;
            call.budget.spend(pieces.len())?;
            replaced += &text[copied..span(0).start];
            copied = span(0).end;
            for piece in &pieces {
                match *piece {
                    Piece::Letter(letter) => replaced.push(letter),
                    Piece::Group(group) => replaced += &text[span(group)],
                }
                check_text(replaced.len())?;
            }
        }
        Ok((replaced + &text[copied..]).into())
    })
}

/// Reads Java's `$1`, `${name}` and backslashes.
fn pieces(replacement: &str, pattern: &Pattern) -> Result<Vec<Piece>, Invalid> {
    let (mut pieces, mut letters) = (Vec::new(), replacement.chars());
    while let Some(letter) = letters.next() {
        let piece = match letter {
            '\\' => letters.next().map(Piece::Letter),
            '$' => reference(letters.as_str(), pattern).map(|(group, rest)| {
                letters = rest.chars();
                Piece::Group(group)
            }),
            _ => Some(Piece::Letter(letter)),
        };
        pieces.push(piece.ok_or_else(|| {
            invalid!(
                "the replacement {} has a $ that names no group, or ends in a backslash",
                quote(replacement)
            )
        })?);
    }
    Ok(pieces)
}

/// The group that `text` starts by naming, and the rest. A number takes as many digits as name a group.
fn reference<'t>(text: &'t str, pattern: &Pattern) -> Option<(usize, &'t str)> {
    if let Some((name, rest)) = text.strip_prefix('{').and_then(|braced| braced.split_once('}')) {
        return Some((pattern.regex().group_info().to_index(PatternID::ZERO, name)?, rest));
    }
    let digits = text.bytes().take(2).take_while(u8::is_ascii_digit).count();
    let mut readings = (1..=digits).rev().filter_map(|end| Some((text[..end].parse().ok()?, &text[end..])));
    readings.find(|&(group, _)| group <= groups(pattern))
}

/// As Java's `split`, which drops empty strings from the end.
fn split(settings: &Settings<'_>) -> Result<Kernel, Invalid> {
    let Some(pattern) = regex(settings)? else { return always_null() };
    kernel(move |call| {
        let (text, mut parts, mut start) = (call.text(0)?, Vec::new(), 0);
        for found in
            pattern.regex().find_iter(&*text).map(|found| found.range()).filter(|found| found.end > 0)
        {
            pay_for_search(call.budget, &text, &found)?;
            parts.push(start..found.start);
            check_array(parts.len())?;
            start = found.end;
        }
        parts.push(start..text.len());
        while !text.is_empty() && parts.pop_if(|part| part.start == part.end).is_some() {}
        let items = parts.into_iter().map(|part| slice_bytes(&text, part).into());
        Ok(Value::checked_array(items.collect())?)
    })
}
