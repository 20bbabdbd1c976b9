//! Parquet. The two files hold the same three rows and were written by pyarrow: `plain` with dictionaries and
//! no compression, and `delta` with two row groups, pages of version 2, checksums and a mix of the other
//! encodings and codecs.

use std::io::Cursor;
use std::sync::Arc;

use bytes::Bytes;
use dolmen_ingest::{Input, LoadSpec, Progress, Resources, load};
use parquet::basic::Encoding;
use parquet::data_type::{
    BoolType, ByteArray, ByteArrayType, DoubleType, FixedLenByteArrayType, Int32Type, Int64Type, Int96,
    Int96Type,
};
use parquet::file::metadata::ParquetMetaDataReader;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion};
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::parser::parse_message_type;
use serde_json::{Value, json};

use crate::{Run, detecting, gzip, task, uploads};

const FILES: [&[u8]; 2] = [include_bytes!("plain.parquet"), include_bytes!("delta.parquet")];

fn run_task(bytes: &[u8], mut changes: Value) -> Run {
    changes["ioConfig"]["inputFormat"]["type"] = "parquet".into();
    Run::new(&LoadSpec::from_task(&task("", changes)).unwrap(), uploads(&[("file", bytes)]))
}

fn write(schema: &str, fill: impl FnOnce(&mut SerializedRowGroupWriter<'_, Vec<u8>>)) -> Vec<u8> {
    write_with(WriterProperties::builder(), schema, fill)
}

fn write_with(
    properties: WriterPropertiesBuilder,
    schema: &str,
    fill: impl FnOnce(&mut SerializedRowGroupWriter<'_, Vec<u8>>),
) -> Vec<u8> {
    let properties = properties.set_data_page_row_count_limit(100).set_write_batch_size(100);
    let schema = Arc::new(parse_message_type(schema).unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Arc::new(properties.build())).unwrap();
    let mut group = writer.next_row_group().unwrap();
    fill(&mut group);
    group.close().unwrap();
    writer.into_inner().unwrap()
}

macro_rules! column {
    ($group:expr, $kind:ty, $values:expr, $definitions:expr, $repetitions:expr) => {{
        let mut column = $group.next_column().unwrap().unwrap();
        column.typed::<$kind>().write_batch($values, $definitions, $repetitions).unwrap();
        column.close().unwrap();
    }};
}

#[test]
fn every_logical_type_loads_without_a_spec() {
    let expected = [
        json!({
            "__time": "2021-05-06T07:08:09.123Z", "local": "2021-05-06T07:08:09.123", "day": "2021-05-06",
            "zip": "007", "n": 1, "big": 4_294_967_295_u32, "f": 0.1, "price": 12.5, "ok": "true", "raw": "aGk=",
            "id": "00000000-0000-0000-0000-000000000001", "tags": ["b", "a"],
            "who": r#"{"name":"n1","geo":{"city":"Oslo"}}"#,
            "items": [r#"{"sku":"s1","sizes":[1,2]}"#, r#"{"sku":"s2","sizes":[]}"#], "attrs": r#"{"k":1,"l":null}"#,
        }),
        json!({
            "__time": "2021-05-07T07:08:09.123Z", "zip": "a\"\n\\é", "big": 0, "f": 1.0, "price": -0.05,
            "ok": "false", "raw": "", "who": r#"{"name":null,"geo":null}"#, "attrs": "{}",
        }),
        json!({
            "__time": "2021-05-08T07:08:09.123Z", "local": "2021-05-06T07:08:09.123", "day": "1969-12-31",
            "n": -3, "big": 1,
        }),
    ];
    for bytes in [FILES[0], FILES[1], &gzip(FILES[0])] {
        let run = Run::detecting(bytes, &[]);
        run.loaded();
        assert_eq!(run.rows, expected);
        assert_eq!(run.report.detected[0], r#"Parquet, time from "ts" (ISO 8601)"#);
        assert!(run.report.detected[1].contains("--binary-as-string"));
    }
    let options = [
        ("binaryAsString", "true"),
        ("timeColumn", "local"),
        ("timeZone", "Asia/Tokyo"),
        ("skipBadRows", ""),
    ];
    let run = Run::detecting(FILES[0], &options);
    assert_eq!(
        (&run.rows[0]["raw"], &run.rows[0]["__time"]),
        (&json!("hi"), &json!("2021-05-05T22:08:09.123Z"))
    );
    assert_eq!(run.bad_lines(), [2]);
}

#[test]
fn a_task_flattens_groups_and_has_times_as_milliseconds() {
    let fields = json!([
        {"type": "path", "name": "city", "expr": "$.who.geo.city"},
        {"type": "path", "name": "sizes", "expr": "$.items[*].sizes[*]"},
        {"type": "jq", "name": "k", "expr": ".attrs.k"},
    ]);
    for bytes in FILES {
        let run = run_task(
            bytes,
            json!({
                "ioConfig": {"inputFormat": {"flattenSpec": {"fields": fields}, "binaryAsString": true}},
                "dataSchema": {
                    "timestampSpec": {"column": "ts", "format": "nano"},
                    "dimensionsSpec": {"dimensions": ["city", "sizes", "k", "raw", {"type": "long", "name": "day"}]},
                },
            }),
        );
        let first = json!({
            "__time": "2021-05-06T07:08:09.123Z", "city": "Oslo", "sizes": ["1", "2"], "k": "1", "raw": "hi",
            "day": 1_620_259_200_000_u64,
        });
        assert_eq!((run.column("day")[2].as_i64(), &run.rows[0]), (Some(-86_400_000), &first));
    }
    run_task(b"{\"t\": 1}", json!({})).assert_refused("it is not a Parquet file");
    Run::new(&LoadSpec::from_task(&task("", json!({}))).unwrap(), uploads(&[("file", FILES[0])]))
        .assert_refused("use the format parquet");
}

#[test]
fn old_layouts_are_read_across_pages_and_batches() {
    const ROWS: usize = 1_300;
    let schema = "message m { required int96 t; repeated int32 bare;
                              required group two (LIST) { repeated int32 array; } }";
    let times: Vec<_> =
        (0..ROWS as u32).map(|row| Int96::from(vec![row * 1_000_000, 0, 2_440_588])).collect();
    let (mut values, mut definitions, mut repetitions) = (Vec::new(), Vec::new(), Vec::new());
    for row in 0..ROWS {
        values.extend((0..row % 4).map(|item| (row + item) as i32));
        definitions.extend((0..(row % 4).max(1)).map(|_| i16::from(row % 4 > 0)));
        repetitions.extend((0..(row % 4).max(1)).map(|item| i16::from(item > 0)));
    }
    let bytes = write(schema, |group| {
        column!(group, Int96Type, &times, None, None);
        (0..2).for_each(|_| column!(group, Int32Type, &values, Some(&definitions), Some(&repetitions)));
    });
    let run = run_task(&bytes, json!({}));
    assert_eq!((run.column("bare"), run.rows.len()), (run.column("two"), ROWS));
    assert_eq!(run.rows[1_299]["two"], json!(["1299", "1300", "1301"]));
    assert_eq!(run.rows[1_299]["__time"], "1970-01-01T00:00:01.299Z");
}

/// For each type in each of its encodings: a file with the column `v`, and the text of its values.
fn in_every_encoding(rows: i64, version: WriterVersion) -> Vec<(Vec<u8>, Value)> {
    use Encoding::{BYTE_STREAM_SPLIT as SPLIT, DELTA_BINARY_PACKED as DELTA, *};
    // Some pages have only nulls, some one value over and over, and some differences of every width.
    let definitions: Vec<_> = (0..rows).map(|row| i16::from(row % 7 != 1 && row / 200 != 1)).collect();
    let number =
        |row: i64| if row / 100 == 1 { 5 } else { row.wrapping_mul(0x6E37_79B9_7F4A_7C15) >> (row / 9 % 64) };
    let numbers = || (0..rows).filter(|&row| definitions[row as usize] == 1).map(number);
    let mut files = Vec::new();
    macro_rules! add {
        ($field:expr, $kind:ty, $value:expr, $stored:expr, $encodings:expr) => {
            for encoding in $encodings {
                let mut properties = WriterProperties::builder().set_writer_version(version);
                if encoding != RLE_DICTIONARY {
                    properties =
                        properties.set_dictionary_enabled(false).set_column_encoding("v".into(), encoding);
                }
                let bytes = write_with(
                    properties,
                    &format!("message m {{ required int64 t; optional {}; }}", $field),
                    |group| {
                        column!(group, Int64Type, &Vec::from_iter(0..rows), None, None);
                        column!(
                            group,
                            $kind,
                            &Vec::from_iter(numbers().map($value).map($stored)),
                            Some(&definitions),
                            None
                        );
                    },
                );
                let mut texts = numbers().map($value).map(|value| value.to_string());
                files.push((
                    bytes,
                    definitions.iter().map(|&level| json!((level == 1).then(|| texts.next()))).collect(),
                ));
            }
        };
    }
    let bytes = |text: String| ByteArray::from(text.into_bytes());
    add!("boolean v", BoolType, |it| it % 3 == 0, |it| it, [PLAIN, RLE]);
    add!("int32 v", Int32Type, |it| it as i32, |it| it, [PLAIN, RLE_DICTIONARY, DELTA, SPLIT]);
    add!("int64 v", Int64Type, |it| it, |it| it, [PLAIN, RLE_DICTIONARY, DELTA, SPLIT]);
    add!("double v", DoubleType, |it| (it % 999) as f64 + 0.5, |it| it, [PLAIN, RLE_DICTIONARY, SPLIT]);
    add!(
        "binary v",
        ByteArrayType,
        |it| format!("é{it}"),
        bytes,
        [PLAIN, RLE_DICTIONARY, DELTA_LENGTH_BYTE_ARRAY, DELTA_BYTE_ARRAY]
    );
    add!(
        "fixed_len_byte_array(3) v",
        FixedLenByteArrayType,
        |it| format!("x{:02x}", it as u8),
        |it| bytes(it).into(),
        [PLAIN, RLE_DICTIONARY, DELTA_BYTE_ARRAY, SPLIT]
    );
    files
}

fn run_on_text(bytes: &[u8]) -> Run {
    run_task(bytes, json!({"ioConfig": {"inputFormat": {"binaryAsString": true}}}))
}

#[test]
fn every_encoding_gives_the_values_that_were_written() {
    for version in [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0] {
        for (number, (bytes, values)) in in_every_encoding(950, version).into_iter().enumerate() {
            assert_eq!(run_on_text(&bytes).column("v"), values, "file {number} of {version:?}");
        }
    }
}

#[test]
fn a_page_whose_lengths_and_counts_are_wrong_is_bad_input_or_has_its_rows() {
    let mut refused = 0;
    for version in [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0] {
        for (number, (bytes, _)) in in_every_encoding(3, version).into_iter().enumerate() {
            let footer = ParquetMetaDataReader::new().parse_and_finish(&Bytes::from(bytes.clone())).unwrap();
            let (start, length) = footer.row_group(0).column(1).byte_range();
            for place in (start as usize..).take(length as usize).skip(number % 2).step_by(2) {
                let (mut damaged, (byte, count)) =
                    (bytes.clone(), [(0, 1), (0x7E, 1), (0xFF, 11)][place % 3]);
                damaged[place..place + count].fill(byte);
                let run = run_on_text(&damaged);
                match &run.result {
                    Ok(_) => assert_eq!(run.rows.len() + run.bad_lines().len(), 3, "{number} at {place}"),
                    Err(error) => assert!(error.is_bad_input(), "{number} at {place}: {error}"),
                }
                refused += usize::from(run.result.is_err());
            }
        }
    }
    assert!(refused > 300, "{refused}");
}

#[test]
fn a_column_too_large_for_the_memory_matters_only_if_it_is_wanted() {
    let bytes = write("message m { required int32 t; required binary huge (UTF8); }", |group| {
        column!(group, Int32Type, &[1], None, None);
        column!(group, ByteArrayType, &[ByteArray::from(vec![b'x'; 16 << 20])], None, None);
    });
    run_task(&bytes, json!({})).assert_refused("its Parquet pages need more than");
    assert_eq!(
        run_task(&bytes, json!({"dataSchema": {"dimensionsSpec": {"dimensions": ["t"]}}})).rows.len(),
        1
    );
}

#[test]
fn a_deep_schema_is_refused() {
    let schema =
        format!("message m {{ {} required int32 t; {} }}", "required group g {".repeat(70), "}".repeat(70));
    let bytes = write(&schema, |group| column!(group, Int32Type, &[1], None, None));
    Run::detecting(bytes, &[]).assert_refused("nested more than 64 deep");
}

#[test]
fn damage_is_bad_input_or_harmless() {
    Run::detecting(&FILES[0][..FILES[0].len() - 1], &[]).assert_refused("cut short");
    let mut flipped = FILES[1].to_vec();
    let place = flipped.windows(2).position(|it| it == b"s1").unwrap();
    flipped[place] = b'S';
    Run::detecting(flipped, &[]).assert_refused("does not match its checksum");

    let spec = detecting(&[]).unwrap();
    for (file, place) in FILES.iter().flat_map(|file| (5..file.len()).step_by(13).map(move |it| (file, it))) {
        let (mut bytes, scratch) = (file.to_vec(), tempfile::tempdir().unwrap());
        bytes[place] ^= [0xFF, 0x80, 0x01][place % 3];
        let inputs = vec![Input { name: "file".into(), reader: Box::new(Cursor::new(bytes)) }].into_iter();
        let resources = Resources { scratch_dir: scratch.path().into(), memory_bytes: 32 << 20, threads: 1 };
        match load(&spec, Box::new(inputs), &resources, &Progress::default()) {
            Ok(loaded) => assert_eq!(loaded.segments.iter().map(|it| it.rows).sum::<u32>(), 3, "{place}"),
            Err(error) => assert!(error.is_bad_input(), "{place}: {error}"),
        }
    }
}
