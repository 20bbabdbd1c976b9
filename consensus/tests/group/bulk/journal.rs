//! A state machine whose commands stay in the log until they are released.

use std::collections::BTreeMap;

use bytes::Bytes;
use dolmen_consensus::StateMachine;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Journal {
    /// The log index and the length of each item.
    pub kept: BTreeMap<u64, (u64, usize)>,
    pub released: u64,
}

/// Either can be sent again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Note {
    Keep(u64, #[serde(with = "dolmen_consensus::payload")] Bytes),
    ReleaseBelow(u64),
}

pub fn keep(item: u64, length: usize) -> Note {
    Note::Keep(item, vec![item as u8; length].into())
}

impl StateMachine for Journal {
    type Command = Note;
    type Outcome = ();

    fn apply(&mut self, _: Note) {
        unreachable!("a group calls `apply_at`")
    }

    fn apply_at(&mut self, index: u64, note: Note) {
        match note {
            Note::Keep(item, bytes) => _ = self.kept.entry(item).or_insert((index, bytes.len())),
            Note::ReleaseBelow(item) => self.released = self.released.max(item),
        }
        self.kept = self.kept.split_off(&self.released);
    }

    fn oldest_needed(&self) -> Option<u64> {
        self.kept.values().map(|&(index, _)| index).min()
    }
}
