//! A table and JSON lines in each encoding, compression and archive.

use std::io::{Cursor, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

const TEXTS: [&str; 2] = [
    "time;name;n\r\n2021-05-06;\"é\n🙂\";1,5\r\n2021-05-07;aaaaaaaaaaaaaaaa;2\r\n",
    "{\"ts\": 1620000000, \"name\": \"é🙂\"}\n{\"ts\": 1620000001, \"name\": [\"a\", \"a\"]}\n",
];

pub fn all() -> Vec<Vec<u8>> {
    let mut files = vec![b"time,name\n2021-05-06,caf\xE9 \x80\n".to_vec()];
    for text in TEXTS {
        let (marked, bytes) = (format!("\u{FEFF}{text}"), text.as_bytes());
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
        let mut snappy = snap::write::FrameEncoder::new(Vec::new());
        for encoder in [&mut gzip as &mut dyn Write, &mut bzip2, &mut snappy] {
            encoder.write_all(bytes).unwrap();
        }
        let gzip = gzip.finish().unwrap();
        files.extend([
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.into(),
            bzip2.finish().unwrap(),
            snappy.into_inner().unwrap(),
            zstd::encode_all(bytes, 1).unwrap(),
            zip(SimpleFileOptions::default().compression_method(CompressionMethod::DEFLATE), &[bytes]),
            zip(
                SimpleFileOptions::default().compression_method(CompressionMethod::STORE).large_file(true),
                &[bytes, &gzip],
            ),
            gzip,
        ]);
    }
    files
}

fn zip(options: SimpleFileOptions, files: &[&[u8]]) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (number, bytes) in files.iter().enumerate() {
        writer.start_file(format!("folder/{number}"), options).unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}
