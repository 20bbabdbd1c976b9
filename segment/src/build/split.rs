//! One segment as several.

use std::io::Write;

use dolmen_model::Timestamp;

use super::flat::Flat;
use super::{Field, Source, Stretch, Summary, WriteOptions, merge};
use crate::{Error, Lists, NULL_ID, Segment};

/// All of a segment, decoded, so that writing some of its rows takes time only in their number.
pub struct Splitter {
    fields: Vec<Field>,
    columns: Vec<Flat>,
    times: Vec<Timestamp>,
    notes: Option<String>,
}

impl Splitter {
    /// It takes about as much memory as a [`RowBuffer`](crate::RowBuffer) with the same rows.
    pub fn new(segment: &Segment) -> Result<Self, Error> {
        let (whole, mut times) = (Stretch { segment, rows: 0..segment.rows() }, Vec::new());
        whole.append_words(segment.times()?, &mut times);
        let columns = segment.schema().skip(1);
        let fields: Vec<_> =
            columns.map(|(name, kind)| Field { name: name.to_string(), kind, fold: None }).collect();
        let columns =
            fields.iter().map(|field| merge::read(&whole, &times, field)).collect::<Result<_, _>>()?;
        Ok(Self { fields, columns, times, notes: segment.notes()? })
    }

    /// Writes some of the rows, as they are, as a [temporary](WriteOptions::temporary) segment.
    pub fn write(&self, rows: Vec<u32>, out: &mut dyn Write) -> Result<Summary, Error> {
        if rows.iter().any(|&row| row as usize >= self.times.len()) {
            return Err(Error::Unfit("a row is beyond the end of its segment".into()));
        }
        super::write(self, &self.fields, rows, WriteOptions { rollup: false, temporary: true }.into(), out)
    }
}

impl Source for Splitter {
    fn times(&self) -> &[Timestamp] {
        &self.times
    }

    fn notes(&self) -> Option<&str> {
        self.notes.as_deref()
    }

    fn gather(&self, position: usize, rows: &[u32]) -> Result<Flat, Error> {
        let places = rows.iter().map(|&row| row as usize);
        Ok(match &self.columns[position] {
            Flat::Numbers { words, is_null } => {
                Flat::numbers(places.map(|it| (!is_null[it]).then(|| words[it])))
            }
            Flat::States(states) => Flat::States(states.pick(rows)),
            Flat::Strings { sorted, lists: all } => {
                let mut lists = Lists::default();
                places.for_each(|row| lists.push(all.row(row).iter().copied()));
                let mut used: Vec<u32> = lists.ids.iter().copied().chain([NULL_ID]).collect();
                used.sort_unstable();
                used.dedup();
                lists.ids.iter_mut().for_each(|id| *id = used.partition_point(|other| other < id) as u32);
                Flat::Strings { sorted: sorted.select(used[1..].iter().map(|&id| id as usize - 1)), lists }
            }
        })
    }
}
