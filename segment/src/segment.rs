//! An open segment.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use dolmen_model::{ColumnType, Interval, TIME_COLUMN, Timestamp};

use crate::build::{Unwritten, state_kind};
use crate::error::{Malformed, Place};
use crate::file::{Directory, Entry, NOTES_COLUMN};
use crate::sketch::StateKind;
use crate::{BLOCK_ROWS, Batch, Column, Error, Field, NumberColumn, Overlay, StateColumn, Statistics};

/// Where an open segment's bytes live.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Residence {
    /// In the page cache, through a memory map.
    Mapped,
    /// On the heap.
    Memory,
}

/// A segment ready to be read.
///
/// Opening reads the directory alone. Each column's checksum is compared when it is first used, so
/// a query pays only for the columns that it reads, and only once.
pub struct Segment {
    file: Arc<str>,
    contents: Contents,
    directory: Directory,
    columns: Vec<OnceLock<Result<Opened, Error>>>,
    /// Positions in the directory, in the order of their names.
    by_name: Vec<usize>,
    instance: u64,
    is_transient: bool,
}

enum Opened {
    Values(Column),
    States(Arc<StateColumn>),
}

enum Contents {
    File(Bytes),
    Batches(Unwritten),
    /// Its directory lists no columns.
    View(Arc<Segment>, Box<dyn Overlay>),
}

impl Segment {
    /// Opens a file. While it is mapped it may be renamed or unlinked, but not changed.
    pub fn open(path: &Path, residence: Residence) -> Result<Self, Error> {
        let file: Arc<str> = path.display().to_string().into();
        let bytes = match residence {
            Residence::Mapped => map(path),
            Residence::Memory => std::fs::read(path).map(Bytes::from),
        };
        Self::new(file.clone(), bytes.map_err(|cause| Error::Read { file, cause: Arc::new(cause) })?)
    }

    /// Opens bytes that are in memory. Errors call them `name`.
    pub fn from_bytes(name: impl Into<String>, bytes: Vec<u8>) -> Result<Self, Error> {
        Self::new(name.into().into(), bytes.into())
    }

    fn new(file: Arc<str>, bytes: Bytes) -> Result<Self, Error> {
        let directory = Directory::read(&file, &bytes)?;
        Ok(Self::assemble(file, Contents::File(bytes), directory))
    }

    /// The segment that [`write_batches`](crate::write_batches) would write, with each column encoded
    /// when it is first used. It is [transient](Self::is_transient), and its checksum is zero.
    pub fn from_batches(name: &str, batches: Vec<Arc<Batch>>, fields: Vec<Field>) -> Result<Self, Error> {
        let span = batches.iter().map(|batch| batch.span()).reduce(Interval::hull);
        let span = span.ok_or_else(|| Error::Unfit("there are no rows".into()))?;
        let entry =
            |name: &str, kind, state| Entry { name: name.into(), kind, state, bytes: 0..0, checksum: 0 };
        let mut entries = vec![entry(TIME_COLUMN, ColumnType::Long, None)];
        let state = |field| state_kind(&batches, field);
        entries.extend(fields.iter().map(|field| entry(&field.name, field.kind, state(field))));
        let unwritten = Unwritten::new(batches, fields)?;
        let directory = Directory { rows: unwritten.rows, span, entries, checksum: 0 };
        Ok(Self::assemble(name.into(), Contents::Batches(unwritten), directory).into_transient())
    }

    /// A view of `stored` in which [`column`](Self::column) also finds the columns of `overlay`. In all
    /// else, its [schema](Self::schema) and [instance](Self::instance) included, it is the same segment.
    pub fn with_overlay(stored: Arc<Self>, overlay: Box<dyn Overlay>) -> Self {
        let directory = Directory { entries: Vec::new(), ..stored.directory };
        let (file, instance, is_transient) = (stored.file.clone(), stored.instance, stored.is_transient);
        let contents = Contents::View(stored, overlay);
        Self { file, contents, directory, columns: Vec::new(), by_name: Vec::new(), instance, is_transient }
    }

    /// The segment without any [overlay](Self::with_overlay).
    pub fn stored(&self) -> &Self {
        if let Contents::View(stored, _) = &self.contents { stored.stored() } else { self }
    }

    /// The names of the stored columns, and then those that only an overlay has.
    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        let added = if let Contents::View(_, overlay) = &self.contents { overlay.names() } else { &[] };
        let added = added.iter().filter(|name| self.stored().find(name).is_none());
        self.schema().map(|(name, _)| name).chain(added)
    }

    /// The segment whose column of this name is not hidden.
    fn showing(&self, name: &str) -> Option<&Self> {
        match &self.contents {
            Contents::View(stored, overlay) => {
                stored.showing(name).filter(|_| overlay.names().iter().all(|added| **added != *name))
            }
            _ => Some(self),
        }
    }

    fn assemble(file: Arc<str>, contents: Contents, directory: Directory) -> Self {
        static INSTANCES: AtomicU64 = AtomicU64::new(0);
        let mut by_name: Vec<usize> = (0..directory.entries.len()).collect();
        by_name.sort_by_key(|&position| &directory.entries[position].name);
        let columns = by_name.iter().map(|_| OnceLock::new()).collect();
        let instance = INSTANCES.fetch_add(1, Ordering::Relaxed);
        Self { file, contents, directory, columns, by_name, instance, is_transient: false }
    }

    /// Marks it as [transient](Self::is_transient).
    pub fn into_transient(self) -> Self {
        Self { is_transient: true, ..self }
    }

    /// Whether it will soon be gone, so that no cache should give it room that others could use.
    pub fn is_transient(&self) -> bool {
        self.is_transient
    }

    /// A number that no other open segment of this process has, for use as a cache key.
    pub fn instance(&self) -> u64 {
        self.instance
    }

    /// The checksum of the directory. That holds the checksum of each column, so it tells one file's
    /// contents from another's.
    pub fn checksum(&self) -> u32 {
        self.directory.checksum
    }

    /// How many rows there are: at least one.
    pub fn rows(&self) -> usize {
        self.directory.rows as usize
    }

    /// The shortest interval that holds every row.
    pub fn span(&self) -> Interval {
        self.directory.span
    }

    /// The name and type of each column, time first. A column of [states](Self::states) is listed as strings.
    pub fn schema(&self) -> impl Iterator<Item = (&Arc<str>, ColumnType)> {
        self.stored().directory.schema()
    }

    /// The column of this name, if there is one. To this a column of [states](Self::states) is absent.
    pub fn column(&self, name: &str) -> Result<Option<&Column>, Error> {
        if let Contents::View(stored, overlay) = &self.contents {
            return overlay.column(name, self).unwrap_or_else(|| stored.column(name));
        }
        let position = self.find(name).filter(|&position| self.directory.entries[position].state.is_none());
        Ok(match position.map(|position| self.column_at(position)).transpose()? {
            Some(Opened::Values(column)) => Some(column),
            _ => None,
        })
    }

    /// The column of this name, if it holds sketches or first or last values.
    pub fn states(&self, name: &str) -> Result<Option<&Arc<StateColumn>>, Error> {
        let Some(stored) = self.showing(name) else { return Ok(None) };
        let position =
            stored.find(name).filter(|&position| stored.directory.entries[position].state.is_some());
        Ok(match position.map(|position| stored.column_at(position)).transpose()? {
            Some(Opened::States(column)) => Some(column),
            _ => None,
        })
    }

    /// The kind of a column of [states](Self::states), without reading it.
    pub fn state_kind(&self, name: &str) -> Option<StateKind> {
        let stored = self.showing(name)?;
        stored.directory.entries[stored.find(name)?].state
    }

    /// The text that its writer has [attached](crate::RowBuffer::set_notes), if any.
    pub fn notes(&self) -> Result<Option<String>, Error> {
        match &self.contents {
            Contents::File(_) => {}
            Contents::Batches(unwritten) => return Ok(unwritten.notes().map(String::from)),
            Contents::View(stored, _) => return stored.notes(),
        }
        Ok(match self.position(NOTES_COLUMN).map(|position| self.column_at(position)).transpose()? {
            // A release that knows no notes may have merged several.
            Some(Opened::Values(Column::String(column))) => Some(column.dictionary().all()?)
                .filter(|texts| texts.len() == 1)
                .map(|texts| texts.get(0).into()),
            _ => None,
        })
    }

    fn find(&self, name: &str) -> Option<usize> {
        self.position(name).filter(|_| name != NOTES_COLUMN)
    }

    fn position(&self, name: &str) -> Option<usize> {
        let found =
            self.by_name.binary_search_by_key(&name, |&position| &self.directory.entries[position].name);
        found.ok().map(|rank| self.by_name[rank])
    }

    /// The rows' timestamps, in ascending order.
    pub fn times(&self) -> Result<&Arc<NumberColumn>, Error> {
        match self.stored().column_at(0)? {
            Opened::Values(Column::Number(times)) => Ok(times),
            _ => Err(self.stored().place(0).corrupt(Malformed("it is not numeric"))),
        }
    }

    /// Compares every checksum now.
    pub fn verify(&self) -> Result<(), Error> {
        let stored = self.stored();
        (0..stored.columns.len()).try_for_each(|position| stored.column_at(position).map(drop))
    }

    /// The rows whose time is in `interval`.
    pub fn rows_in(&self, interval: Interval) -> Result<Range<usize>, Error> {
        Ok(self.rows_before(interval.start)?..self.rows_before(interval.end)?)
    }

    fn rows_before(&self, time: Timestamp) -> Result<usize, Error> {
        if !self.span().contains(time) || time == self.span().start {
            return Ok(if time <= self.span().start { 0 } else { self.rows() });
        }
        let times = self.times()?;
        let block =
            times.partition_blocks(|block| matches!(block, Statistics::Long { max, .. } if *max < time));
        let first = block * BLOCK_ROWS;
        if first >= self.rows() {
            return Ok(self.rows());
        }
        Ok(first + times.first_from(block, 0..times.block_rows(block), time))
    }

    fn column_at(&self, position: usize) -> Result<&Opened, Error> {
        let open = || {
            let (entry, place) = (&self.directory.entries[position], self.place(position));
            let bytes = match &self.contents {
                Contents::Batches(unwritten) => unwritten.encode(position)?.into(),
                Contents::File(bytes) if crc32fast::hash(&bytes[entry.bytes.clone()]) == entry.checksum => {
                    bytes.slice(entry.bytes.clone())
                }
                Contents::File(_) | Contents::View(..) => {
                    return Err(place.corrupt(Malformed("its checksum does not match")));
                }
            };
            let opened = match entry.state {
                Some(kind) => {
                    StateColumn::open(&bytes, kind, self.rows(), &place).map(Arc::new).map(Opened::States)
                }
                None => Column::open(bytes, entry.kind, self.rows(), &place).and_then(|column| {
                    if let (Column::Number(numbers), Contents::File(_)) = (&column, &self.contents) {
                        numbers.check((position == 0).then_some(self.span()))?;
                    }
                    Ok(Opened::Values(column))
                }),
            };
            opened.map_err(|malformed| place.corrupt(malformed))
        };
        self.columns[position].get_or_init(open).as_ref().map_err(Error::clone)
    }

    fn place(&self, position: usize) -> Place {
        Place { file: self.file.clone(), column: self.directory.entries[position].name.clone() }
    }
}

impl std::fmt::Debug for Segment {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Segment({}, {} rows)", self.file, self.rows())
    }
}

#[allow(unsafe_code)]
fn map(path: &Path) -> io::Result<Bytes> {
    // SAFETY: a segment file is complete before it gets its name, and is never written again.
    unsafe { memmap2::Mmap::map(&File::open(path)?) }.map(Bytes::from_owner)
}
