//! The two commands of memcached's text protocol that the cache needs.
//!
//! An item's flags hold a CRC-32 of its key and its value, so an item that is damaged, or that
//! belongs to another key, is noticed.

use std::io::{Error, ErrorKind, Result};

use bytes::Bytes;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use super::CacheKey;

/// With its key and header, a larger value would pass memcached's default limit of 1 MiB.
pub const VALUE_BYTES_MAX: usize = 1000 << 10;
/// Each command ends with a reply of its own.
pub const KEYS_PER_GET: usize = 100;
const LINE_BYTES_MAX: u64 = 512;

pub fn name(key: CacheKey) -> String {
    let digits = key.0.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    "dolmen:".chars().chain(digits.filter_map(|digit| char::from_digit(digit.into(), 16))).collect()
}

fn checksum(name: &str, value: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(name.as_bytes());
    hasher.update(value);
    hasher.finalize()
}

pub fn write_gets(names: &[String]) -> String {
    names.chunks(KEYS_PER_GET).map(|names| format!("get {}\r\n", names.join(" "))).collect()
}

pub fn write_set(out: &mut Vec<u8>, key: CacheKey, value: &[u8]) {
    let name = name(key);
    let head = format!("set {name} {} 0 {}\r\n", checksum(&name, value), value.len());
    [head.as_bytes(), value, b"\r\n"].iter().for_each(|part| out.extend_from_slice(part));
}

pub fn unexpected() -> Error {
    Error::new(ErrorKind::InvalidData, "its reply is not memcached's")
}

async fn read_line(reader: &mut (impl AsyncBufRead + Unpin)) -> Result<String> {
    let mut line = String::new();
    if reader.take(LINE_BYTES_MAX).read_line(&mut line).await? == 0 {
        return Err(Error::new(ErrorKind::UnexpectedEof, "it closed the connection"));
    }
    line.strip_suffix("\r\n").map(String::from).ok_or_else(unexpected)
}

/// Reads the reply to a `set`, and says whether the value was stored.
pub async fn read_stored(reader: &mut (impl AsyncBufRead + Unpin)) -> Result<bool> {
    match read_line(reader).await?.as_str() {
        "STORED" => Ok(true),
        refusal if refusal == "NOT_STORED" || refusal.starts_with("SERVER_ERROR") => Ok(false),
        _ => Err(unexpected()),
    }
}

/// The line that announces a value.
pub struct Item {
    pub name: String,
    pub length: usize,
    flags: u32,
}

impl Item {
    /// The next item of the reply to a `get`, or `None` at its end.
    pub async fn read(reader: &mut (impl AsyncBufRead + Unpin)) -> Result<Option<Self>> {
        let parse = |name: &str, flags: &str, length: &str| {
            let length = length.parse().ok().filter(|&length| length <= VALUE_BYTES_MAX)?;
            Some(Self { name: name.into(), length, flags: flags.parse().ok()? })
        };
        match Vec::from_iter(read_line(reader).await?.split(' '))[..] {
            ["END"] => Ok(None),
            ["VALUE", name, flags, length] => parse(name, flags, length).map(Some).ok_or_else(unexpected),
            _ => Err(unexpected()),
        }
    }

    /// The value, unless its checksum is wrong.
    pub async fn read_value(&self, reader: &mut (impl AsyncBufRead + Unpin)) -> Result<Option<Bytes>> {
        let mut value = vec![0; self.length];
        reader.read_exact(&mut value).await?;
        if !read_line(reader).await?.is_empty() {
            return Err(unexpected());
        }
        Ok((checksum(&self.name, &value) == self.flags).then(|| value.into()))
    }
}
