//! A Parquet file as JSON lines.
//!
//! So its rows are detected, flattened, typed and reported on as those of any other file, and a line's
//! number is its row's. Only the wanted columns are read, and of each one page is held at a time.

mod integers;
mod leaf;
mod pages;
mod scalar;
mod thrift;
mod tree;
mod values;

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::panic::catch_unwind;
use std::sync::Arc;

use leaf::Leaf;
use pages::{Pages, Room};
use parquet::basic::Type;
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use scalar::Meaning;
use thrift::{LIST, Thrift};
use tree::Node;

use super::lines::Rows;
use super::malformed;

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
    /// Of the open group.
    unread_rows: usize,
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
        Ok(Self { file, footer, row, leaves, room, record_bytes_max, next_group: 0, unread_rows: 0 })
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
    fn start_row(&mut self) -> io::Result<bool> {
        while self.unread_rows == 0 {
            self.check_lists()?;
            let Some(group) = self.footer.row_groups().get(self.next_group) else { return Ok(false) };
            self.unread_rows = group.num_rows().try_into().map_err(|_| damaged("a count is negative"))?;
            self.next_group += 1;
            self.leaves.iter_mut().for_each(Leaf::close);
            for leaf in self.leaves.iter_mut().filter(|_| self.unread_rows > 0) {
                let chunk = group.columns().get(leaf.index).ok_or_else(|| damaged("a column is missing"))?;
                leaf.open(Pages::new(&self.file, chunk, &self.room)?)?;
            }
        }
        self.unread_rows -= 1;
        self.check_lists().map(|()| true)
    }

    /// Between rows, no column may be within a list.
    fn check_lists(&self) -> io::Result<()> {
        match self.leaves.iter().all(|leaf| leaf.repetition == 0) {
            true => Ok(()),
            false => Err(damaged("its columns disagree on the length of a list")),
        }
    }
}

impl Rows for ParquetRows {
    fn write_next(&mut self, out: &mut Vec<u8>) -> io::Result<bool> {
        if !self.start_row().map_err(reword)? {
            return Ok(false);
        }
        let limit = self.record_bytes_max;
        match self.row.write(&mut self.leaves, out, out.len() + limit) {
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
                Err(malformed(format!("a row is over the limit of {limit} bytes")))
            }
            written => written.map(|()| true).map_err(reword),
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
    let no_footer = || malformed("its Parquet data is cut short, as it has no footer".into());
    let at = file.metadata()?.len().checked_sub(8).ok_or_else(no_footer)?;
    file.read_exact_at(end.as_flattened_mut(), at)?;
    let bytes = u32::from_le_bytes(end[0]);
    let at = at.checked_sub(bytes.into()).filter(|_| end[1] == start).ok_or_else(no_footer)?;
    if bytes as usize > bytes_max {
        return Err(malformed(format!(
            "its Parquet footer is over the limit of {bytes_max} bytes; split the file, or raise --memory"
        )));
    }
    let mut footer = vec![0; bytes as usize];
    file.read_exact_at(&mut footer, at)?;
    check_nesting(&footer).map_err(reword)?;
    // No footer is known to make the library panic, but it does not promise that.
    let decoded = catch_unwind(|| ParquetMetaDataReader::decode_metadata(&footer));
    let footer = decoded.map_err(|_| damaged("its footer cannot be decoded"))?.map_err(damaged)?;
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

fn cut_short() -> io::Error {
    damaged("a part of it ends too soon")
}

fn reword(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { cut_short() } else { error }
}

fn damaged(cause: impl Display) -> io::Error {
    malformed(format!("its Parquet data is corrupt ({cause})"))
}
