//! A batch as it is stored: versioned, compressed and checksummed.

use dolmen_model::{Invalid, invalid};

use super::Batch;
use crate::build::check_names;
use crate::error::Malformed;
use crate::reader::{Reader, decompress, put_sized};

const MAGIC: &[u8; 4] = b"DLMB";
const VERSION: u8 = 1;

impl Batch {
    /// The stored form. `label` is whatever the caller wants to keep under the same checksum.
    pub fn encode(&self, label: &[u8]) -> Vec<u8> {
        let mut encoder = snap::raw::Encoder::new();
        let sections = [&self.body[..], self.text.as_bytes()]
            .map(|section| encoder.compress_vec(section).expect("a section is within snappy's limit"));
        let mut out = Vec::with_capacity(label.len() + sections[0].len() + sections[1].len() + 32);
        out.extend(MAGIC);
        out.push(VERSION);
        put_sized(&mut out, label);
        sections.iter().for_each(|section| put_sized(&mut out, section));
        out.extend(crc32fast::hash(&out).to_le_bytes());
        out
    }

    /// Reads what [`encode`](Self::encode) wrote, with its label, in memory that follows its length.
    pub fn decode(bytes: &[u8]) -> Result<(Self, &[u8]), Invalid> {
        let damaged = |Malformed(cause)| invalid!("a stored batch of events is damaged: {cause}");
        let (version, contents) = open(bytes).map_err(damaged)?;
        if version != VERSION {
            return Err(invalid!(
                "a stored batch of events has format version {version}, which this release cannot read"
            ));
        }
        read_contents(contents).map_err(damaged)
    }
}

fn open(bytes: &[u8]) -> Result<(u8, &[u8]), Malformed> {
    let (covered, checksum) = bytes.split_last_chunk().ok_or(Malformed("it is too short"))?;
    let (&version, contents) = covered
        .strip_prefix(MAGIC)
        .and_then(<[u8]>::split_first)
        .ok_or(Malformed("it does not start as a batch does"))?;
    let is_intact = crc32fast::hash(covered) == u32::from_le_bytes(*checksum);
    Malformed::unless(is_intact, "its checksum does not match").map(|()| (version, contents))
}

fn read_contents(contents: &[u8]) -> Result<(Batch, &[u8]), Malformed> {
    let mut reader = Reader::new(contents);
    let label = reader.sized()?;
    let mut section = || decompress(reader.sized()?).ok_or(Malformed("it does not decompress"));
    let (body, text) = (section()?, section()?);
    Malformed::unless(reader.is_at_end(), "there are bytes after its text")?;
    let text = String::from_utf8(text).map_err(|_| Malformed("its text is not UTF-8"))?;
    let batch = Batch::parse(body.into(), text.into())?;
    check_names(batch.columns().map(|(name, ..)| name))
        .map_err(|_| Malformed("its columns cannot form a segment"))?;
    Ok((batch, label))
}
