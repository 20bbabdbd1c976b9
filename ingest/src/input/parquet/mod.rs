//! A Parquet file as JSON lines.
//!
//! So its rows are detected, flattened, typed and reported on as those of any other file, and a line's
//! number is its row's. Only the wanted columns are read, and of each one page is held at a time.

mod leaf;
mod pages;
mod scalar;
mod thrift;
mod tree;

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use leaf::Leaf;
use pages::{BYTES_PER_VALUE, Pages, Room};
use parquet::basic::Type;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use scalar::Meaning;
use thrift::{LIST, Thrift};
use tree::Node;

use super::lines::Rows;
use super::malformed;

const BATCH_ROWS: usize = 512;
/// A footer takes about this many times its length once it is decoded.
const FOOTER_GROWTH: usize = 16;
const NESTING_MAX: usize = 64;

/// How values are spelt.
#[derive(Debug, Clone, Copy)]
pub struct Style {
    /// Whether bytes of no logical type are text. Otherwise they are given in base64.
    pub binary_as_string: bool,
    /// Whether dates and times are in ISO 8601. Otherwise they are numbers, as in Druid.
    pub spells_times: bool,
}

pub struct ParquetRows {
    file: Arc<File>,
    footer: ParquetMetaData,
    row: Node,
    leaves: Vec<Leaf>,
    room: Arc<Room>,
    record_bytes_max: usize,
    next_group: usize,
    /// The rows of the open group that are in no batch yet.
    unread_rows: usize,
    /// The rows of the batch that are not written yet.
    batched_rows: usize,
}

impl ParquetRows {
    pub fn open(
        file: File,
        is_wanted: &dyn Fn(&str) -> bool,
        style: Style,
        (memory_bytes, record_bytes_max): (usize, usize),
    ) -> io::Result<Self> {
        let footer = read_footer(&file, memory_bytes / FOOTER_GROWTH)?;
        let (row, leaves) = tree::build(footer.file_metadata().schema_descr(), is_wanted, style)?;
        let (file, room) = (Arc::new(file), Room::new(memory_bytes));
        let (next_group, unread_rows, batched_rows) = (0, 0, 0);
        Ok(Self { file, footer, row, leaves, room, record_bytes_max, next_group, unread_rows, batched_rows })
    }

    /// Whether a top-level column holds dates or timestamps.
    pub fn has_times_in(&self, name: &str) -> bool {
        let schema = self.footer.file_metadata().schema_descr();
        let is_named = |leaf: &Leaf| schema.columns()[leaf.index].path().parts() == [name];
        self.leaves.iter().any(|leaf| leaf.meaning.is_time() && is_named(leaf))
    }

    /// The first column that is given in base64.
    pub fn binary_column(&self) -> Option<String> {
        let columns = self.footer.file_metadata().schema_descr().columns();
        let plain = self.leaves.iter().filter(|leaf| leaf.meaning == Meaning::Plain);
        (plain.map(|leaf| &columns[leaf.index]))
            .find(|column| matches!(column.physical_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY))
            .map(|column| column.path().string())
    }

    /// Returns false if there are no more rows.
    fn read_batch(&mut self) -> io::Result<bool> {
        while self.unread_rows == 0 {
            let Some(group) = self.footer.row_groups().get(self.next_group) else { return Ok(false) };
            self.leaves.iter_mut().for_each(Leaf::close);
            for leaf in &mut self.leaves {
                let chunk = group.columns().get(leaf.index).ok_or_else(|| damaged("a column is missing"))?;
                leaf.open(Pages::new(&self.file, chunk, &self.room, &leaf.listed)?);
            }
            self.unread_rows = group.num_rows().try_into().map_err(|_| damaged("a count is negative"))?;
            self.next_group += 1;
        }
        self.batched_rows = self.unread_rows.min(BATCH_ROWS);
        self.unread_rows -= self.batched_rows;
        let mut levels = 0;
        for leaf in &mut self.leaves {
            levels += leaf.read(self.batched_rows)?;
            if levels * BYTES_PER_VALUE > self.room.bytes_max {
                return Err(self.room.exceeded());
            }
        }
        Ok(true)
    }
}

impl Rows for ParquetRows {
    fn write_next(&mut self, out: &mut Vec<u8>) -> io::Result<bool> {
        if self.batched_rows == 0 && !self.read_batch()? {
            return Ok(false);
        }
        self.batched_rows -= 1;
        let limit = self.record_bytes_max;
        match self.row.write(&mut self.leaves, out, out.len() + limit) {
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
                Err(malformed(format!("a row is over the limit of {limit} bytes")))
            }
            written => written.map(|()| true),
        }
    }
}

fn read_footer(file: &File, bytes_max: usize) -> io::Result<ParquetMetaData> {
    let (mut start, mut end) = ([0; 4], [[0; 4]; 2]);
    let is_long_enough = file.read_exact_at(&mut start, 0).is_ok();
    match &start {
        b"PAR1" if is_long_enough => {}
        b"PARE" => return Err(malformed("it is an encrypted Parquet file".into())),
        _ => return Err(malformed("it is not a Parquet file".into())),
    }
    let cut_short = || malformed("its Parquet data is cut short, as it has no footer".into());
    let at = file.metadata()?.len().checked_sub(8).ok_or_else(cut_short)?;
    file.read_exact_at(end.as_flattened_mut(), at)?;
    let bytes = u32::from_le_bytes(end[0]);
    let at = at.checked_sub(bytes.into()).filter(|_| end[1] == start).ok_or_else(cut_short)?;
    if bytes as usize > bytes_max {
        return Err(malformed(format!(
            "its Parquet footer is over the limit of {bytes_max} bytes; split the file, or raise --memory"
        )));
    }
    let mut footer = vec![0; bytes as usize];
    file.read_exact_at(&mut footer, at)?;
    check_nesting(&footer).map_err(reword)?;
    let footer = guarded(|| ParquetMetaDataReader::decode_metadata(&footer))?;
    let rows: i128 = footer.row_groups().iter().map(|group| i128::from(group.num_rows())).sum();
    match rows == footer.file_metadata().num_rows().into() {
        true => Ok(footer),
        false => Err(damaged("its row groups do not add up to its rows")),
    }
}

/// The library builds the schema by recursion, which a deep one would overflow the stack with.
fn check_nesting(footer: &[u8]) -> io::Result<()> {
    const SCHEMA: i64 = 2;
    const CHILD_COUNT: i64 = 5;
    Thrift(footer).fields(|thrift, id, kind| {
        if id != SCHEMA {
            return thrift.number(kind).map(drop);
        } else if kind != LIST {
            return Err(damaged("its schema is no list"));
        }
        // How many children each open group has yet to get.
        let mut open = Vec::<i64>::new();
        for _ in 0..thrift.list()?.0 {
            while open.pop_if(|left| *left <= 0).is_some() {}
            open.last_mut().into_iter().for_each(|left| *left -= 1);
            let mut children = 0;
            thrift.fields(|thrift, id, kind| {
                let number = thrift.number(kind)?;
                if id == CHILD_COUNT {
                    children = number.ok_or_else(|| damaged("a group has no count"))? as i32;
                }
                Ok(())
            })?;
            open.push(children.into());
            if open.len() > NESTING_MAX {
                return Err(malformed(format!("its Parquet groups are nested more than {NESTING_MAX} deep")));
            }
        }
        Ok(())
    })
}

/// Calls the library, some of whose decoders meet damage with a panic.
fn guarded<T>(call: impl FnOnce() -> Result<T, ParquetError>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(ParquetError::External(error))) => {
            Err(error.downcast::<io::Error>().map_or_else(damaged, |error| reword(*error)))
        }
        Ok(Err(error)) => Err(damaged(error)),
        Err(_) => Err(damaged("its values cannot be decoded")),
    }
}

fn reword(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { damaged("a part of it ends too soon") } else { error }
}

fn damaged(cause: impl Display) -> io::Error {
    malformed(format!("its Parquet data is corrupt ({cause})"))
}
