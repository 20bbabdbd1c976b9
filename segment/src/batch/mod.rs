//! Batches: immutable rows by column, in the order in which they came.
//!
//! A batch is what a stream stores before its rows are in a segment. It is held as it is stored,
//! apart from compression, so it takes three allocations however many columns it has, and decoding
//! it is only checking it. `docs/segment-format.md` specifies the bytes.

mod column;
mod frame;
mod integers;
mod states;

use std::hash::Hash;
use std::ops::Range;

use column::{Numbers, Strings};
pub(crate) use column::{put_numbers, put_strings};
use dolmen_model::{ColumnType, Fold, Interval, Timestamp};
use states::{StoredStates, put_states};

use crate::build::check_names;
use crate::error::Malformed;
use crate::file::{NOTES_COLUMN, read_type, type_code};
use crate::reader::{Reader, put_sized, put_varint};
use crate::sketch::StateKind;
use crate::{Error, Field, Lists, NULL_ID, RowBuffer};

/// A fold's code is its position here.
const FOLD_CODES: [Option<Fold>; 4] = [None, Some(Fold::Sum), Some(Fold::Min), Some(Fold::Max)];
/// Of the body, and of the text. Offsets then fit in 32 bits.
const SECTION_BYTES_MAX: usize = 1 << 31;

/// At least one row.
pub struct Batch {
    /// Everything but the text.
    body: Box<[u8]>,
    /// The names of the columns, then the strings of each.
    text: Box<str>,
    rows: usize,
    span: Interval,
    /// Where in `body` the times are, and the descriptions of the columns.
    times: Range<usize>,
    schema: Range<usize>,
    slots: Box<[Slot]>,
    /// Where in `text` the notes are.
    notes: Option<Range<usize>>,
}

/// Where a column is.
struct Slot {
    name: Range<u32>,
    kind: ColumnType,
    state: Option<StateKind>,
    fold: Option<Fold>,
    body: u32,
    text: u32,
}

/// A column, ready to be read.
pub(crate) enum Values<'a> {
    Numbers(Numbers<'a>),
    Strings(Strings<'a>),
    States(StoredStates<'a>),
}

impl Batch {
    /// Copies the committed rows of `buffer`, whose column `i` becomes `fields[i]` or is left out.
    ///
    /// Strings are parsed where the field is numeric, and any other difference of type is an error.
    pub fn new(buffer: &RowBuffer, fields: &[Option<Field>]) -> Result<Self, Error> {
        if fields.len() > buffer.fields().len() {
            return Err(Error::Unfit("there are more fields than columns".into()));
        }
        let kept = || fields.iter().enumerate().filter_map(|(column, field)| Some((column, field.as_ref()?)));
        check_names(kept().map(|(_, field)| &*field.name))?;
        let (mut schema, mut text) = (Vec::with_capacity(3 * fields.len()), String::new());
        for (column, field) in kept() {
            text.push_str(&field.name);
            put_varint(&mut schema, field.name.len());
            let state = buffer.states(column).map(|states| states.of.kind);
            schema.extend([type_code(field.kind, state), code_of(&FOLD_CODES, field.fold)]);
        }
        // As in a segment, notes are the one string of a last column that has no name and no values.
        if buffer.notes().is_some() {
            schema.extend([0, type_code(ColumnType::String, None), code_of(&FOLD_CODES, None)]);
        }
        let mut body = Vec::with_capacity((fields.len() + 1) * (16 + 4 * buffer.rows()));
        put_varint(&mut body, buffer.rows());
        put_sized(&mut body, &schema);
        put_numbers(ColumnType::Long, buffer.times(), &[], &mut body);
        for (column, field) in kept() {
            match buffer.states(column) {
                Some(states) if *field == buffer.fields()[column] => {
                    put_states(states, buffer.rows(), &mut body)
                }
                Some(_) => return Err(Error::Unfit("a column of states cannot change".into())),
                None => buffer.put_column(column, field, &mut body, &mut text)?,
            }
        }
        if let Some(notes) = buffer.notes() {
            let mut texts = crate::Texts::default();
            texts.push(notes);
            put_strings(
                &texts,
                &Lists { ids: vec![NULL_ID; buffer.rows()], ends: Vec::new() },
                &mut body,
                &mut text,
            );
        }
        Self::parse(body.into(), text.into()).map_err(|Malformed(cause)| Error::Unfit(cause.into()))
    }

    fn parse(body: Box<[u8]>, text: Box<str>) -> Result<Self, Malformed> {
        Malformed::unless(body.len().max(text.len()) < SECTION_BYTES_MAX, "the batch is too large")?;
        let mut reader = Reader::new(&body);
        let (rows, described) = (reader.varint()?, reader.sized()?);
        let schema = reader.position() - described.len()..reader.position();
        let mut slots = read_schema(described, &text)?;
        let extremes = Numbers::read(&mut reader, ColumnType::Long, rows)?.extremes();
        let (first, last) = extremes
            .filter(|&(first, last)| {
                rows > 0 && Interval::ETERNITY.contains(first) && Interval::ETERNITY.contains(last)
            })
            .ok_or(Malformed("there are no rows, or a time is out of range"))?;
        let times = schema.end..reader.position();
        let mut text_start = slots.last().map_or(0, |last| last.name.end as usize);
        for slot in &mut slots {
            (slot.body, slot.text) = (reader.position() as u32, text_start as u32);
            match Values::read(&mut reader, slot, &text, rows)? {
                Values::Numbers(_) => {}
                Values::Strings(strings) => {
                    strings.check()?;
                    text_start += strings.text.len();
                }
                Values::States(states) => states.check()?,
            }
        }
        Malformed::unless(
            reader.is_at_end() && text_start == text.len(),
            "there are bytes after the last column",
        )?;
        let notes = slots
            .pop_if(|last| last.name.len() == NOTES_COLUMN.len())
            .map(|last| last.text as usize..text.len());
        Ok(Self {
            body,
            text,
            rows,
            span: Interval::new(first, last + 1),
            times,
            schema,
            slots: slots.into(),
            notes,
        })
    }

    /// How many rows there are.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The shortest interval that holds every row.
    pub fn span(&self) -> Interval {
        self.span
    }

    /// The memory held.
    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.body.len() + self.text.len() + size_of_val(&*self.slots)
    }

    /// The name, type and fold of each column other than time.
    pub fn columns(&self) -> impl Iterator<Item = (&str, ColumnType, Option<Fold>)> + Clone {
        self.slots.iter().map(|slot| (self.name(slot), slot.kind, slot.fold))
    }

    /// The kind of a column of states, which [`columns`](Self::columns) lists as strings.
    pub fn state_kind(&self, name: &str) -> Option<StateKind> {
        self.slots.iter().find(|slot| slot.state.is_some() && self.name(slot) == name)?.state
    }

    /// The text that was [attached](RowBuffer::set_notes) to the rows.
    pub fn notes(&self) -> Option<&str> {
        self.notes.clone().map(|range| &self.text[range])
    }

    /// Equal for two batches only if their [`columns`](Self::columns) and notes are, and quicker to compare.
    pub fn signature(&self) -> impl Hash + Eq + Copy {
        let names = self.slots.last().map_or(0, |last| last.name.end as usize);
        (&self.body[self.schema.clone()], &self.text[..names], self.notes())
    }

    fn name(&self, slot: &Slot) -> &str {
        &self.text[slot.name.start as usize..slot.name.end as usize]
    }

    pub(crate) fn append_times(&self, times: &mut Vec<Timestamp>) {
        Numbers::read(&mut Reader::new(&self.body[self.times.clone()]), ColumnType::Long, self.rows)
            .expect("the batch was checked")
            .append_words(times);
    }

    /// The column of this name and its type. It is looked for at `hint` first, which is left where it is.
    pub(crate) fn column(&self, name: &str, hint: &mut usize) -> Option<(ColumnType, Values<'_>)> {
        if self.slots.get(*hint).is_none_or(|slot| self.name(slot) != name) {
            *hint = self.slots.iter().position(|slot| self.name(slot) == name)?;
        }
        let slot = &self.slots[*hint];
        let mut reader = Reader::new(&self.body[slot.body as usize..]);
        Some((
            slot.kind,
            Values::read(&mut reader, slot, &self.text, self.rows).expect("the batch was checked"),
        ))
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Batch({} rows, {} columns)", self.rows, self.slots.len())
    }
}

impl<'a> Values<'a> {
    fn read(reader: &mut Reader<'a>, slot: &Slot, text: &'a str, rows: usize) -> Result<Self, Malformed> {
        if let Some(kind) = slot.state {
            return StoredStates::read(reader, kind, rows).map(Self::States);
        }
        match slot.kind {
            ColumnType::String => Strings::read(reader, &text[slot.text as usize..], rows).map(Self::Strings),
            kind => Numbers::read(reader, kind, rows).map(Self::Numbers),
        }
    }
}

fn read_schema(described: &[u8], text: &str) -> Result<Vec<Slot>, Malformed> {
    let (mut reader, mut end) = (Reader::new(described), 0);
    let mut slots = Vec::with_capacity(described.len() / 3);
    while !reader.is_at_end() {
        let start = end;
        end += reader.varint()?;
        Malformed::unless(text.is_char_boundary(end), "a column's name is cut short")?;
        let (kind, state) = read_type(reader.u8()?)?;
        let fold = *FOLD_CODES.get(usize::from(reader.u8()?)).ok_or(Malformed("unknown fold"))?;
        slots.push(Slot { name: start as u32..end as u32, kind, state, fold, body: 0, text: 0 });
    }
    Ok(slots)
}

fn code_of<T: PartialEq>(codes: &[T], value: T) -> u8 {
    codes.iter().take_while(|&other| *other != value).count() as u8
}
