//! Making, storing and reading batches.

use std::sync::Arc;

use dolmen_ingest::stream::{Events, Packing, view};
use dolmen_model::{ColumnType, Granularity, Interval, Zone};
use dolmen_segment::{Field, RowBuffer};

use crate::table::*;

fn field(name: &str, kind: ColumnType) -> Option<Field> {
    Some(Field { name: name.into(), kind, fold: None })
}

fn rows_in(events: impl Into<Arc<Events>>) -> Vec<Row> {
    read_all(&view("events", &[events.into()]).unwrap())
}

/// Every kind of column, and integers of every width.
fn sample() -> (Vec<Row>, Packing) {
    let list = Cell::Texts(vec![Some("b".into()), None, Some("茶".into())]);
    let mut rows = vec![
        row(
            -5,
            [("page", text("")), ("tags", list), ("sum", Cell::Long(70_000)), ("min", Cell::Long(i64::MIN))],
        ),
        row(
            7,
            [
                ("page", text("x".repeat(300))),
                ("ratio", Cell::Float(0.5_f64.to_bits())),
                ("max", double(-0.0)),
            ],
        ),
    ];
    rows.extend((8..17).map(|time| row(time, [("tags", text(time % 2)), ("min", Cell::Long(time))])));
    let zone = Zone::parse("Europe/Paris").unwrap();
    (rows, Packing { segment_granularity: Granularity::period("P1M", None, zone).unwrap(), rollup: true })
}

#[test]
fn version_1_is_still_read() {
    let (rows, packing) = sample();
    let stored = Events::decode(include_bytes!("version-1.events")).unwrap();
    assert_eq!((stored.rows(), stored.span(), stored.packing()), (11, Interval::new(-5, 17), &packing));
    let batches = [Arc::new(stored)];
    let old = finished(&batches, Default::default());
    assert_eq!(rows_of(&old), rows);
    assert_eq!(format!("{:?}", old[0].folds), r#"Some([("min", Min), ("sum", Sum), ("max", Max)])"#);
}

#[test]
fn text_is_parsed_and_columns_are_renamed_or_left_out() {
    let cells = |n: &str, x: &str| [("a", text(n)), ("b", text(x)), ("c", text("gone")), ("d", text(x))];
    let buffer = buffer(&[row(1, cells("9007199254740993", "0.1")), row(2, []), row(3, cells("-2", "1e3"))]);
    let fields =
        [field("n", ColumnType::Long), field("x", ColumnType::Double), None, field("f", ColumnType::Float)];
    let events = Events::new(&buffer, &fields, packing("day", false)).unwrap();
    assert_eq!(events.columns().map(|(name, _)| name).collect::<Vec<_>>(), ["n", "x", "f"]);
    let cells = |n, x: f64| {
        [("n", Cell::Long(n)), ("x", double(x)), ("f", Cell::Float(f64::from(x as f32).to_bits()))]
    };
    assert_eq!(rows_in(events), [row(1, cells(9007199254740993, 0.1)), row(2, []), row(3, cells(-2, 1e3))]);
}

#[test]
fn discarded_and_open_rows_leave_nothing() {
    let mut buffer = buffer(&[row(1, [("a", text(1)), ("b", text(1)), ("c", Cell::Long(1))])]);
    (0..2).for_each(|column| buffer.set_text(column, "discarded"));
    buffer.discard_row();
    (0..2).for_each(|column| buffer.set_text(column, "2"));
    buffer.commit_row(2);
    buffer.set_texts(0, [Some("still"), Some("open")]);
    buffer.set_long(2, 3);
    let fields = [field("a", ColumnType::String), field("b", ColumnType::Long), field("c", ColumnType::Long)];
    let events = Events::new(&buffer, &fields, packing("day", false)).unwrap();
    assert!(!String::from_utf8_lossy(&events.encode()).contains("discarded"));
    let first = row(1, [("a", text(1)), ("b", Cell::Long(1)), ("c", Cell::Long(1))]);
    assert_eq!(rows_in(events), [first, row(2, [("a", text(2)), ("b", Cell::Long(2))])]);
}

#[test]
fn what_cannot_be_a_segment_is_refused() {
    let refusal = |buffer: &RowBuffer, fields: &[Option<Field>]| {
        Events::new(buffer, fields, packing("day", false)).unwrap_err().to_string()
    };
    let list = Cell::Texts(vec![Some("1".into()), Some("2".into())]);
    let one = buffer(&[row(0, [("a", text("word")), ("b", Cell::Long(1)), ("c", list)])]);
    let long = || field("n", ColumnType::Long);
    assert!(refusal(&one, &[long()]).contains("not of type LONG"));
    assert!(refusal(&one, &[None, None, long()]).contains("not of type LONG"));
    assert!(refusal(&one, &[None, field("n", ColumnType::Double)]).contains("not of type DOUBLE"));
    assert!(refusal(&one, &[field("n", ColumnType::String), long()]).contains("two columns"));
    assert!(refusal(&one, &[None, field("__time", ColumnType::Long)]).contains("two columns"));
    assert!(refusal(&RowBuffer::default(), &[]).contains("no rows"));
    assert!(refusal(&buffer(&[row(i64::MAX, [])]), &[]).contains("out of range"));
}

#[test]
fn any_damage_is_an_error() {
    let (rows, packing) = sample();
    let bytes = events(&rows, &packing).encode();
    for position in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[position] ^= 1 << (position % 8);
        for damaged in [&flipped, &bytes[..position]] {
            assert!(Events::decode(damaged).unwrap_err().to_string().contains("damaged"));
        }
    }
}

fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    let mut checksum = flate2::Crc::new();
    let end = bytes.len() - 4;
    checksum.update(&bytes[..end]);
    bytes[end..].copy_from_slice(&checksum.sum().to_le_bytes());
    bytes
}

#[test]
fn a_later_version_is_named() {
    let mut bytes = events(&[row(0, [])], &packing("day", false)).encode();
    bytes[4] = 2;
    assert!(Events::decode(&sealed(bytes)).unwrap_err().to_string().contains("format version 2"));
}

#[test]
fn damage_under_a_matching_checksum_is_refused_or_readable() {
    let ((rows, packing), mut random) = (sample(), Random(1));
    let (bytes, mut accepted) = (events(&rows, &packing).encode(), 0);
    for _ in 0..20_000 {
        let mut damaged = bytes.clone();
        for _ in 0..=random.below(2) {
            let (position, any) = (random.below(bytes.len() as i64) as usize, random.word() as u8);
            damaged[position] = random.pick(&[0, 1, 0xFF, any, bytes[position].wrapping_add(1)]);
        }
        if let Ok(events) = Events::decode(&sealed(damaged)) {
            events.packing().segment_granularity.bucket(events.span().start);
            assert_eq!(events.rows(), rows_in(events).len());
            accepted += 1;
        }
    }
    assert!((1..20_000).contains(&accepted));
}
