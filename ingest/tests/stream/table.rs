//! Rows as plain values: to make events from, to read segments back into, and to roll up by hand.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_ingest::stream::{Events, Finished, Old, Packing, Part, Sizing, finish, persist};
use dolmen_ingest::{LoadError, Progress, Resources};
use dolmen_model::{ColumnType, Fold, Granularity, Interval, TIME_COLUMN};
use dolmen_segment::{BLOCK_ROWS, Column, Field, Lists, Pick, Residence, RowBuffer, Segment};

pub const HOUR: i64 = 3_600_000;
pub const DAY: i64 = 24 * HOUR;

/// Floats and doubles are bits, so that NaN and -0.0 compare exactly.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cell {
    Long(i64),
    Float(u64),
    Double(u64),
    Texts(Vec<Option<String>>),
}

pub fn double(value: f64) -> Cell {
    Cell::Double(value.to_bits())
}

pub fn text(value: impl ToString) -> Cell {
    Cell::Texts(vec![Some(value.to_string())])
}

/// A time, and the cells that are not null. Columns named `sum`, `min` and `max` are metrics.
pub type Row = (i64, BTreeMap<String, Cell>);

pub fn row<const N: usize>(time: i64, cells: [(&str, Cell); N]) -> Row {
    (time, cells.map(|(name, cell)| (name.into(), cell)).into())
}

fn fold_of(name: &str) -> Option<Fold> {
    match name {
        "sum" => Some(Fold::Sum),
        "min" => Some(Fold::Min),
        "max" => Some(Fold::Max),
        _ => None,
    }
}

pub fn packing(granularity: &str, rollup: bool) -> Packing {
    Packing { segment_granularity: Granularity::named(granularity).unwrap(), rollup }
}

pub fn buffer(rows: &[Row]) -> RowBuffer {
    let mut buffer = RowBuffer::default();
    for (time, cells) in rows {
        for (name, cell) in cells {
            let kind = match cell {
                Cell::Long(_) => ColumnType::Long,
                Cell::Float(_) => ColumnType::Float,
                Cell::Double(_) => ColumnType::Double,
                Cell::Texts(_) => ColumnType::String,
            };
            let known = buffer.fields().iter().position(|field| field.name == *name);
            let column = known
                .unwrap_or_else(|| buffer.add_field(Field { name: name.clone(), kind, fold: fold_of(name) }));
            match cell {
                Cell::Long(value) => buffer.set_long(column, *value),
                Cell::Float(bits) | Cell::Double(bits) => buffer.set_double(column, f64::from_bits(*bits)),
                Cell::Texts(values) => buffer.set_texts(column, values.iter().map(Option::as_deref)),
            }
        }
        buffer.commit_row(*time);
    }
    buffer
}

/// The rows as events that have been stored and read again.
pub fn events(rows: &[Row], packing: &Packing) -> Arc<Events> {
    let buffer = buffer(rows);
    let fields: Vec<_> = buffer.fields().iter().cloned().map(Some).collect();
    Events::decode(&Events::new(&buffer, &fields, packing.clone()).unwrap().encode()).unwrap().into()
}

pub fn read(segment: &Segment) -> Vec<Row> {
    let mut rows = vec![Row::default(); segment.rows()];
    for (name, _) in segment.schema().filter(|(name, _)| segment.state_kind(name).is_none()) {
        for (block, rows) in rows.chunks_mut(BLOCK_ROWS).enumerate() {
            for (row, cell) in rows.iter_mut().zip(read_block(segment.column(name).unwrap().unwrap(), block))
            {
                match cell {
                    Some(Cell::Long(time)) if &**name == TIME_COLUMN => row.0 = time,
                    _ => row.1.extend(cell.map(|cell| (name.to_string(), cell))),
                }
            }
        }
    }
    assert!(rows.is_sorted_by_key(|row| row.0));
    assert_eq!(segment.span(), Interval::new(rows[0].0, rows[rows.len() - 1].0 + 1));
    rows
}

fn read_block(column: &Column, block: usize) -> Vec<Option<Cell>> {
    match column {
        Column::Number(column) => {
            let (nulls, mut words) = (column.nulls(block), [0; BLOCK_ROWS]);
            let words = column.read_words(block, Pick::Span(0, column.block_rows(block)), &mut words);
            let cell = |word: i64| match column.kind() {
                ColumnType::Long => Cell::Long(word),
                ColumnType::Float => Cell::Float(word as u64),
                _ => Cell::Double(word as u64),
            };
            let has_value = |row| nulls.as_ref().is_none_or(|nulls| !nulls.has(row));
            words.iter().enumerate().map(|(row, &word)| has_value(row).then(|| cell(word))).collect()
        }
        Column::String(column) => {
            let pages = column.dictionary().pages().map(Result::unwrap);
            let texts: Vec<String> =
                pages.flat_map(|page| Vec::from_iter(page.iter().map(String::from))).collect();
            assert!(texts.is_sorted_by(|a, b| a.encode_utf16().lt(b.encode_utf16())));
            let mut lists = Lists::default();
            column.read_lists(block, &mut lists);
            let text = |id: &u32| id.checked_sub(1).map(|index| texts[index as usize].clone());
            let rows = (0..lists.ends.len()).map(|row| lists.row(row));
            rows.map(|ids| (ids != [0]).then(|| Cell::Texts(ids.iter().map(text).collect()))).collect()
        }
    }
}

pub fn read_all<'a>(segments: impl IntoIterator<Item = &'a Arc<Segment>>) -> Vec<Row> {
    segments.into_iter().flat_map(|segment| read(segment)).collect()
}

pub fn sorted(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort();
    rows
}

/// In order of time, and otherwise as they were.
pub fn by_time(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort_by_key(|row| row.0);
    rows
}

/// The metrics must be longs.
pub fn rolled_up(rows: Vec<Row>) -> Vec<Row> {
    let mut groups = BTreeMap::<Row, BTreeMap<String, i64>>::new();
    for (time, cells) in rows {
        let (metrics, dimensions): (BTreeMap<_, _>, _) =
            cells.into_iter().partition(|(name, _)| fold_of(name).is_some());
        let totals = groups.entry((time, dimensions)).or_default();
        for (name, cell) in metrics {
            let (Cell::Long(value), Some(fold)) = (cell, fold_of(&name)) else { panic!("{name} is no long") };
            let combine = |total: &mut i64| match fold {
                Fold::Sum => *total += value,
                Fold::Min => *total = value.min(*total),
                Fold::Max => *total = value.max(*total),
            };
            totals.entry(name).and_modify(combine).or_insert(value);
        }
    }
    let join = |(mut row, totals): (Row, BTreeMap<String, i64>)| {
        row.1.extend(totals.into_iter().map(|(name, total)| (name, Cell::Long(total))));
        row
    };
    sorted(groups.into_iter().map(join).collect())
}

/// Runs `write` in a scratch directory, and opens what it made.
pub fn written(
    write: impl FnOnce(&Resources, &Progress) -> Result<Vec<Finished>, LoadError>,
) -> Result<Vec<Old>, LoadError> {
    let scratch = tempfile::tempdir().unwrap();
    let resources = Resources { scratch_dir: scratch.path().into(), memory_bytes: 64 << 20, threads: 2 };
    let finished = write(&resources, &Progress::default())?;
    assert!(finished.is_sorted_by_key(|finished| finished.segment.interval));
    assert_eq!(scratch.path().read_dir().unwrap().count(), finished.len());
    let open = |Finished { segment: built, folds }| {
        let segment = Segment::open(&built.path, Residence::Memory).unwrap();
        assert_eq!(
            (segment.rows(), built.path.metadata().unwrap().len()),
            (built.rows as usize, built.bytes)
        );
        assert_eq!(built.interval.hull(segment.span()), built.interval);
        Old { segment: segment.into(), interval: built.interval, intervals: vec![built.interval], folds }
    };
    Ok(finished.into_iter().map(open).collect())
}

/// Persists every three batches together.
pub fn parts(batches: &[Arc<Events>]) -> Vec<Arc<Part>> {
    let dir = tempfile::tempdir().unwrap();
    let persisted = batches.chunks(3).flat_map(|batches| persist(batches, dir.path(), "tail").unwrap());
    persisted.map(Arc::new).collect()
}

pub fn finished(batches: &[Arc<Events>], sizing: Sizing) -> Vec<Old> {
    written(|resources, progress| finish(&parts(batches), sizing, resources, progress)).unwrap()
}

pub fn rows_of(old: &[Old]) -> Vec<Row> {
    read_all(old.iter().map(|old| &old.segment))
}

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        mixed ^ mixed >> 31
    }

    pub fn below(&mut self, limit: i64) -> i64 {
        (self.word() % limit as u64) as i64
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as i64) as usize]
    }

    /// Batches over three days. The column `mixed` changes its type between them if `mixes_types`.
    pub fn batches(&mut self, mixes_types: bool) -> Vec<Vec<Row>> {
        let (step, variety) = (self.pick(&[1, HOUR, 12 * HOUR]), self.pick(&[1, 3, 5_000]));
        let batch = |random: &mut Self| {
            let (rows, mixed) = (random.pick(&[1, 1, 2, 9, 60, 300, 2_200]), random.below(4));
            let mut columns = vec![("text", 3), ("list", 4), ("long", 0), ("float", 1), ("double", 2)];
            columns.extend([
                ("mixed", if mixes_types { mixed } else { 0 }),
                ("sum", 5),
                ("min", 0),
                ("max", 5),
            ]);
            columns.retain(|_| random.below(4) > 0);
            let nulls = random.pick(&[2, 50, i64::MAX]);
            let row = |_| {
                let mut cells = BTreeMap::new();
                for &(name, kind) in &columns {
                    if random.below(nulls) > 0 {
                        cells.insert(name.to_string(), random.cell(kind, variety));
                    }
                }
                (random.below(3 * DAY / step) * step - DAY, cells)
            };
            (0..rows).map(row).collect()
        };
        (0..=self.below(8)).map(|_| batch(self)).collect()
    }

    fn cell(&mut self, kind: i64, variety: i64) -> Cell {
        let (number, is_odd) = (self.below(variety), variety > 3 && self.below(1_000) == 0);
        let fraction = match is_odd {
            true => self.pick(&[f64::NAN, -0.0, f64::INFINITY, 1e300, 0.1 + 0.2]),
            false => (number - 1) as f64 / 100.0,
        };
        let string = |number: i64| {
            let starts = [
                "",
                "a",
                "a\0",
                "https://example.com/",
                "https://example.com/\u{E000}",
                "https://example.com/📦",
            ];
            format!(
                "{}{}",
                starts[number as usize % 6],
                if number < 6 { String::new() } else { number.to_string() }
            )
        };
        match kind {
            0 => Cell::Long(if is_odd { self.pick(&[i64::MIN, i64::MAX]) } else { number * 300 - 7 }),
            1 => Cell::Float(f64::from(fraction as f32).to_bits()),
            2 => double(fraction),
            4 if self.below(3) == 0 => {
                Cell::Texts(vec![Some(string(number + 1)), None, Some(string(number))])
            }
            3 | 4 => text(string(number)),
            _ => Cell::Long(self.below(2_000) - 1_000),
        }
    }
}
