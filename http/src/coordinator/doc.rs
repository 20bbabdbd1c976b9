//! JSON answers that may list every segment of the cluster.
//!
//! A tree of values takes several times the memory of its text. So lists and objects are iterators
//! until they are written, and the text counts against the memory for requests.

use axum::body::Bytes;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use dolmen_roles::{Error, Ticket};
use serde_json::Value;

/// An answer that is yet to be written.
pub enum Doc<'a> {
    /// Druid's 204, for a data source or a segment that nothing serves.
    NoContent,
    Value(Value),
    /// JSON that is text already.
    Written(&'a str),
    List(Box<dyn Iterator<Item = Doc<'a>> + 'a>),
    Object(Box<dyn Iterator<Item = (String, Doc<'a>)> + 'a>),
}

impl From<Value> for Doc<'_> {
    fn from(value: Value) -> Self {
        Self::Value(value)
    }
}

impl<'a> Doc<'a> {
    pub fn list<T: Into<Self>>(items: impl IntoIterator<Item = T> + 'a) -> Self {
        Self::List(Box::new(items.into_iter().map(|item| item.into())))
    }

    pub fn names<T: ToString>(names: impl IntoIterator<Item = T> + 'a) -> Self {
        Self::list(names.into_iter().map(|name| Value::from(name.to_string())))
    }

    pub fn object<K: ToString, T: Into<Self>>(fields: impl IntoIterator<Item = (K, T)> + 'a) -> Self {
        Self::Object(Box::new(fields.into_iter().map(|(name, field)| (name.to_string(), field.into()))))
    }

    /// The fields of `head`, and one more.
    pub fn extend(head: Value, name: &str, field: Self) -> Self {
        let head = if let Value::Object(fields) = head { Some(fields) } else { None };
        let head = head.into_iter().flatten().map(|(name, value)| (name, Self::Value(value)));
        Self::object(head.chain([(name.to_owned(), field)]))
    }

    /// `ticket` stands for the text until the client has it.
    pub fn into_response(self, mut ticket: Ticket) -> Result<Response, Error> {
        if matches!(self, Self::NoContent) {
            return Ok(StatusCode::NO_CONTENT.into_response());
        }
        let mut text = Vec::new();
        self.write(&mut |piece| {
            if text.capacity() - text.len() < piece.len() {
                let more = piece.len().max(text.len() / 4).max(4 << 10);
                ticket.grow(more)?;
                text.reserve_exact(more);
            }
            text.extend_from_slice(piece.as_bytes());
            Ok(())
        })?;
        let body = Bytes::from_owner(Charged { text, _ticket: ticket });
        Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
    }

    pub fn write(self, put: &mut dyn FnMut(&str) -> Result<(), Error>) -> Result<(), Error> {
        let comma = |index| if index == 0 { "" } else { "," };
        match self {
            Self::NoContent => put("null"),
            Self::Value(value) => put(&value.to_string()),
            Self::Written(json) => put(json),
            Self::List(items) => {
                put("[")?;
                for (index, item) in items.enumerate() {
                    put(comma(index))?;
                    item.write(put)?;
                }
                put("]")
            }
            Self::Object(fields) => {
                put("{")?;
                for (index, (name, field)) in fields.enumerate() {
                    put(&format!("{}{}:", comma(index), Value::from(name)))?;
                    field.write(put)?;
                }
                put("}")
            }
        }
    }
}

struct Charged {
    text: Vec<u8>,
    _ticket: Ticket,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}
