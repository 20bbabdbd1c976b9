//! Changes one part of a segment file or of a batch, and then mends the lengths and checksums.

use fastrand::Rng;

use crate::mutate;

const HEADER_BYTES: usize = 12;
/// The rows and the span.
const SUMMARY_BYTES: usize = 20;

pub fn mutate_segment(file: &[u8], rng: &mut Rng) -> Option<Vec<u8>> {
    let (front, trailer) = file.split_last_chunk::<16>()?;
    let start = front.len().checked_sub(u32::from_le_bytes(*trailer.first_chunk()?) as usize)?;
    let (mut bodies, mut entries) = (front.get(HEADER_BYTES..start)?, &front[start..]);
    let (mut directory, mut columns) = (entries.split_off(..SUMMARY_BYTES)?.to_vec(), Vec::new());
    while !entries.is_empty() {
        let (name, code) = (sized(&mut entries)?.to_vec(), *entries.split_off_first()?);
        columns.push((name, code, bodies.split_off(..varint(&mut entries)?)?.to_vec()));
        entries.split_off(..4)?;
    }
    let (name, code, body) = rng.choice(&mut columns)?;
    match rng.u8(..32) {
        0 => mutate::bytes(name),
        1 => *code = rng.u8(..13),
        2 => {
            let copy = (name.clone(), *code, body.clone());
            columns.push(copy);
        }
        3..6 => mutate::in_place(&mut directory, rng),
        6..16 if *code == 3 => mutate_strings(body, rng)?,
        _ => change(body, rng),
    }
    let mut file = file[..HEADER_BYTES].to_vec();
    for (name, code, body) in columns {
        put_sized(&mut directory, &name);
        directory.push(code);
        put_varint(&mut directory, body.len());
        directory.extend(crc32fast::hash(&body).to_le_bytes());
        file.extend(body);
    }
    let ending = [directory.len() as u32, crc32fast::hash(&directory)].map(u32::to_le_bytes);
    Some([&file, &directory, ending.as_flattened(), &trailer[8..]].concat())
}

/// Each of the four sections gets its turn, however short it is.
fn mutate_strings(column: &mut Vec<u8>, rng: &mut Rng) -> Option<()> {
    let mut rest = &column[..];
    let mut sections = (0..4).map(|_| sized(&mut rest).map(Vec::from)).collect::<Option<Vec<_>>>()?;
    change(&mut sections[rng.usize(..4)], rng);
    column.clear();
    sections.iter().for_each(|section| put_sized(column, section));
    Some(())
}

pub fn mutate_batch(batch: &[u8], rng: &mut Rng) -> Option<Vec<u8>> {
    let (header, mut rest) = batch.split_at_checked(5)?;
    let mut packing = sized(&mut rest)?.to_vec();
    let mut section = || snap::raw::Decoder::new().decompress_vec(sized(&mut rest).filter(is_short)?).ok();
    let (mut body, mut text) = (section()?, section()?);
    match rng.u8(..8) {
        0 => mutate::splice(&mut packing, rng),
        1 => mutate::bytes(&mut packing),
        2 => mutate::in_place(&mut text, rng),
        _ => change(&mut body, rng),
    }
    let mut batch = header.to_vec();
    put_sized(&mut batch, &packing);
    for section in [body, text] {
        put_sized(&mut batch, &snap::raw::Encoder::new().compress_vec(&section).ok()?);
    }
    batch.extend(crc32fast::hash(&batch).to_le_bytes());
    Some(batch)
}

fn is_short(compressed: &&[u8]) -> bool {
    snap::raw::decompress_len(compressed).is_ok_and(|length| length < 1 << 20)
}

/// Headers are at the front, and say more than the packed values after them.
fn change(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let front = bytes.len().min(64);
    match rng.u8(..8) {
        0 => mutate::bytes(bytes),
        1..4 => mutate::in_place(&mut bytes[..front], rng),
        _ => mutate::in_place(bytes, rng),
    }
}

fn varint(bytes: &mut &[u8]) -> Option<usize> {
    let length = bytes.iter().take(7).position(|&byte| byte < 0x80)?;
    Some(bytes.split_off(..=length)?.iter().rfold(0, |value, byte| value << 7 | usize::from(byte & 0x7F)))
}

fn sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = varint(bytes)?;
    bytes.split_off(..length)
}

fn put_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len());
    out.extend(bytes);
}
