//! A batch's column of states.

use super::integers::{self, Integers};
use crate::column::States;
use crate::error::Malformed;
use crate::reader::{Reader, put_sized, put_varint};
use crate::sketch::{StateKind, StateType};

/// Appends the first `rows` rows.
pub fn put_states(states: &States, rows: usize, out: &mut Vec<u8>) {
    let lengths = (0..rows).map(|row| states.get(row).len() as u64);
    put_varint(out, states.of.size as usize);
    integers::put(out, lengths.clone().max().unwrap_or(0), lengths.clone());
    put_sized(out, &states.bytes[..lengths.sum::<u64>() as usize]);
}

pub struct StoredStates<'a> {
    pub of: StateType,
    lengths: Integers<'a>,
    bytes: &'a [u8],
}

impl<'a> StoredStates<'a> {
    pub fn read(reader: &mut Reader<'a>, kind: StateKind, rows: usize) -> Result<Self, Malformed> {
        let of = StateType { kind, size: reader.varint()?.try_into().unwrap_or(u32::MAX) };
        Ok(Self { of, lengths: Integers::read(reader, rows)?, bytes: reader.sized()? })
    }

    /// Checks all that [`append_to`](Self::append_to) relies on.
    pub fn check(&self) -> Result<(), Malformed> {
        let total = self.lengths.fold(0, u64::saturating_add);
        Malformed::unless(total == self.bytes.len() as u64, "a column's states do not fill it")
    }

    pub fn append_to(&self, states: &mut States) {
        let mut end = states.bytes.len();
        states.of.size = states.of.size.max(self.of.size);
        states.bytes.extend_from_slice(self.bytes);
        self.lengths.append_to(&mut states.ends, |length| {
            end += length as usize;
            end
        });
    }
}
