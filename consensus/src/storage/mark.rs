//! How much the database is known to have synced, kept outside it.
//!
//! RocksDB takes a write-ahead log or a manifest that ends early for one that a crash cut short, and opens
//! without the rest. A node must not go on as itself then, having forgotten votes and entries.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use parking_lot::Mutex;
use rocksdb::DB;

use super::damaged;

const FILE: &str = "SYNCED";

/// Neither of these ever falls.
#[derive(Clone, Copy)]
pub struct Reach {
    /// RocksDB's number of the last write.
    sequence: u64,
    /// The number of the newest table that the manifest names.
    table: u64,
}

impl Reach {
    pub fn of(db: &DB) -> io::Result<Self> {
        let number = |name: &str| name.trim_matches(|it: char| !it.is_ascii_digit()).parse().ok();
        let table =
            db.live_files().map_err(io::Error::other)?.iter().filter_map(|file| number(&file.name)).max();
        Ok(Self { sequence: db.latest_sequence_number(), table: table.unwrap_or(0) })
    }

    /// `None` if there is no mark, as an earlier release wrote none, or if it is not whole.
    pub fn read(dir: &Path) -> Option<Self> {
        let bytes = fs::read(dir.join(FILE)).ok()?;
        let (sequence, rest) = bytes.split_first_chunk()?;
        let reach =
            Self { sequence: u64::from_le_bytes(*sequence), table: u64::from_le_bytes(*rest.first_chunk()?) };
        (reach.encode() == bytes).then_some(reach)
    }

    /// `db` must be open read-only, as recovery adds a table.
    pub fn check(self, db: &DB) -> io::Result<()> {
        let found = Self::of(db)?;
        if found.sequence < self.sequence || found.table < self.table {
            return Err(damaged(format!(
                "the log has lost writes that were synced: it reaches write {} and table {}, not {} and {}",
                found.sequence, found.table, self.sequence, self.table
            )));
        }
        Ok(())
    }

    fn encode(self) -> Vec<u8> {
        let mut bytes = [self.sequence, self.table].map(u64::to_le_bytes).concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }
}

pub struct Mark(Mutex<(File, Reach)>);

impl Mark {
    /// All of `reach` must be on disk.
    pub fn create(dir: &Path, reach: Reach) -> io::Result<Self> {
        let path = dir.join(FILE);
        super::directory::replace_file(&path, |file| file.write_all_at(&reach.encode(), 0))?;
        Ok(Self(Mutex::new((File::options().write(true).open(path)?, reach))))
    }

    /// It is not synced, which would double the cost of a write. So a power cut can leave it behind.
    pub fn raise(&self, reach: Reach) -> io::Result<()> {
        let (file, own) = &mut *self.0.lock();
        *own = Reach { sequence: own.sequence.max(reach.sequence), table: own.table.max(reach.table) };
        file.write_all_at(&own.encode(), 0)
    }
}
