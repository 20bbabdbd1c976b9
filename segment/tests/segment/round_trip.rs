//! What is written is what is read.

use dolmen_model::{ColumnType, Fold, Interval};
use dolmen_segment::{BLOCK_ROWS, Column, Error, Field, Residence, RowBuffer, Segment, WriteOptions, merge};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::table::{Cell, Row, dimension, double, open, read, text, try_write, write};

fn fields() -> Vec<Field> {
    let kinds = [ColumnType::String, ColumnType::Long, ColumnType::Double, ColumnType::Float];
    kinds.map(|kind| dimension(kind.name(), kind)).into()
}

/// A few values of one style for each column, so that each encoding gets whole blocks.
fn palettes() -> impl Strategy<Value = [Vec<Cell>; 4]> {
    let some = |values: BoxedStrategy<Cell>| {
        (prop::collection::vec(values, 0..400), any::<bool>()).prop_map(|(mut cells, has_null)| {
            cells.extend((has_null || cells.is_empty()).then_some(Cell::Null));
            cells
        })
    };
    let lists = prop::collection::vec(prop::option::of("[a-c]{0,2}"), 2..5).prop_map(Cell::Texts);
    let texts = prop_oneof![some("\\PC{0,30}".prop_map(text).boxed()), some(lists.boxed())];
    let longs = prop_oneof![
        some(any::<i64>().prop_map(Cell::Long).boxed()),
        some((-99..99_i64).prop_map(|n| Cell::Long(n * 86_400_000)).boxed()),
        some(prop::sample::select(&[i64::MIN, i64::MAX][..]).prop_map(Cell::Long).boxed()),
    ];
    let doubles = prop_oneof![
        some(prop::num::f64::ANY.prop_map(double).boxed()),
        some((-99_999..99_999).prop_map(|n| double(f64::from(n) / 100.0)).boxed()),
        some((-1_i64 << 45..1 << 45).prop_map(|n| double(n as f64 / 1000.0)).boxed()),
    ];
    let floats = prop_oneof![
        some(any::<f32>().prop_map(|v| double(v.into())).boxed()),
        some(any::<i16>().prop_map(|n| double((f32::from(n) / 10.0).into())).boxed()),
    ];
    (texts, longs, doubles, floats).prop_map(<[_; 4]>::from)
}

fn rows() -> impl Strategy<Value = Vec<Row>> {
    (palettes(), prop_oneof![1..20_usize, 2040..4200_usize], 1..9999_u64).prop_map(
        |(palettes, count, seed)| {
            let draw = |row: usize, salt: usize| {
                ((row * 5 + salt) as u64 + seed).wrapping_mul(0x9E37_79B9_7F4A_7C15) as usize >> 40
            };
            let cells = |row| {
                (0..4)
                    .map(|column| palettes[column][draw(row, column) % palettes[column].len()].clone())
                    .collect()
            };
            (0..count).map(|row| ((draw(row, 4) % 900) as i64 - 300, cells(row))).collect()
        },
    )
}

fn sorted(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort();
    rows
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_value_comes_back_bit_for_bit_in_time_order(rows in rows(), start in -400..700_i64, length in 0..500_i64) {
        let segment = open(write(&fields(), &rows));
        let stored = read(&segment).unwrap();
        prop_assert!(stored.is_sorted_by_key(|row| row.0));
        let before = |time| stored.partition_point(|row| row.0 < time);
        prop_assert_eq!(segment.rows_in(Interval::new(start, start + length)).unwrap(), before(start)..before(start + length));
        prop_assert_eq!(sorted(stored), sorted(rows));
    }

    #[test]
    fn a_merge_of_parts_equals_one_write(rows in rows(), parts in 1..5_usize, rollup: bool) {
        let part = |rows| open(try_write(&fields(), rows, WriteOptions { rollup, temporary: true }).unwrap());
        let parts: Vec<Segment> = rows.chunks(rows.len().div_ceil(parts)).map(part).collect();
        let (mut merged, options) = (Vec::new(), WriteOptions { rollup, temporary: false });
        merge(&parts, &fields(), options, &mut merged).unwrap();
        prop_assert!(merged == try_write(&fields(), &rows, options).unwrap());
    }
}

#[test]
fn rollup_folds_metrics_and_skips_nulls() {
    let metric = |name, kind, fold| Field { fold: Some(fold), ..dimension(name, kind) };
    let fields = [
        dimension("d", ColumnType::String),
        metric("sum", ColumnType::Long, Fold::Sum),
        metric("low", ColumnType::Double, Fold::Min),
    ];
    let rows = [
        (1, vec![text("b"), Cell::Long(i64::MAX), double(2.5)]),
        (1, vec![text("a"), Cell::Null, Cell::Null]),
        (1, vec![text("b"), Cell::Long(1), Cell::Null]),
        (0, vec![text("b"), Cell::Long(7), double(0.0)]),
        (1, vec![text("a"), Cell::Null, Cell::Null]),
        (1, vec![text("b"), Cell::Long(-2), double(-1.0)]),
    ];
    let rollup = WriteOptions { rollup: true, temporary: false };
    let expected =
        [rows[3].clone(), rows[1].clone(), (1, vec![text("b"), Cell::Long(i64::MAX - 1), double(-1.0)])];
    assert_eq!(read(&open(try_write(&fields, &rows, rollup).unwrap())).unwrap(), expected);
    assert!(
        matches!(try_write(&fields, &rows[..3], rollup), Err(Error::Overflow { column }) if column == "sum")
    );
}

#[test]
fn a_merge_parses_text_and_fills_missing_columns() {
    let first = open(write(&[dimension("n", ColumnType::String)], &[(0, vec![text("1.50")])]));
    let second = open(write(&[dimension("late", ColumnType::String)], &[(1, vec![text("x")])]));
    let (mut merged, fields) =
        (Vec::new(), [dimension("n", ColumnType::Double), dimension("late", ColumnType::String)]);
    merge(&[first, second], &fields, WriteOptions::default(), &mut merged).unwrap();
    assert_eq!(
        read(&open(merged)).unwrap(),
        [(0, vec![double(1.5), Cell::Null]), (1, vec![Cell::Null, text("x")])]
    );
}

#[test]
fn a_discarded_row_leaves_nothing_in_the_next() {
    let mut buffer = RowBuffer::default();
    let [name, count] = [fields()[0].clone(), fields()[1].clone()].map(|field| buffer.add_field(field));
    buffer.set_texts(name, [Some("a"), Some("b")]);
    buffer.set_long(count, 1);
    buffer.discard_row();
    buffer.commit_row(5);
    let mut bytes = Vec::new();
    buffer.write(&[0], WriteOptions::default(), &mut bytes).unwrap();
    assert_eq!(read(&open(bytes)).unwrap(), [(5, vec![Cell::Null, Cell::Null])]);
}

#[test]
fn the_index_and_the_dictionary_find_values() {
    let value = |row: usize| if row.is_multiple_of(50) { "often".into() } else { format!("rare {row}") };
    let rows: Vec<Row> = (0..5000).map(|row| (row as i64, vec![text(value(row))])).collect();
    let segment = open(write(&fields()[..1], &rows));
    let Some(Column::String(column)) = segment.column("STRING").unwrap() else { panic!() };
    let mut cursor = column.dictionary().cursor();
    for row in 0..5000 {
        let id = cursor.find(&value(row)).unwrap().unwrap();
        assert_eq!(cursor.get(id).unwrap(), Some(&*value(row)));
    }
    assert_eq!(["", "rare 50", "z"].map(|absent| cursor.find(absent).unwrap()), [None; 3]);

    let masks = column.rows_with(cursor.find("often").unwrap().into_iter()).unwrap().unwrap();
    assert!((0..5000).all(|row| masks[row / BLOCK_ROWS].has(row % BLOCK_ROWS) == row.is_multiple_of(50)));
    assert_eq!(column.rows_with(cursor.find("rare 7").unwrap().into_iter()).unwrap(), None);
}

#[test]
fn a_file_reads_the_same_mapped_and_in_memory() {
    let rows = [(3, vec![text("a"), Cell::Long(1), double(0.5), Cell::Null])];
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, write(&fields(), &rows)).unwrap();
    for residence in [Residence::Mapped, Residence::Memory] {
        assert_eq!(read(&Segment::open(file.path(), residence).unwrap()).unwrap(), rows);
    }
}
