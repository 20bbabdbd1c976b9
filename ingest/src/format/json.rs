//! JSON objects: one on each line, pretty-printed, or in an array.
//!
//! No tree is built. serde_json checks the syntax and hands over each value as the slice that spells
//! it, and only the wanted ones are decoded. [`members`](super::members) is a quicker way to the same
//! fields, which leaves it to [`parse`] to say what is wrong with a record.

use std::borrow::Cow;
use std::{fmt, io};

use serde::Deserializer as _;
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::framing::MARK;
use super::record::LIST_VALUES_MAX;
use super::{Fault, Format, Key, Keys, Record, Value};
use crate::input::Text;

const SNIFFED_BYTES: usize = 64 << 10;

/// Tells JSON lines from a document, and marks the ends of a document's records.
pub fn open(mut text: Text, record_bytes_max: usize) -> io::Result<(Format, Text)> {
    if !is_document(text.peek(SNIFFED_BYTES.min(record_bytes_max))?) {
        return Ok((Format::JsonLines, text));
    }
    let mut marker = Marker { line: text.line(), ..Marker::default() };
    Ok((Format::JsonDocument, text.rewritten(move |piece, output| marker.rewrite(piece, output))))
}

/// Whether JSON is an array or pretty-printed, rather than an object on each line.
pub fn is_document(text: &[u8]) -> bool {
    match text[..text.len().min(SNIFFED_BYTES)].trim_ascii_start() {
        [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [b'{' | b']', ..]),
        head => spans_lines(head),
    }
}

/// A whole document as [`Format::JsonDocument`] frames it, unless a bracket or a quote is left open.
pub fn mark_records(document: &[u8]) -> Option<Vec<u8>> {
    let (mut marker, mut marked) = (Marker::default(), Vec::new());
    marker.rewrite(document, &mut marked).and_then(|()| marker.rewrite(&[], &mut marked)).ok()?;
    Some(marked)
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
            return malformed("the JSON array never ends; the input may be cut short".into());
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

pub fn parse<'a>(text: &'a str, keys: &mut Keys, record: &mut Record<'a>) -> Result<(), Fault> {
    record.clear();
    if !text.trim_ascii_start().starts_with('{') {
        return Err(Fault::Malformed("the row is not a JSON object".into()));
    }
    let mut object = Object { keys, record, fault: None };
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
    keys: &'r mut Keys,
    record: &'r mut Record<'a>,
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

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        self.0.keys.find(name).map_err(|limit| self.0.fail(Fault::Limit(limit)))
    }
}

/// Decodes a value whose syntax has been checked.
pub fn decode(raw: &str) -> Result<Value<'_>, Fault> {
    if !raw.starts_with('[') {
        return decode_item(raw);
    }
    Deserializer::from_str(raw).deserialize_seq(Items).unwrap_or_else(|_| Err(Fault::long_list()))
}

pub fn decode_item(raw: &str) -> Result<Value<'_>, Fault> {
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
