//! Ids for the values of a dimension that hold across segments.
//!
//! Each segment has its own dictionary, and matching their strings would cost more than the scan
//! itself. So a node keeps an append-only table of values for each dimension that it groups by, with
//! a map from each segment's ids to the table's. Only the first query pays for the strings.
//!
//! A stream makes a new segment for nearly every query, so the maps of closed segments are dropped.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use dolmen_model::{ColumnType, number};
use dolmen_segment::{Interner, Lists, NULL_ID, StringColumn, Texts};
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

use crate::Error;
use crate::plan::Dimension;
use crate::runtime::{Budget, Reservation};
use crate::vector::{Vector, spell_double, text_of};

/// The values of one type that have an id. Null's is [`NULL_ID`].
pub struct Keys {
    kind: ColumnType,
    is_frugal: bool,
    table: RwLock<Table>,
    /// The size of the table's reservation, readable without waiting for the lock.
    bytes: AtomicUsize,
    spare_bytes_max: usize,
}

struct Table {
    texts: Interner,
    /// Longs, or the bits of doubles.
    words: Vec<i64>,
    word_ids: HashMap<i64, u32>,
    /// By [`Segment::instance`](dolmen_segment::Segment::instance).
    maps: HashMap<u64, Map>,
    /// The `lookup_bytes` at which to look for the maps of closed segments.
    sweep_bytes: usize,
    windows: Vec<Arc<Window>>,
    /// Of the maps and the windows.
    lookup_bytes: usize,
    reservation: Reservation,
}

struct Map {
    /// It lives as long as its segment is open.
    column: Weak<StringColumn>,
    ids: Arc<[u32]>,
}

impl Map {
    fn bytes(&self) -> usize {
        size_of::<Self>() + size_of::<StringColumn>() + size_of_val(&*self.ids)
    }
}

/// The ids of a narrow range of longs, by position. [`NULL_ID`] marks those not yet seen.
pub struct Window {
    pub first: i64,
    pub ids: Box<[AtomicU32]>,
}

impl Keys {
    pub fn new(kind: ColumnType, budget: &Budget) -> Arc<Self> {
        let table = Table {
            texts: Interner::default(),
            words: Vec::new(),
            word_ids: HashMap::default(),
            maps: HashMap::default(),
            sweep_bytes: 0,
            windows: Vec::new(),
            lookup_bytes: 0,
            reservation: budget.reservation(),
        };
        let is_frugal = budget.is_frugal();
        let spare_bytes_max = if is_frugal { 0 } else { budget.limit() / 16 };
        Arc::new(Self {
            kind,
            is_frugal,
            table: RwLock::new(table),
            bytes: AtomicUsize::new(0),
            spare_bytes_max,
        })
    }

    /// Whether it should take `bytes` that a query can do without.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.bytes.load(Ordering::Relaxed).saturating_add(bytes) <= self.spare_bytes_max
    }

    /// Locks the table, to give ids to a batch of values.
    pub fn writer(&self) -> Writer<'_> {
        Writer { keys: self, table: self.table.write() }
    }

    /// Appends the id of each string of a page. Those that have one are found without keeping other threads out.
    pub fn extend(&self, page: &Texts, ids: &mut Vec<u32>) -> Result<(), Error> {
        let texts = Vec::from_iter(page.iter());
        // A table of numbers has no strings, and finds none.
        let found = self.table.read().texts.find_all(&texts);
        let mut writer = None;
        for (number, text) in found.into_iter().zip(texts) {
            ids.push(match number {
                Some(number) => number + 1,
                None => writer.get_or_insert_with(|| self.writer()).text(text)?,
            });
        }
        Ok(())
    }

    /// The id here of each dictionary id of a segment, if that has been worked out.
    /// Two views of a segment may have different columns of one name.
    pub fn map(&self, segment: u64, column: &Arc<StringColumn>) -> Option<Arc<[u32]>> {
        let is_it = |map: &&Map| map.column.as_ptr() == Arc::as_ptr(column);
        self.table.read().maps.get(&segment).filter(is_it).map(|map| map.ids.clone())
    }

    pub fn keep_map(&self, segment: u64, column: &Arc<StringColumn>, ids: Arc<[u32]>) -> Result<(), Error> {
        let (mut writer, map) = (self.writer(), Map { column: Arc::downgrade(column), ids });
        let table = &mut *writer.table;
        table.lookup_bytes += map.bytes();
        table.lookup_bytes -= table.maps.insert(segment, map).map_or(0, |replaced| replaced.bytes());
        // Sweeping only after growth by an eighth keeps its cost in step with that of making maps.
        if table.lookup_bytes >= table.sweep_bytes {
            let closed = table.maps.extract_if(|_, map| map.column.strong_count() == 0);
            table.lookup_bytes -= closed.map(|(_, map)| map.bytes()).sum::<usize>();
            table.sweep_bytes = table.lookup_bytes + table.lookup_bytes / 8;
        }
        writer.account()
    }

    /// A window that holds the longs from `min` to `max`, unless windows take too much room. Windows
    /// are few and stay, so a transient segment only uses those that others have made.
    pub fn window(&self, min: i64, max: i64, is_transient: bool) -> Result<Option<Arc<Window>>, Error> {
        const WINDOWS_MAX: usize = 64;
        let holds = |window: &&Arc<Window>| {
            window.first <= min && max.abs_diff(window.first) < window.ids.len() as u64
        };
        let mut writer = self.writer();
        let found = writer.table.windows.iter().find(holds).cloned();
        if found.is_some() || is_transient || writer.table.windows.len() == WINDOWS_MAX {
            return Ok(found);
        }
        // The margin lets segments of the same data share it, though their extremes differ a little.
        let margin = max.abs_diff(min) / 8 + 256;
        let length = (max.abs_diff(min) + 2 * margin) as usize;
        if writer.table.lookup_bytes + 4 * length > writer.table.reservation.limit() / 16 {
            return Ok(None);
        }
        writer.table.lookup_bytes += 4 * length;
        writer.account()?;
        let ids = (0..length).map(|_| AtomicU32::new(NULL_ID)).collect();
        let window = Arc::new(Window { first: min.saturating_sub_unsigned(margin), ids });
        writer.table.windows.push(window.clone());
        Ok(Some(window))
    }

    pub fn kind(&self) -> ColumnType {
        self.kind
    }

    /// Whether it should be given only the strings that rows have, and never a whole dictionary.
    pub fn is_frugal(&self) -> bool {
        self.is_frugal
    }

    /// Gives an id to each row of a single-valued column.
    pub fn adopt(&self, values: &Vector) -> Result<Vec<u32>, Error> {
        let mut writer = self.writer();
        match values {
            Vector::Long(longs) => {
                longs.iter().map(|it| it.map_or(Ok(NULL_ID), |it| writer.long(it))).collect()
            }
            Vector::Double(kind, doubles) => {
                doubles.iter().map(|it| it.map_or(Ok(NULL_ID), |it| writer.double(it, *kind))).collect()
            }
            Vector::Text { texts, lists } => lists
                .ids
                .iter()
                .map(|&id| text_of(texts, id).map_or(Ok(NULL_ID), |it| writer.text(it)))
                .collect(),
        }
    }

    /// The length of the strings of `ids` together.
    pub fn text_bytes(&self, ids: &[u32]) -> usize {
        if self.kind != ColumnType::String {
            return 0;
        }
        let table = self.table.read();
        ids.iter().filter_map(|&id| text_of(table.texts.texts(), id)).map(str::len).sum()
    }

    /// Lends the strings, in which ids count from one. No id can be given meanwhile.
    pub fn with_texts(&self, read: impl FnOnce(&Texts)) {
        read(self.table.read().texts.texts())
    }

    /// The values of `ids`.
    pub fn values(&self, mut ids: Vec<u32>) -> Vector {
        let table = self.table.read();
        let word = |&id: &u32| id.checked_sub(1).map(|index| table.words[index as usize]);
        match self.kind {
            ColumnType::Long => Vector::Long(ids.iter().map(word).collect()),
            ColumnType::String => {
                let texts = table
                    .texts
                    .texts()
                    .select(Vector::renumber(&mut ids).into_iter().map(|id| id as usize - 1));
                Vector::Text { texts, lists: Lists { ends: (1..=ids.len() as u32).collect(), ids } }
            }
            kind => Vector::Double(
                kind,
                ids.iter().map(|id| word(id).map(|bits| f64::from_bits(bits as u64))).collect(),
            ),
        }
    }
}

/// Casts values to the table's type and gives them ids. A value that cannot be cast is null.
pub struct Writer<'a> {
    keys: &'a Keys,
    table: RwLockWriteGuard<'a, Table>,
}

impl Writer<'_> {
    pub fn text(&mut self, text: &str) -> Result<u32, Error> {
        match self.keys.kind {
            ColumnType::String => {
                let known = self.table.texts.texts().len();
                let number = self.table.texts.intern(text);
                self.admit(number + 1, number as usize == known)
            }
            ColumnType::Long => number::parse_exact_long(text).map_or(Ok(NULL_ID), |long| self.word(long)),
            kind => number::parse_double(text).map_or(Ok(NULL_ID), |double| self.double(double, kind)),
        }
    }

    pub fn long(&mut self, value: i64) -> Result<u32, Error> {
        match self.keys.kind {
            ColumnType::String => self.text(itoa::Buffer::new().format(value)),
            ColumnType::Long => self.word(value),
            kind => self.double(value as f64, kind),
        }
    }

    /// `from` is the type of the column that the value was read from.
    pub fn double(&mut self, value: f64, from: ColumnType) -> Result<u32, Error> {
        match self.keys.kind {
            ColumnType::String => self.text(&spell_double(value, from)),
            ColumnType::Long => self.word(value as i64),
            _ if value.is_nan() => self.word(f64::NAN.to_bits() as i64),
            kind => self.word(kind.round(value).to_bits() as i64),
        }
    }

    fn word(&mut self, word: i64) -> Result<u32, Error> {
        let next = self.table.words.len() as u32 + 1;
        let id = *self.table.word_ids.entry(word).or_insert(next);
        if id == next {
            self.table.words.push(word);
        }
        self.admit(id, id == next)
    }

    #[inline]
    fn admit(&mut self, id: u32, is_new: bool) -> Result<u32, Error> {
        if is_new {
            self.account()?;
        }
        if id > i32::MAX as u32 {
            Err(Error::TooLarge("a dimension has too many distinct values".into()))
        } else {
            Ok(id)
        }
    }

    /// Reserves room for the table and for its next doubling.
    fn account(&mut self) -> Result<(), Error> {
        let table = &mut *self.table;
        let values = table.texts.heap_bytes() + 8 * table.words.capacity() + 20 * table.word_ids.capacity();
        let covered = table.reservation.cover(2 * values + table.lookup_bytes);
        // A table that outgrew the budget counts as endless, so that the cache drops it first.
        self.keys
            .bytes
            .store(if covered.is_ok() { table.reservation.bytes() } else { usize::MAX }, Ordering::Relaxed);
        covered
    }
}

/// The node's tables, by data source, column, extraction and type.
/// Queries that still use an evicted one keep it.
pub struct KeyCache {
    bytes_max: usize,
    /// The most recently used is last.
    entries: Mutex<Vec<Entry>>,
}

struct Entry {
    data_source: String,
    column: String,
    recipe: Option<[u8; 32]>,
    keys: Arc<Keys>,
}

impl KeyCache {
    pub fn new(bytes_max: usize) -> Self {
        Self { bytes_max, entries: Mutex::default() }
    }

    /// Evicts down to the cache's size. A running query may grow its tables beyond it.
    pub fn trim(&self) {
        const ENTRIES_MAX: usize = 1024;
        let mut entries = self.entries.lock();
        let bytes = |entry: &Entry| entry.keys.bytes.load(Ordering::Relaxed);
        entries.retain(|entry| bytes(entry) <= self.bytes_max);
        let mut total = 0_usize;
        let kept = entries.iter().rev().take(ENTRIES_MAX).take_while(|entry| {
            total = total.saturating_add(bytes(entry));
            total <= self.bytes_max
        });
        let evicted = entries.len() - kept.count();
        entries.drain(..evicted);
    }

    /// Finds or makes a table for each dimension.
    pub fn keys(&self, data_source: &str, dimensions: &[Dimension], budget: &Budget) -> Vec<Arc<Keys>> {
        let mut entries = self.entries.lock();
        let find = |Dimension { column, kind, recipe, .. }: &Dimension| {
            let is_it = |entry: &Entry| {
                (&*entry.data_source, &entry.column, entry.keys.kind) == (data_source, column, *kind)
                    && entry.recipe == *recipe
            };
            let entry = match entries.iter().rposition(is_it) {
                Some(position) => entries.remove(position),
                None => Entry {
                    data_source: data_source.into(),
                    column: column.clone(),
                    recipe: *recipe,
                    keys: Keys::new(*kind, budget),
                },
            };
            let keys = entry.keys.clone();
            entries.push(entry);
            keys
        };
        dimensions.iter().map(find).collect()
    }

    pub fn clear(&self) {
        self.entries.lock().clear();
    }

    pub fn forget(&self, data_source: &str) {
        self.entries.lock().retain(|entry| entry.data_source != data_source);
    }
}

#[cfg(test)]
mod tests {
    use dolmen_segment::{Batch, Column, Field, RowBuffer, Segment};

    use super::*;
    use crate::runtime::Memory;

    #[test]
    fn transient_segments_leave_nothing_behind() {
        let (mut buffer, field) =
            (RowBuffer::default(), Field { name: "a".into(), kind: ColumnType::String, fold: None });
        buffer.add_field(field.clone());
        buffer.commit_row(0);
        let batch = Arc::new(Batch::new(&buffer, &[Some(field.clone())]).unwrap());
        let keys = Keys::new(ColumnType::String, &Memory::new(64 << 10).budget());
        let query = || {
            let segment = Segment::from_batches("view", vec![batch.clone()], vec![field.clone()]).unwrap();
            let Some(Column::String(column)) = segment.column("a").unwrap() else { panic!("no strings") };
            keys.keep_map(segment.instance(), column, [NULL_ID; 1_000].into()).unwrap();
            segment
        };
        let open = query();
        (0..1_000).for_each(|_| drop(query()));
        let Some(Column::String(column)) = open.column("a").unwrap() else { panic!("no strings") };
        assert!(keys.map(open.instance(), column).is_some());

        let keys = Keys::new(ColumnType::Long, &Memory::new(64 << 10).budget());
        assert!(keys.window(0, 9, true).unwrap().is_none());
        assert!(keys.window(0, 9, false).unwrap().is_some() && keys.window(0, 9, true).unwrap().is_some());
    }
}
