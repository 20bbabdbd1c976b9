//! Small Parquet files of each type in each encoding, and changes that keep their offsets right.

use std::sync::Arc;

use fastrand::Rng;
use parquet::basic::{Compression, Encoding};
use parquet::column::writer::ColumnWriter;
use parquet::data_type::{ByteArray, FixedLenByteArray, Int96};
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::mutate;

const ROWS: usize = 6;

pub fn all() -> Vec<Vec<u8>> {
    use Encoding::{BYTE_STREAM_SPLIT as SPLIT, DELTA_BINARY_PACKED as DELTA, *};
    let columns: [(&str, &[Encoding]); 15] = [
        ("optional boolean v;", &[PLAIN, RLE]),
        ("optional int32 v (DATE);", &[PLAIN, RLE_DICTIONARY, DELTA, SPLIT]),
        ("required int32 v (DECIMAL(9, 2));", &[DELTA]),
        ("repeated int64 v (TIME(MICROS, true));", &[PLAIN, RLE_DICTIONARY, DELTA, SPLIT]),
        ("optional int96 v;", &[PLAIN, RLE_DICTIONARY]),
        ("optional float v;", &[PLAIN, SPLIT]),
        ("required double v;", &[RLE_DICTIONARY, SPLIT]),
        ("optional binary v (UTF8);", &[PLAIN, RLE_DICTIONARY, DELTA_LENGTH_BYTE_ARRAY, DELTA_BYTE_ARRAY]),
        ("required binary v (DECIMAL(20, 3));", &[DELTA_LENGTH_BYTE_ARRAY]),
        ("optional fixed_len_byte_array(2) v;", &[PLAIN, RLE_DICTIONARY, DELTA_BYTE_ARRAY, SPLIT]),
        ("required fixed_len_byte_array(2) v (FLOAT16);", &[PLAIN]),
        ("optional group v (LIST) { repeated group list { optional binary element; } }", &[RLE_DICTIONARY]),
        ("required group v (LIST) { repeated int32 array; }", &[PLAIN]),
        (
            "optional group v (MAP) { repeated group key_value { required binary key; optional int32 value; } }",
            &[PLAIN],
        ),
        ("repeated group v { optional group w { repeated int32 x; } required boolean y; }", &[PLAIN]),
    ];
    let mut files = vec![
        include_bytes!("../../../ingest/tests/load/plain.parquet").to_vec(),
        include_bytes!("../../../ingest/tests/load/delta.parquet").to_vec(),
    ];
    for (column, encodings) in columns {
        for &encoding in encodings {
            for version in [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0] {
                files.push(write(column, encoding, version, Compression::UNCOMPRESSED));
            }
        }
    }
    let (gzip, zstd) = (Compression::GZIP(Default::default()), Compression::ZSTD(Default::default()));
    for compression in [Compression::SNAPPY, Compression::LZ4_RAW, gzip, zstd] {
        files.push(write("optional binary v;", PLAIN, WriterVersion::PARQUET_1_0, compression));
    }
    files
}

fn write(column: &str, encoding: Encoding, version: WriterVersion, compression: Compression) -> Vec<u8> {
    let schema = format!("message m {{ required int64 ts (TIMESTAMP(MILLIS, true)); {column} }}");
    let mut properties = WriterProperties::builder()
        .set_writer_version(version)
        .set_compression(compression)
        .set_created_by(String::new())
        .set_statistics_enabled(EnabledStatistics::None)
        .set_offset_index_disabled(true)
        .set_dictionary_enabled(encoding == Encoding::RLE_DICTIONARY);
    if encoding != Encoding::RLE_DICTIONARY {
        properties = properties.set_column_encoding("v".into(), encoding);
    }
    let schema = Arc::new(parse_message_type(&schema).unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, properties.build().into()).unwrap();
    let leaves = writer.schema_descr().columns().to_vec();
    let mut group = writer.next_row_group().unwrap();
    for leaf in leaves {
        // The second row has no value and the third has two, where the column allows that.
        let (mut definitions, mut repetitions) = (vec![leaf.max_def_level(); ROWS], vec![0; ROWS]);
        definitions[1] = 0;
        if leaf.max_rep_level() > 0 {
            definitions.push(leaf.max_def_level());
            repetitions.insert(3, 1);
        }
        let numbers = 0..definitions.iter().filter(|&&level| level == leaf.max_def_level()).count() as u8;
        let bytes = |number: u8| ByteArray::from(vec![b'a', b'a' + number % 3]);
        let mut column = group.next_column().unwrap().unwrap();
        macro_rules! put {
            ($writer:ident, $value:expr) => {
                $writer.write_batch(
                    &Vec::from_iter(numbers.map($value)),
                    Some(&definitions),
                    Some(&repetitions),
                )
            };
        }
        match column.untyped() {
            ColumnWriter::BoolColumnWriter(to) => put!(to, |it| it % 2 == 0),
            ColumnWriter::Int32ColumnWriter(to) => put!(to, |it| i32::from(it).pow(3)),
            ColumnWriter::Int64ColumnWriter(to) => put!(to, |it| i64::from(it).pow(3)),
            ColumnWriter::Int96ColumnWriter(to) => put!(to, |it| Int96::from(vec![it.into(), 0, 2_440_588])),
            ColumnWriter::FloatColumnWriter(to) => put!(to, f32::from),
            ColumnWriter::DoubleColumnWriter(to) => put!(to, f64::from),
            ColumnWriter::ByteArrayColumnWriter(to) => put!(to, bytes),
            ColumnWriter::FixedLenByteArrayColumnWriter(to) => {
                put!(to, |it| FixedLenByteArray::from(bytes(it)))
            }
        }
        .unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    writer.into_inner().unwrap()
}

pub fn mutate(file: &mut Vec<u8>, rng: &mut Rng) {
    let footer = file.len().checked_sub(8).and_then(|end| {
        let length = u32::from_le_bytes(*file[end..].first_chunk()?);
        Some(end.checked_sub(length as usize).filter(|&start| start > 4)?..end)
    });
    let Some(footer) = footer else { return mutate::in_place(file, rng) };
    match rng.u8(..8) {
        0..4 => mutate::in_place(&mut file[4..footer.start], rng),
        // A long varint runs over what follows it.
        4 => {
            let start = rng.usize(4..footer.start);
            file[start..footer.start].iter_mut().take(rng.usize(1..10)).for_each(|byte| *byte = 0xFF);
        }
        5 => mutate::in_place(&mut file[footer], rng),
        choice => {
            let mut changed = file[footer.clone()].to_vec();
            if choice == 6 {
                mutate::bytes(&mut changed);
            } else {
                let at = rng.usize(..=changed.len());
                changed.splice(at..at, vec![0xFE; rng.usize(1..10)]);
            }
            changed.extend((changed.len() as u32).to_le_bytes());
            file.splice(footer.start..footer.end + 4, changed);
        }
    }
}
