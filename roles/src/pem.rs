//! Files of keys and certificates.

use std::path::Path;
use std::{fs, io};

/// The text of a PEM file. A parser would pass over any block that an editor has put a byte-order mark before.
pub fn read_pem(path: &Path) -> io::Result<Vec<u8>> {
    Ok(String::from_utf8_lossy(&fs::read(path)?).replace('\u{FEFF}', "").into_bytes())
}
