//! The log of a group whose commands are large, and are read again after they are applied.
//!
//! RocksDB would write each command twice, copy it several times and give its room back late. So here
//! it keeps only the vote and the log's pointers, and the entries are in plain files.
//!
//! - `frame` is an entry in a file, `segments` are the files, and `scan` finds what is in them.
//! - `recent` is the end of the log in memory, and `reader` reads from there or from the files.
//! - `log` is what openraft writes to, and `backlog` is how far the disk is behind it.
//! - `trail` says which state a snapshot may be taken of, and when.

mod backlog;
mod frame;
mod log;
mod reader;
mod recent;
mod scan;
mod segments;
#[cfg(test)]
mod tests;
mod trail;

use openraft::EntryPayload;

use crate::raft::Entry;
pub use backlog::Backlog;
pub use log::BulkLog;
pub use reader::Reader;
pub use segments::Segments;
pub use trail::Trail;

/// About how much memory an entry takes.
fn weight(entry: &Entry) -> usize {
    size_of::<Entry>() + command_bytes(entry)
}

pub fn command_bytes(entry: &Entry) -> usize {
    match &entry.payload {
        EntryPayload::Normal(command) => command.0.len(),
        _ => 0,
    }
}
