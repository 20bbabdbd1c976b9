//! `format`: the common part of Java's `String.format`.

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid, number};

use super::arguments::Settings;
use super::digits::Digits;
use super::text::{slice, units};
use super::{Kernel, always_null, kernel};
use crate::expr::Value;
use crate::expr::budget::check_text;

/// One `%…`, with the text that comes before it.
#[derive(Debug)]
struct Conversion {
    before: String,
    /// The position of its argument in the call.
    position: usize,
    flags: String,
    width: usize,
    precision: Option<usize>,
    letter: char,
}

pub fn prepare(settings: &Settings<'_>) -> Result<Kernel, Invalid> {
    let Some((conversions, end)) = settings.parse(0, compile)? else { return always_null() };
    if conversions.iter().any(|conversion| conversion.position >= settings.values.len()) {
        return Err(invalid!("the pattern has more conversions than there are arguments"));
    }
    kernel(move |call| {
        let mut text = String::new();
        for conversion in &conversions {
            let value = call.values[conversion.position].borrowed().into_single()?;
            call.budget.pay_for(&value)?;
            text += &conversion.before;
            text += &conversion.spell(value)?;
            check_text(text.len())?;
        }
        Ok((text + &end).into())
    })
}

/// A pattern whose one argument is text or null.
#[derive(Debug)]
pub struct TextFormat(Vec<Conversion>, String);

impl TextFormat {
    pub fn compile(pattern: &str) -> Result<Self, Invalid> {
        let (conversions, end) = compile(pattern)?;
        if conversions.iter().any(|conversion| conversion.position > 1) {
            return Err(invalid!("there is one value only; write %1$s to use it again"));
        }
        match conversions.iter().find(|conversion| !"sSbB".contains(conversion.letter)) {
            Some(conversion) => Err(invalid!("%{} cannot spell text; use %s", conversion.letter)),
            None => Ok(Self(conversions, end)),
        }
    }

    /// How often it writes its argument.
    pub fn copies(&self) -> usize {
        self.0.len()
    }

    /// The most that it writes besides.
    pub fn own_bytes(&self) -> usize {
        self.0.iter().map(|conversion| conversion.before.len() + conversion.width).sum::<usize>()
            + self.1.len()
    }

    pub fn write(&self, value: Option<&str>) -> String {
        let mut text = String::new();
        for conversion in &self.0 {
            text += &conversion.before;
            // These conversions take any value.
            text += &conversion
                .spell(value.map_or(Value::Null, |text| Value::Text(text.into())))
                .unwrap_or_default();
        }
        text + &self.1
    }
}

/// The conversions, and the text after the last.
fn compile(mut pattern: &str) -> Result<(Vec<Conversion>, String), Invalid> {
    let (mut conversions, mut literal, mut next) = (Vec::new(), String::new(), 1..);
    while let Some((before, rest)) = pattern.split_once('%') {
        literal += before;
        let end = rest
            .find(|letter: char| letter.is_ascii_alphabetic() || letter == '%')
            .map_or(rest.len(), |at| at + 1);
        let spelling;
        (spelling, pattern) = rest.split_at(end);
        match spelling {
            "%" => literal.push('%'),
            "n" => literal.push('\n'),
            _ => conversions.push(Conversion::read(spelling, &mut literal, &mut next).ok_or_else(|| {
                invalid!("{} is not a supported conversion", quote(&format!("%{spelling}")))
            })?),
        }
    }
    Ok((conversions, literal + pattern))
}

impl Conversion {
    /// Reads `[position$][flags][width][.precision]letter`.
    fn read(spelling: &str, before: &mut String, next: &mut impl Iterator<Item = usize>) -> Option<Self> {
        let number = |digits: &str| digits.parse::<u16>().ok().map(usize::from);
        let (position, rest) = match spelling.split_once('$') {
            Some((digits, rest)) => (number(digits).filter(|&position| position > 0)?, rest),
            None => (next.next()?, spelling),
        };
        let letter = rest.chars().next_back()?;
        let (allowed, has_precision) = match letter {
            's' | 'S' | 'b' | 'B' => ("-", true),
            'd' => ("-0+ ,", false),
            'x' | 'X' | 'o' => ("-0", false),
            'f' => ("-0+ ,", true),
            'e' | 'E' => ("-0+ ", true),
            _ => return None,
        };
        let (rest, precision) = match rest[..rest.len() - 1].split_once('.') {
            Some((rest, digits)) => (rest, Some(number(digits).filter(|_| has_precision)?)),
            None => (&rest[..rest.len() - 1], None),
        };
        let (flags, width) = rest.split_at(rest.find(|flag| matches!(flag, '1'..='9')).unwrap_or(rest.len()));
        let width = if width.is_empty() { 0 } else { number(width)? };
        let (before, flags) = (std::mem::take(before), flags.to_owned());
        flags.chars().all(|flag| allowed.contains(flag)).then_some(Self {
            before,
            position,
            flags,
            width,
            precision,
            letter,
        })
    }

    fn spell(&self, value: Value<'_>) -> Result<String, Invalid> {
        let places = self.precision.unwrap_or(6);
        let cut = |text| slice(text, 0..self.precision.unwrap_or(usize::MAX)).into_owned();
        let text = match (self.letter.to_ascii_lowercase(), value) {
            ('b', value) => cut(if value.is_null() { "false" } else { "true" }.into()),
            (_, Value::Null) => cut("null".into()),
            ('s', value) => cut(value.into_text().unwrap_or_default()),
            ('d', Value::Long(long)) => self.number(long < 0, long.unsigned_abs().to_string()),
            ('x', Value::Long(long)) => self.number(false, format!("{long:x}")),
            ('o', Value::Long(long)) => self.number(false, format!("{long:o}")),
            ('f' | 'e', Value::Double(double)) if !double.is_finite() => number::format_double(double),
            ('f', Value::Double(double)) => {
                self.number(double.is_sign_negative(), Digits::of(double).fixed(places))
            }
            ('e', Value::Double(double)) => {
                self.number(double.is_sign_negative(), Digits::of(double).scientific(places))
            }
            ('f' | 'e', Value::Long(long)) => return self.spell(Value::Double(long as f64)),
            (_, value) => return Err(invalid!("%{} cannot spell {value}; cast it", self.letter)),
        };
        let text = if self.letter.is_ascii_uppercase() { text.to_uppercase() } else { text };
        let padding = " ".repeat(self.width.saturating_sub(units(&text)));
        Ok(if self.flags.contains('-') { text + &padding } else { padding + &text })
    }

    /// Gives a magnitude its separators, sign and leading zeros.
    fn number(&self, is_negative: bool, mut magnitude: String) -> String {
        if self.flags.contains(',') {
            let whole = magnitude.find('.').unwrap_or(magnitude.len());
            (1..whole).rev().skip(2).step_by(3).for_each(|place| magnitude.insert(place, ','));
        }
        let sign = if is_negative {
            "-"
        } else {
            ["+", " "].into_iter().find(|sign| self.flags.contains(sign)).unwrap_or("")
        };
        let width = if self.flags.contains('0') { self.width.saturating_sub(sign.len()) } else { 0 };
        format!("{sign}{magnitude:0>width$}")
    }
}
