//! Writing segments.
//!
//! A [`RowBuffer`], a list of batches and a set of segments to [`merge`] are each a [`Source`]:
//! something that can produce one column for a list of rows. One writer serves all. It never holds
//! more than one decoded column, so its memory does not grow with the width of the table.

mod arrange;
mod batches;
mod buffer;
mod cost;
mod flat;
mod freeze;
mod merge;
mod split;
mod stretch;

use std::io::Write;

use arrange::Arrangement;
pub use batches::write_batches;
pub(crate) use batches::{Unwritten, state_kind};
pub use buffer::RowBuffer;
pub use cost::MergeCost;
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Fold, Interval, TIME_COLUMN, Timestamp};
use flat::Flat;
use foldhash::{HashSet, HashSetExt};
pub use merge::{Compute, Derived, Recipe, merge, merge_stretches};
pub use split::Splitter;
pub use stretch::Stretch;

use crate::column::{encode_numbers, encode_strings};
use crate::file::{FileWriter, NOTES_COLUMN, type_code};
use crate::{Error, Lists, NULL_ID, Texts};

/// A column to write, other than time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Field {
    /// Its name.
    pub name: String,
    /// Its type.
    pub kind: ColumnType,
    /// How rollup combines it, if it is a metric. `None` makes it a dimension.
    ///
    /// A column of [states](crate::sketch) has the type of strings. A metric that does hold strings
    /// keeps the least of them.
    pub fold: Option<Fold>,
}

/// How to write a segment.
#[derive(Debug, Clone, Copy, Default)]
pub struct WriteOptions {
    /// Rows that agree in time and in every dimension become one.
    pub rollup: bool,
    /// It will only be merged, so it needs no index, no compression and no order but time's.
    pub temporary: bool,
}

/// All that the writer can be told.
#[derive(Debug, Clone, Copy)]
struct Style {
    rollup: bool,
    /// Rows of equal time are put in the order of their dimensions, which rollup needs.
    sorts_ties: bool,
    temporary: bool,
}

impl From<WriteOptions> for Style {
    fn from(WriteOptions { rollup, temporary }: WriteOptions) -> Self {
        Self { rollup, sorts_ties: rollup || !temporary, temporary }
    }
}

/// What was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Summary {
    /// The rows, after rollup.
    pub rows: u32,
    /// The file's length.
    pub bytes: u64,
    /// The shortest interval that holds every row.
    pub span: Interval,
    /// The memory that a [`merge`] needs on account of this segment, its own bytes included.
    pub merge_memory: u64,
}

/// Bounds on the writer's working memory: for a row's order and sort key, for a decoded value or
/// string in its several stages, and for what an open column and its directory entry hold.
const WORK_BYTES_PER_ROW: usize = 64;
const WORK_BYTES_PER_ID: usize = 16;
const WORK_BYTES_PER_STRING: usize = 64;
const WORK_COPIES_OF_TEXT: usize = 4;
/// States are gathered, put in order, folded and encoded, and a sketch at work is larger than its bytes.
const WORK_COPIES_OF_STATES: usize = 6;
const WORK_BYTES_PER_COLUMN: usize = 1024;

fn string_work_bytes(ids: usize, strings: usize, text_bytes: usize) -> usize {
    ids * WORK_BYTES_PER_ID + strings * WORK_BYTES_PER_STRING + text_bytes * WORK_COPIES_OF_TEXT
}

fn state_work_bytes(rows: usize, bytes: usize) -> usize {
    rows * WORK_BYTES_PER_ID + bytes * WORK_COPIES_OF_STATES
}

trait Source {
    /// The time of every row.
    fn times(&self) -> &[Timestamp];

    /// The values of the field at `position` in `rows`, in that order.
    fn gather(&self, position: usize, rows: &[u32]) -> Result<Flat, Error>;

    fn notes(&self) -> Option<&str>;
}

fn write(
    source: &dyn Source,
    fields: &[Field],
    rows: Vec<u32>,
    style: Style,
    out: &mut dyn Write,
) -> Result<Summary, Error> {
    check_fields(fields)?;
    let arrangement = Arrangement::new(source, fields, rows, style)?;
    let leaders = arrangement.leaders();
    let times: Vec<Timestamp> = leaders.iter().map(|&row| source.times()[row as usize]).collect();
    let span = match (times.first(), times.last()) {
        (Some(&first), Some(&last))
            if [first, last].iter().all(|&time| Interval::ETERNITY.contains(time)) =>
        {
            Interval::new(first, last + 1)
        }
        _ => return Err(Error::Unfit("there are no rows, or a time is out of range".into())),
    };

    let mut file = FileWriter::start(out, leaders.len() as u32, span)?;
    let (mut bytes, mut most_string_work) = (Vec::new(), 0);
    encode_numbers(ColumnType::Long, &times, &vec![false; times.len()], &mut bytes);
    drop(times);
    file.add_column(TIME_COLUMN, type_code(ColumnType::Long, None), &bytes)?;
    for (position, field) in fields.iter().enumerate() {
        let column = match field.fold {
            Some(fold) => arrangement.fold(source.gather(position, arrangement.rows())?, field, fold)?,
            None => source.gather(position, &leaders)?,
        };
        bytes.clear();
        encode_column(&column, field.kind, style.temporary, &mut bytes)?;
        if let Flat::Strings { sorted, lists } = &column {
            let work = string_work_bytes(lists.ids.len(), sorted.len(), sorted.text_bytes());
            most_string_work = most_string_work.max(work);
        }
        let mut state = None;
        if let Flat::States(states) = &column {
            if style.rollup && field.fold.is_none() {
                return Err(Error::Unfit(format!("the metric {} cannot be a dimension", quote(&field.name))));
            }
            state = Some(states.of.kind);
            most_string_work = most_string_work.max(state_work_bytes(leaders.len(), states.bytes.len()));
        }
        file.add_column(&field.name, type_code(field.kind, state), &bytes)?;
    }
    if let Some(notes) = source.notes() {
        file.add_column(
            NOTES_COLUMN,
            type_code(ColumnType::String, None),
            &encode_notes(notes, leaders.len()),
        )?;
    }
    let bytes = file.finish()?;
    let work =
        leaders.len() * WORK_BYTES_PER_ROW + (fields.len() + 1) * WORK_BYTES_PER_COLUMN + most_string_work;
    Ok(Summary { rows: leaders.len() as u32, bytes, span, merge_memory: bytes + work as u64 })
}

fn encode_column(column: &Flat, kind: ColumnType, temporary: bool, out: &mut Vec<u8>) -> Result<(), Error> {
    match column {
        Flat::Numbers { words, is_null } => encode_numbers(kind, words, is_null, out),
        Flat::Strings { sorted, lists } => encode_strings(sorted, lists, temporary, out),
        Flat::States(states) => states.encode(out)?,
    }
    Ok(())
}

/// Notes are the one string of a column whose rows are all null. Releases that know no notes can
/// then still read the file, as they must while a cluster is being upgraded.
fn encode_notes(notes: &str, rows: usize) -> Vec<u8> {
    let (mut texts, mut bytes) = (Texts::default(), Vec::new());
    texts.push(notes);
    let lists = Lists { ids: vec![NULL_ID; rows], ends: (1..=rows as u32).collect() };
    encode_strings(&texts, &lists, true, &mut bytes);
    bytes
}

/// The notes that all have, if they agree.
fn common_notes<T: PartialEq>(mut all: impl Iterator<Item = Option<T>>) -> Option<T> {
    all.next()?.filter(|first| all.all(|other| other.as_ref() == Some(first)))
}

fn check_fields(fields: &[Field]) -> Result<(), Error> {
    check_names(fields.iter().map(|field| &*field.name))
}

pub(crate) fn check_names<'a>(columns: impl Iterator<Item = &'a str>) -> Result<(), Error> {
    let mut names = HashSet::with_capacity(columns.size_hint().1.unwrap_or(0));
    for name in columns {
        if name == TIME_COLUMN || !names.insert(name) {
            return Err(Error::Unfit(format!("there are two columns named {}", quote(name))));
        }
        if name == NOTES_COLUMN {
            return Err(Error::Unfit("a column has no name".into()));
        }
    }
    Ok(())
}
