//! Works out a compaction's new metrics from stored rows, as a load does from records.

use std::borrow::Cow;

use dolmen_model::{ColumnType, number};
use dolmen_segment::{
    BLOCK_ROWS, Batch, Column, Compute, Error, Lists, NumberColumn, Pick, RowBuffer, Segment, StateColumn,
    Stretch, Texts,
};

use super::MetricsSpec;
use crate::format::{Keys, Record, Value};
use crate::metrics::{Feed, Metric, spell_state};

/// Whether a segment has this metric already, rather than nothing or its input under its name.
pub fn is_stored(metric: &Metric, segment: &Segment) -> bool {
    match metric.state() {
        Some(state) => segment.state_kind(&metric.name) == Some(state.kind),
        None => segment.schema().any(|(name, _)| **name == *metric.name),
    }
}

impl Compute for MetricsSpec {
    fn column(&self, name: &str, stretch: &Stretch<'_>) -> Result<Option<Segment>, Error> {
        let (mut keys, mut buffer) = (Keys::new(false), RowBuffer::default());
        let metric = self.metrics.iter().find(|metric| metric.name == name);
        let Some(metric) = metric.filter(|it| !stretch.rows.is_empty() && !is_stored(it, stretch.segment))
        else {
            return Ok(None);
        };
        let Some(feed) = Feed::new(metric, &mut keys, &mut buffer) else { return Ok(None) };
        let inputs = (0..keys.count()).map(|key| Input::open(keys.name(key), stretch));
        let inputs = inputs.collect::<Result<Vec<_>, _>>()?;
        let (times, mut room) = (stretch.segment.times()?, [0; BLOCK_ROWS]);
        let mut spellings = vec![String::new(); inputs.len()];
        for row in stretch.rows.clone() {
            let mut record = Record::default();
            for (key, (input, spelling)) in inputs.iter().zip(&mut spellings).enumerate() {
                record.set(key, input.read(row, stretch.rows.start, &mut room, spelling));
            }
            let time = read_word(times, row, &mut room);
            feed.store(&record, time, &mut buffer).map_err(Error::Unfit)?;
            buffer.commit_row(time);
        }
        let batch = Batch::new(&buffer, &[Some(metric.field())])?;
        Segment::from_batches(name, vec![batch.into()], vec![metric.field()]).map(Some)
    }
}

enum Input<'a> {
    Absent,
    Numbers(&'a NumberColumn),
    /// Of the stretch alone.
    Strings(Texts, Lists),
    States(&'a StateColumn),
}

impl<'a> Input<'a> {
    fn open(name: &str, stretch: &Stretch<'a>) -> Result<Self, Error> {
        Ok(match stretch.segment.column(name)? {
            Some(Column::Number(column)) => Self::Numbers(column),
            Some(Column::String(column)) => {
                stretch.strings(column).map(|(texts, lists)| Self::Strings(texts, lists))?
            }
            None => stretch.segment.states(name)?.map_or(Self::Absent, |column| Self::States(column)),
        })
    }

    fn read<'v>(
        &'v self,
        row: usize,
        first: usize,
        room: &mut [i64; BLOCK_ROWS],
        spelling: &'v mut String,
    ) -> Value<'v> {
        match self {
            Self::Absent => Value::Null,
            Self::Numbers(column)
                if column.nulls(row / BLOCK_ROWS).is_some_and(|it| it.has(row % BLOCK_ROWS)) =>
            {
                Value::Null
            }
            Self::Numbers(column) => {
                *spelling = match (column.kind(), read_word(column, row, room)) {
                    (ColumnType::Long, word) => word.to_string(),
                    (_, word) => number::format_double(f64::from_bits(word as u64)),
                };
                Value::Number(spelling)
            }
            Self::Strings(texts, lists) => {
                let text = |&id: &u32| match id.checked_sub(1) {
                    Some(index) => Value::Text(Cow::Borrowed(texts.get(index as usize))),
                    None => Value::Null,
                };
                match lists.row(row - first) {
                    [id] => text(id),
                    ids => Value::List(ids.iter().map(text).collect()),
                }
            }
            Self::States(column) => match column.get(row) {
                Some(state) => {
                    *spelling = spell_state(column.kind(), state);
                    Value::Nested(spelling)
                }
                None => Value::Null,
            },
        }
    }
}

fn read_word(column: &NumberColumn, row: usize, room: &mut [i64; BLOCK_ROWS]) -> i64 {
    column.read_words(row / BLOCK_ROWS, Pick::Rows(&[(row % BLOCK_ROWS) as u16]), room)[0]
}
