//! Compressed files and archives.

use std::io::{Cursor, Write};

use serde_json::json;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::{Run, gzip};

const HEAD: &[u8] = b"time,n\n2021-05-06,1\n2021-";
const TAIL: &[u8] = b"05-07,2\n";

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn snappy(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = snap::write::FrameEncoder::new(Vec::new());
    encoder.write_all(bytes).unwrap();
    encoder.into_inner().unwrap()
}

pub fn zip(method: CompressionMethod, files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        writer.start_file(*name, SimpleFileOptions::default().compression_method(method)).unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

#[test]
fn streams_in_a_row_are_one_file_and_a_cut_one_is_none() {
    const SNAPPY_MAGIC_BYTES: usize = 10;
    for (name, compress) in [("zstd", zstd as fn(&[u8]) -> _), ("bzip2", bzip2), ("snappy", snappy)] {
        let (first, whole) = (compress(HEAD).len(), [compress(HEAD), compress(TAIL)].concat());
        assert_eq!(Run::detecting(&whole, &[]).column("n"), json!([1, 2]), "{name}");
        // Snappy has no end of its own, so a cut between two chunks leaves a whole stream.
        for end in
            (first + 1..whole.len()).filter(|end| name != "snappy" || *end != first + SNAPPY_MAGIC_BYTES)
        {
            Run::detecting(&whole[..end], &[("skipBadRows", "true")])
                .assert_refused(&format!("its {name} data is c"));
        }
        Run::detecting([&whole[..], b"and then some text"].concat(), &[]).assert_refused(name);
    }
    Run::detecting(gzip(&zstd(HEAD)), &[]).assert_refused("compressed twice, first with zstd");
}

#[test]
fn a_zstd_window_is_bounded() {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.window_log(27).unwrap();
    encoder.write_all(HEAD).unwrap();
    Run::detecting(encoder.finish().unwrap(), &[]).assert_refused("without --long");
}

#[test]
fn each_file_of_an_archive_is_read_by_itself() {
    let json = gzip(br#"{"ts": "2021-05-08", "n": 3}"#);
    let files: [(&str, &[u8]); 4] = [
        ("a.csv", &[HEAD, TAIL].concat()),
        ("__MACOSX/._a.csv", b"\0\x05"),
        ("more/b.json.gz", &json),
        ("c.csv", b"time,n\nnever,4\n2021-05-09,5"),
    ];
    for method in [CompressionMethod::STORE, CompressionMethod::DEFLATE] {
        let archive = zip(method, &files);
        let run = Run::detecting(&archive, &[("skipBadRows", "true")]);
        assert_eq!((run.column("n"), &*run.report.bad_rows[0].file), (json!([1, 2, 3, 5]), "file/c.csv"));
        for end in [archive.len() / 2, archive.len() - 30, archive.len() - 1] {
            Run::detecting(&archive[..end], &[]).assert_refused("its zip data is cut short");
        }
    }
}

#[test]
fn an_archive_that_cannot_be_trusted_is_refused() {
    let stored = |files| zip(CompressionMethod::STORE, files);
    let mut changed = stored(&[("a.csv", b"time,n\n2021-05-06,1\n")]);
    let place = changed.windows(3).position(|it| it == b",1\n").unwrap();
    changed[place + 1] = b'2';
    Run::detecting(&changed, &[]).assert_refused("file/a.csv: its zip data is corrupt");
    Run::detecting(zip(CompressionMethod::STORE, &[("a.zip", &changed)]), &[])
        .assert_refused("nor another archive");
    Run::detecting(stored(&[("[Content_Types].xml", b"")]), &[]).assert_refused("Excel workbook");
    Run::detecting(stored(&[]), &[]).assert_refused("the input has none");
}
