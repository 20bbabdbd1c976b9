//! Large byte strings that are decoded without a copy.
//!
//! Mark a [`Bytes`] field of a command or a call with `#[serde(with = "dolmen_consensus::payload")]`.
//! It is encoded like any byte string, and when decoded it shares the buffer that it was read from.

use std::borrow::Cow;
use std::cell::RefCell;

use bytes::Bytes;
use serde::{Deserializer, Serializer};

/// A shorter one is copied, which is cheap, so that it does not keep a large buffer alive.
const SHARED_BYTES_MIN: usize = 32 << 10;

thread_local! {
    /// What is being decoded. Serde has no other way to tell a field.
    static SOURCE: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
}

/// Encodes the field.
pub fn serialize<S: Serializer>(bytes: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

/// Decodes the field.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    let bytes: Cow<'de, [u8]> = serde_bytes::deserialize(deserializer)?;
    let shared = SOURCE.with_borrow(|source| {
        let (whole, part) = (source.as_ptr_range(), bytes.as_ptr_range());
        let within = whole.start <= part.start && part.end <= whole.end;
        (within && bytes.len() >= SHARED_BYTES_MIN).then(|| source.slice_ref(&bytes))
    });
    Ok(shared.unwrap_or_else(|| bytes.into_owned().into()))
}

/// Runs `decode`, letting the payloads that it finds in `source` share it.
pub(crate) fn sharing<T>(source: &Bytes, decode: impl FnOnce() -> T) -> T {
    let outer = SOURCE.replace(source.clone());
    let decoded = decode();
    SOURCE.set(outer);
    decoded
}
