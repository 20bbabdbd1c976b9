//! JSON objects: one on each line, pretty-printed, or in an array.
//!
//! No tree is built. serde_json checks the syntax and hands over each value as the slice that spells
//! it, and only the wanted ones are decoded.

use std::borrow::Cow;
use std::{fmt, io};

use serde::Deserializer as _;
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::framing::MARK;
use super::record::LIST_VALUES_MAX;
use super::{COLUMNS_MAX, Fault, Format, Key, Keys, NAME_BYTES_MAX, Record, Value};
use crate::input::Text;

/// Tells JSON lines from a document, and marks the ends of a document's records.
pub fn open(mut text: Text, record_bytes_max: usize) -> io::Result<(Format, Text)> {
    const SNIFFED_BYTES: usize = 64 << 10;
    let head = text.peek(SNIFFED_BYTES.min(record_bytes_max))?.trim_ascii_start();
    let is_document = match head {
        [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [b'{' | b']', ..]),
        _ => spans_lines(head),
    };
    if !is_document {
        return Ok((Format::JsonLines, text));
    }
    let mut marker = Marker { line: text.line(), ..Marker::default() };
    Ok((Format::JsonDocument, text.rewritten(move |piece, output| marker.rewrite(piece, output))))
}

/// Whether the first object is pretty-printed, as opposed to a line that was cut short.
fn spans_lines(head: &[u8]) -> bool {
    let first_line = head.split(|&byte| byte == b'\n').next().unwrap_or(head).trim_ascii_end();
    let mut values = Deserializer::from_slice(head).into_iter::<IgnoredAny>();
    match values.next() {
        Some(Ok(_)) => values.byte_offset() > first_line.len(),
        _ => first_line == b"{" && head[1..].trim_ascii_start().starts_with(b"\""),
    }
}

/// Puts a [`MARK`] after each record of a document, and drops the array around them.
#[derive(Default)]
struct Marker {
    line: u64,
    /// The line on which the open record began.
    record_line: u64,
    /// How many brackets are open within a record.
    depth: u64,
    in_array: bool,
    in_string: bool,
    is_escaped: bool,
}

impl Marker {
    fn rewrite(&mut self, piece: &[u8], output: &mut Vec<u8>) -> io::Result<()> {
        let malformed = |cause: String| Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        if piece.is_empty() && self.depth > 0 {
            return malformed(format!("the JSON value that starts on line {} never ends", self.record_line));
        }
        if piece.is_empty() && self.in_array {
            return malformed("the JSON array never ends; the file may be cut short".into());
        }
        for &byte in piece {
            if self.in_string && byte == b'\n' {
                return malformed(format!("a JSON string on line {} is not closed", self.line));
            }
            self.line += u64::from(byte == b'\n');
            self.step(byte, output);
        }
        Ok(())
    }

    #[inline]
    fn step(&mut self, byte: u8, output: &mut Vec<u8>) {
        if self.in_string {
            self.in_string = self.is_escaped || byte != b'"';
            self.is_escaped = !self.is_escaped && byte == b'\\';
            return output.push(byte);
        }
        match (byte, self.depth, self.in_array) {
            (b'[', 0, false) | (b']', 0, true) => {
                self.in_array = !self.in_array;
                return output.push(MARK);
            }
            (b',', 0, _) => return output.push(MARK),
            (b'{' | b'[', 0, _) => (self.depth, self.record_line) = (1, self.line),
            (b'{' | b'[', ..) => self.depth += 1,
            (b'}' | b']', 1, _) => {
                self.depth = 0;
                return output.extend([byte, MARK]);
            }
            (b'}' | b']', 2.., _) => self.depth -= 1,
            (b'"', ..) => self.in_string = true,
            _ => {}
        }
        output.push(byte);
    }
}

/// The names in the last record, in order. The next record nearly always repeats them, which saves
/// hashing each one.
#[derive(Default)]
pub struct KeyOrder(Vec<(String, Option<Key>)>);

pub fn parse<'a>(
    text: &'a str,
    order: &mut KeyOrder,
    keys: &mut Keys,
    record: &mut Record<'a>,
) -> Result<(), Fault> {
    if !text.trim_ascii_start().starts_with('{') {
        return Err(Fault::Malformed("the row is not a JSON object".into()));
    }
    let mut object = Object { order, keys, record, place: 0, fault: None };
    let mut deserializer = Deserializer::from_str(text);
    let parsed = deserializer.deserialize_map(&mut object).and_then(|()| deserializer.end());
    parsed.map_err(|error| object.fault.unwrap_or_else(|| malformed(&error)))
}

/// serde_json counts lines from the start of the record, which would mislead beside the file's own.
fn malformed(error: &serde_json::Error) -> Fault {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause);
    Fault::Malformed(match error.line() {
        0 | 1 => format!("invalid JSON: {cause} at column {}", error.column()),
        line => format!("invalid JSON: {cause}, {} lines further down", line - 1),
    })
}

struct Object<'r, 'a> {
    order: &'r mut KeyOrder,
    keys: &'r mut Keys,
    record: &'r mut Record<'a>,
    /// How many fields have been read.
    place: usize,
    /// The true cause of an error that had to pass through serde.
    fault: Option<Fault>,
}

impl Object<'_, '_> {
    fn fail<E: de::Error>(&mut self, fault: Fault) -> E {
        self.fault = Some(fault);
        E::custom("")
    }
}

impl<'a> Visitor<'a> for &mut Object<'_, 'a> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        while let Some(key) = map.next_key_seed(Name(&mut *self))? {
            self.place += 1;
            let raw: &RawValue = map.next_value()?;
            if let Some(key) = key {
                let value = decode(raw.get()).map_err(|fault| self.fail(fault))?;
                self.record.set(key, value);
            }
        }
        Ok(())
    }
}

/// Reads a field's name as its key.
struct Name<'o, 'r, 'a>(&'o mut Object<'r, 'a>);

impl<'de> DeserializeSeed<'de> for Name<'_, '_, '_> {
    type Value = Option<Key>;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Name<'_, '_, '_> {
    type Value = Option<Key>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a name")
    }

    #[inline]
    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        let object = self.0;
        if let Some((guess, key)) = object.order.0.get(object.place)
            && guess == name
        {
            return Ok(*key);
        }
        let key = object.keys.find(name).map_err(|limit| object.fail(Fault::Limit(limit)))?;
        let order = &mut object.order.0;
        match order.get_mut(object.place) {
            _ if name.len() > NAME_BYTES_MAX || object.place >= COLUMNS_MAX => {}
            Some(entry) => {
                name.clone_into(&mut entry.0);
                entry.1 = key;
            }
            None => order.push((name.into(), key)),
        }
        Ok(key)
    }
}

#[inline]
fn decode(raw: &str) -> Result<Value<'_>, Fault> {
    if !raw.starts_with('[') {
        return decode_item(raw);
    }
    Deserializer::from_str(raw).deserialize_seq(Items).unwrap_or_else(|_| Err(Fault::long_list()))
}

/// Decodes a value whose syntax has been checked.
#[inline]
fn decode_item(raw: &str) -> Result<Value<'_>, Fault> {
    Ok(match raw.as_bytes() {
        [b'"', inside @ .., _] if memchr::memchr(b'\\', inside).is_none() => {
            Value::Text(Cow::Borrowed(&raw[1..raw.len() - 1]))
        }
        [b'"', ..] => Value::Text(Cow::Owned(
            serde_json::from_str(raw)
                .map_err(|_| Fault::Malformed("a string has a \\u escape for half of a character".into()))?,
        )),
        [b'n', ..] => Value::Null,
        [b't', ..] => Value::Bool(true),
        [b'f', ..] => Value::Bool(false),
        [b'{' | b'[', ..] => Value::Nested(raw),
        _ => Value::Number(raw),
    })
}

/// Reads a list. Since its syntax has been checked, serde fails only if items are left unread.
struct Items;

impl<'a> Visitor<'a> for Items {
    type Value = Result<Value<'a>, Fault>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<S: SeqAccess<'a>>(self, mut sequence: S) -> Result<Self::Value, S::Error> {
        let (mut items, mut fault) = (Vec::new(), None);
        while items.len() < LIST_VALUES_MAX
            && let Some(raw) = sequence.next_element::<&RawValue>()?
        {
            match decode_item(raw.get()) {
                Ok(item) => items.push(item),
                Err(error) => fault = Some(error),
            }
        }
        Ok(fault.map_or(Ok(Value::List(items)), Err))
    }
}
