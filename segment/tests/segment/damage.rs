//! Damaged files give errors that name them, and files of released formats stay readable.

use dolmen_model::ColumnType;
use dolmen_segment::{Column, Error, Outline, Segment};

use crate::table::{Cell, Row, dimension, double, read, text, write};

/// Rows that use every encoding: nulls, wide longs, decimals, raw bits, lists, snappy and bitmaps.
fn sample(count: i64) -> (Vec<u8>, Vec<Row>) {
    let fields = [
        dimension("note", ColumnType::String),
        dimension("tags", ColumnType::String),
        dimension("wide", ColumnType::Long),
        dimension("price", ColumnType::Double),
        dimension("ratio", ColumnType::Float),
    ];
    let row = |n: i64| {
        let cells = vec![
            text(format_args!("{} is one of the notes that snappy can shorten", n % 32)),
            if n % 3 == 0 { Cell::Texts(vec![Some("é".into()), None]) } else { Cell::Null },
            if n % 5 == 0 { Cell::Null } else { Cell::Long(((n % 2) << 33) - n % 3) },
            double((n % 4) as f64 / 100.0),
            double(f32::from_bits(0x2000_0001 + n as u32 % 4).into()),
        ];
        (n * 1000, cells)
    };
    let rows: Vec<Row> = (0..count).map(row).collect();
    (write(&fields, &rows), rows)
}

fn read_all(bytes: Vec<u8>) -> Result<Vec<Row>, Error> {
    let segment = Segment::from_bytes("damaged.seg", bytes)?;
    if let Some(Column::String(column)) = segment.column("note")? {
        column.rows_with(1..2)?;
    }
    segment.rows_in(dolmen_model::Interval::new(1, 9000))?;
    read(&segment)
}

#[test]
fn every_flipped_bit_is_an_error_that_names_the_file() {
    let (bytes, _) = sample(40);
    for bit in 0..bytes.len() * 8 {
        let mut damaged = bytes.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(read_all(damaged).unwrap_err().to_string().contains("damaged.seg"), "bit {bit}");
    }
}

#[test]
fn every_truncation_is_an_error_that_names_the_file() {
    let (bytes, _) = sample(40);
    for length in 0..bytes.len() {
        assert!(read_all(bytes[..length].to_vec()).unwrap_err().to_string().contains("damaged.seg"));
    }
}

#[test]
fn an_outline_finds_damage_to_any_byte_without_mapping_the_file() {
    let ((bytes, _), file) = (sample(40), tempfile::NamedTempFile::new().unwrap());
    let verify = |bytes: &[u8]| {
        std::fs::write(&file, bytes).unwrap();
        Outline::read(file.path()).and_then(|outline| outline.verify().map(|()| outline.checksum()))
    };
    assert_eq!(verify(&bytes).unwrap(), Segment::from_bytes("whole", bytes.clone()).unwrap().checksum());
    for position in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[position] ^= 0x80;
        for damaged in [&flipped, &bytes[..position]] {
            assert_eq!(verify(damaged).unwrap_err().file(), file.path().to_str(), "at {position}");
        }
    }
}

#[test]
fn a_newer_version_is_refused_as_such() {
    let (mut bytes, _) = sample(1);
    bytes[8] = 2;
    assert!(matches!(read_all(bytes), Err(Error::UnknownVersion { version: 2, .. })));
}

/// Writes the right checksums into a file whose directory is intact.
fn mend_checksums(bytes: &mut [u8]) {
    let trailer = bytes.len() - 16;
    let start = trailer - u32::from_le_bytes(bytes[trailer..][..4].try_into().unwrap()) as usize;
    let (mut at, mut column) = (start + 20, 12);
    while at < trailer {
        at += 1 + usize::from(bytes[at]) + 1;
        let digits = 1 + bytes[at..].iter().take_while(|&&byte| byte >= 0x80).count();
        let length = bytes[at..at + digits]
            .iter()
            .rev()
            .fold(0, |length, byte| length << 7 | usize::from(byte & 0x7F));
        let checksum = crc32fast::hash(&bytes[column..column + length]);
        bytes[at + digits..][..4].copy_from_slice(&checksum.to_le_bytes());
        (at, column) = (at + digits + 4, column + length);
    }
    let checksum = crc32fast::hash(&bytes[start..trailer]);
    bytes[trailer + 4..][..4].copy_from_slice(&checksum.to_le_bytes());
}

#[test]
fn damage_behind_matching_checksums_never_panics() {
    let (bytes, _) = sample(40);
    let mut refused = 0;
    for (position, value) in
        (12..bytes.len() - 120).flat_map(|position| [0, 0x41, 0xFF].map(|value| (position, value)))
    {
        let mut damaged = bytes.clone();
        damaged[position] = value;
        mend_checksums(&mut damaged);
        if let Err(error) = read_all(damaged) {
            assert!(!error.to_string().contains("checksum"), "{error}");
            refused += 1;
        }
    }
    assert!(refused > 100);
}

#[test]
fn headers_that_are_untrue_of_their_rows_are_refused() {
    // A block starts with its nulls, min, max and sum, and has its step 42 bytes in.
    const TIMES: usize = 12;
    let row = |time, n: Option<i64>| (time, vec![n.map_or(Cell::Null, Cell::Long)]);
    for scale in [1, 1 << 40] {
        let rows = [row(0, Some(1)), row(1, None), row(2, Some(2)), row(3, Some(4 * scale))];
        let bytes = write(&[dimension("n", ColumnType::Long)], &rows);
        let (packed_times, longs) = (TIMES + 51, TIMES + 51 + 64);
        let trailer = bytes.len() - 16;
        let directory = trailer - usize::from(bytes[trailer]);
        for (position, value, cause) in [
            (directory + 3, 0xFF, "more rows than times"),
            (directory + 19, 0x7F, "out of range"),
            (directory + 4, 1, "from the span's start"),
            (directory + 12, 9, "where the span does"),
            (packed_times + 4, 3, "not in order"),
            (TIMES + 49, 0x80, "statistics"),
            (longs, 2, "miscounts its nulls"),
            (longs + 1, 2, "statistics"),
            (longs + 9, 3, "statistics"),
            (longs + 32, 0x7F, "statistics"),
            (longs + 42, 2, "statistics"),
        ] {
            let mut damaged = bytes.clone();
            damaged[position] = value;
            mend_checksums(&mut damaged);
            let error = read_all(damaged).expect_err(cause).to_string();
            assert!(error.contains(cause), "byte {position}: {error}");
        }
    }
}

#[test]
fn format_version_1_stays_readable() {
    let stored = include_bytes!("version-1.seg").to_vec();
    assert_eq!(read_all(stored).unwrap(), sample(2100).1);
}
