//! One column of a segment, read back a block at a time and looked at a row at a time.

use std::sync::Arc;

use dolmen_model::ColumnType;
use dolmen_segment::{BLOCK_ROWS, Column, Error, Lists, Mask, NULL_ID, Pick, Segment, StateColumn, Texts};

pub struct Block {
    name: String,
    number: Option<usize>,
    values: Values,
}

enum Values {
    Absent,
    States(Arc<StateColumn>),
    Numbers(ColumnType, Vec<i64>, Option<Mask>),
    /// The ids count from one in the block's own texts.
    Strings(Lists, Texts),
}

pub enum Cell<'a> {
    Null,
    Long(i64),
    Float(f32),
    Double(f64),
    Text(&'a str),
    List(List<'a>),
}

/// Two values or more.
pub struct List<'a>(&'a [u32], &'a Texts);

impl<'a> List<'a> {
    pub fn texts(&self) -> impl Iterator<Item = Option<&'a str>> + use<'a> {
        let texts = self.1;
        self.0.iter().map(move |&id| (id != NULL_ID).then(|| texts.get(id as usize - 1)))
    }
}

impl Block {
    /// It is for one segment, which need not have the column.
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), number: None, values: Values::Absent }
    }

    /// Reads the block of this number, unless it is the one that is held.
    #[inline]
    pub fn read(&mut self, segment: &Segment, number: usize) -> Result<(), Error> {
        if self.number != Some(number) {
            (self.values, self.number) = (Values::read(segment, &self.name, number)?, Some(number));
        }
        Ok(())
    }

    /// The whole column if it holds sketches or timed values, whose cells are null.
    pub fn states(&self) -> Option<&StateColumn> {
        if let Values::States(column) = &self.values { Some(column) } else { None }
    }

    /// `row` counts from the start of the block.
    #[inline]
    pub fn get(&self, row: usize) -> Cell<'_> {
        match &self.values {
            Values::Absent | Values::States(_) => Cell::Null,
            Values::Numbers(_, _, Some(nulls)) if nulls.has(row) => Cell::Null,
            Values::Numbers(ColumnType::Long, words, _) => Cell::Long(words[row]),
            Values::Numbers(ColumnType::Float, words, _) => {
                Cell::Float(f64::from_bits(words[row] as u64) as f32)
            }
            Values::Numbers(_, words, _) => Cell::Double(f64::from_bits(words[row] as u64)),
            Values::Strings(lists, texts) => match lists.row(row) {
                [] | [NULL_ID] => Cell::Null,
                &[id] => Cell::Text(texts.get(id as usize - 1)),
                ids => Cell::List(List(ids, texts)),
            },
        }
    }
}

impl Values {
    fn read(segment: &Segment, name: &str, block: usize) -> Result<Self, Error> {
        Ok(match segment.column(name)? {
            None => segment.states(name)?.cloned().map_or(Self::Absent, Self::States),
            Some(Column::Number(column)) => {
                let all = Pick::Span(0, column.block_rows(block));
                let words = column.read_words(block, all, &mut [0; BLOCK_ROWS]).to_vec();
                Self::Numbers(column.kind(), words, column.nulls(block))
            }
            Some(Column::String(column)) => {
                let (mut lists, mut texts) = (Lists::default(), Texts::default());
                column.read_lists(block, &mut lists);
                // In order, so that each page of the dictionary is decoded once.
                let mut used: Vec<u32> = lists.ids.iter().copied().chain([NULL_ID]).collect();
                used.sort_unstable();
                used.dedup();
                let mut cursor = column.dictionary().cursor();
                for &id in &used[1..] {
                    texts.push(cursor.get(id)?.unwrap_or_default());
                }
                lists.ids.iter_mut().for_each(|id| *id = used.partition_point(|other| other < id) as u32);
                Self::Strings(lists, texts)
            }
        })
    }
}
