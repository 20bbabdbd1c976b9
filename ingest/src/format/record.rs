//! A parsed record, in the same shape for every format.

use std::borrow::Cow;
use std::{fmt, iter};

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
use foldhash::HashMap;

use crate::spec::Rules;

/// The most columns that one load may fill.
pub const COLUMNS_MAX: usize = 4_096;
/// The longest name of a column.
pub const NAME_BYTES_MAX: usize = 1_024;
/// The most values in one field. A value takes far more room parsed than written.
pub const LIST_VALUES_MAX: usize = 65_536;

/// The value of one field.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Value<'a> {
    Null,
    Bool(bool),
    /// A number as it was written, so that each column can read it without loss.
    Number(&'a str),
    Text(Cow<'a, str>),
    /// Text from a format without types, which may turn out to spell a number.
    Cell(Cow<'a, str>),
    /// The JSON text of an object, or of a list within a list.
    Nested(&'a str),
    List(Vec<Value<'a>>),
}

impl Value<'_> {
    /// The spelling of a number or of text.
    #[inline]
    pub fn scalar(&self) -> Option<&str> {
        match self {
            Self::Number(text) => Some(text),
            Self::Text(text) | Self::Cell(text) => Some(text),
            _ => None,
        }
    }
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => formatter.write_str("null"),
            Self::Bool(value) => value.fmt(formatter),
            Self::Number(text) => formatter.write_str(&quote(text).replace('"', "")),
            Self::Text(text) | Self::Cell(text) => formatter.write_str(&quote(text)),
            Self::Nested(_) => formatter.write_str("an object"),
            Self::List(_) => formatter.write_str("a list"),
        }
    }
}

/// Why a record gave no fields.
#[derive(Debug)]
pub enum Fault {
    /// It holds this byte where UTF-8 cannot.
    NotUtf8(u8),
    Malformed(String),
    /// It passes a limit that skipping it would not lift, so the load must end.
    Limit(Invalid),
}

/// How the user gave the options, which is how a message must name them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wording {
    Spec,
    Flags,
    Parameters,
}

impl From<Rules> for Wording {
    fn from(rules: Rules) -> Self {
        match rules {
            Rules::Druid => Self::Spec,
            Rules::Exact => Self::Flags,
        }
    }
}

impl Fault {
    pub fn describe(self, wording: impl Into<Wording>) -> String {
        match self {
            Self::NotUtf8(byte) => {
                let fix = match wording.into() {
                    Wording::Spec => "convert the input to UTF-8, or give a task inputFormat.encoding",
                    Wording::Flags => "name the file's encoding, such as --encoding windows-1252",
                    Wording::Parameters => "name the body's encoding, such as encoding=windows-1252",
                };
                format!("the byte 0x{byte:02X} is not valid UTF-8; {fix}")
            }
            Self::Malformed(cause) | Self::Limit(Invalid(cause)) => cause,
        }
    }

    pub(super) fn long_list() -> Self {
        Self::Malformed(format!("a list has more than {LIST_VALUES_MAX} values"))
    }
}

/// Stands for a field's name. Keys count from zero.
pub type Key = usize;

/// The names of the fields that are wanted.
#[derive(Debug)]
pub struct Keys {
    keys: HashMap<Box<str>, Key>,
    names: Vec<Box<str>>,
    /// For each key, whether it was asked for rather than met.
    asked_for: Vec<bool>,
    /// How many more names may be taken up on sight. With none, unknown names are not wanted.
    room: Option<usize>,
}

impl Keys {
    pub fn new(wants_all: bool) -> Self {
        let (keys, names, asked_for) = Default::default();
        Self { keys, names, asked_for, room: wants_all.then_some(COLUMNS_MAX) }
    }

    /// Asks for a field by name.
    pub fn want(&mut self, name: &str) -> Key {
        let key = self.keys.get(name).copied().unwrap_or_else(|| self.add(name));
        self.asked_for[key] = true;
        key
    }

    fn add(&mut self, name: &str) -> Key {
        self.keys.insert(name.into(), self.names.len());
        self.names.push(name.into());
        self.asked_for.push(false);
        self.names.len() - 1
    }

    pub fn is_asked_for(&self, key: Key) -> bool {
        self.asked_for[key]
    }

    /// Whether [`find`](Self::find) would give a key.
    pub fn wants(&self, name: &str) -> bool {
        self.room.is_some() || self.keys.contains_key(name)
    }

    /// Unknown names are not wanted from now on.
    pub fn stop_discovering(&mut self) {
        self.room = None;
    }

    /// The key of a name that was met in the input, if the field is wanted.
    pub fn find(&mut self, name: &str) -> Result<Option<Key>, Invalid> {
        match (self.keys.get(name), &mut self.room) {
            (Some(&key), _) => Ok(Some(key)),
            (None, None) => Ok(None),
            (None, Some(0)) => Err(Self::too_many()),
            (None, Some(_)) if name.len() > NAME_BYTES_MAX => {
                Err(invalid!("the column name {} is longer than {NAME_BYTES_MAX} bytes", quote(name)))
            }
            (None, Some(room)) => {
                *room -= 1;
                Ok(Some(self.add(name)))
            }
        }
    }

    /// Makes room for as many new names as at the start.
    pub fn renew_room(&mut self) {
        self.room = self.room.and(Some(COLUMNS_MAX));
    }

    pub fn name(&self, key: Key) -> &str {
        &self.names[key]
    }

    /// One more than the greatest key.
    pub fn count(&self) -> usize {
        self.names.len()
    }

    pub fn too_many() -> Invalid {
        invalid!("the input has more than {COLUMNS_MAX} columns; list the wanted ones in a dimensionsSpec")
    }
}

/// The fields of one record. It is reused, so that a record costs no allocation.
#[derive(Debug, Default)]
pub struct Record<'a> {
    fields: Vec<(Key, Value<'a>)>,
    /// Where each key was last put. An entry counts only if the field there still has that key,
    /// so clearing takes no time in the number of keys.
    places: Vec<usize>,
}

impl<'a> Record<'a> {
    pub fn clear(&mut self) {
        self.fields.clear();
    }

    /// An empty record for other text, with this one's memory.
    pub fn recycle<'b>(self) -> Record<'b> {
        // Collecting keeps the allocation.
        Record { fields: self.fields.into_iter().map_while(|_| None).collect(), places: self.places }
    }

    /// Of two fields with one name the last wins, as in Druid.
    #[inline]
    pub fn set(&mut self, key: Key, value: Value<'a>) {
        self.set_with(key, || value);
    }

    /// Makes the value where it will stay. Copying one that was just made stalls the processor for
    /// longer than parsing it took.
    #[inline(always)]
    pub fn set_with(&mut self, key: Key, value: impl FnOnce() -> Value<'a>) {
        if let Some(place) = self.place(key) {
            self.fields[place].1 = value();
            return;
        }
        if self.places.len() <= key {
            self.places.resize(key + 1, 0);
        }
        self.places[key] = self.fields.len();
        self.fields.extend(iter::once_with(|| (key, value())));
    }

    #[inline]
    pub fn get(&self, key: Key) -> &Value<'a> {
        self.place(key).map_or(&Value::Null, |place| &self.fields[place].1)
    }

    pub fn retain(&mut self, keeps: impl Fn(Key, &Value<'a>) -> bool) {
        self.fields.retain(|(key, value)| keeps(*key, value));
        self.fields.iter().enumerate().for_each(|(place, &(key, _))| self.places[key] = place);
    }

    /// Whether the field is there, if only as a null.
    pub fn has(&self, key: Key) -> bool {
        self.place(key).is_some()
    }

    /// The fields in the order written.
    pub fn fields(&self) -> &[(Key, Value<'a>)] {
        &self.fields
    }

    #[inline]
    fn place(&self, key: Key) -> Option<usize> {
        self.places
            .get(key)
            .copied()
            .filter(|&place| self.fields.get(place).is_some_and(|field| field.0 == key))
    }
}
