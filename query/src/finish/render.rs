//! Ordered groups in the JSON shapes of Druid's four aggregating queries.

use std::iter::Peekable;

use dolmen_model::{Interval, Timestamp, time};

use super::columns::Source;
use crate::json::{PIECE_BYTES, RowWriter, separate, write_text};
use crate::plan::{Output, Shape};
use crate::runtime::Reservation;
use crate::vector::Vector;

/// The answer, made a piece at a time so that it is never in memory whole.
pub struct Pieces {
    source: Source,
    slots: Vec<u32>,
    written: usize,
    writer: Writer,
    is_done: bool,
    _memory: Reservation,
}

struct Writer {
    out: Vec<u8>,
    rows: RowWriter,
    is_first_entry: bool,
    /// The last time written, and its spelling.
    time: Option<(Timestamp, String)>,
    /// The start of each of a topN's buckets that has not been written yet.
    buckets: Peekable<std::vec::IntoIter<Timestamp>>,
}

impl Pieces {
    pub fn new(source: Source, slots: Vec<u32>, buckets: Vec<Interval>, memory: Reservation) -> Self {
        let grouping = &source.groups.grouping;
        let start =
            |bucket: &Interval| if grouping.granularity.is_all() { source.first_time } else { bucket.start };
        let writer = Writer {
            out: b"[".into(),
            rows: RowWriter::new(grouping.outputs().map(|(name, _)| name), false),
            is_first_entry: true,
            time: None,
            buckets: buckets.iter().map(start).collect::<Vec<_>>().into_iter().peekable(),
        };
        Self { source, slots, written: 0, writer, is_done: false, _memory: memory }
    }

    /// Writes some more groups, stopping early if the piece is full.
    fn write_batch(&mut self) {
        let Self { source, writer, .. } = self;
        let (grouping, rest) = (&source.groups.grouping, &self.slots[self.written..]);
        let batch = &rest[..rest.len().min(source.batch_size()).min(512)];
        let mut columns = source.columns(batch);
        let values: Vec<_> = grouping.outputs().map(|(_, output)| columns.shown(output)).collect();
        let times = columns.get(Output::Time);
        for row in 0..batch.len() {
            let time = long_at(&times, row);
            match grouping.shape {
                Shape::Timeseries { .. } => writer.start_entry(source, b"{", time, br#","result":"#),
                Shape::GroupBy => writer.start_entry(source, br#"{"version":"v1","#, time, br#","event":"#),
                Shape::TopN => writer.start_top_row(source, time),
                Shape::TimeBoundary => {
                    let values: Vec<_> = grouping.outputs().map(|(_, output)| columns.get(output)).collect();
                    writer.start_entry(source, b"{", long_at(&values[0], row), br#","result":"#);
                    let bounds = grouping
                        .outputs()
                        .zip(&values)
                        .map(|((name, _), times)| (name, time::format(long_at(times, row))));
                    writer.out.extend(serde_json::Value::from_iter(bounds).to_string().bytes());
                }
            }
            if grouping.shape != Shape::TimeBoundary {
                writer.rows.write(&mut writer.out, &values, row);
            }
            if grouping.shape != Shape::TopN {
                writer.out.push(b'}');
            }
            self.written += 1;
            if writer.out.len() >= 4 * PIECE_BYTES {
                break;
            }
        }
    }
}

fn long_at(column: &Vector, row: usize) -> i64 {
    if let Vector::Long(values) = column { values[row].unwrap_or_default() } else { 0 }
}

impl Writer {
    fn start_entry(&mut self, source: &Source, before: &[u8], time: Timestamp, after: &[u8]) {
        let spelt = self.time.take().filter(|(last, _)| *last == time);
        let (_, spelt) = self.time.insert(
            spelt.unwrap_or_else(|| (time, time::format_in(time, source.groups.grouping.granularity.zone()))),
        );
        separate(&mut self.out, &mut self.is_first_entry);
        self.out.extend_from_slice(before);
        self.out.extend_from_slice(br#""timestamp":"#);
        write_text(&mut self.out, spelt);
        self.out.extend_from_slice(after);
    }

    /// A topN has an entry for each bucket, even an empty one, and its rows go inside.
    fn start_top_row(&mut self, source: &Source, time: Timestamp) {
        if self.time.as_ref().is_some_and(|(last, _)| *last == time) {
            return self.out.push(b',');
        }
        self.start_buckets_through(source, time);
    }

    fn start_buckets_through(&mut self, source: &Source, time: Timestamp) {
        while let Some(bucket) = self.buckets.next_if(|&bucket| bucket <= time) {
            self.end_bucket();
            self.start_entry(source, b"{", bucket, br#","result":["#);
        }
    }

    fn end_bucket(&mut self) {
        if !self.is_first_entry {
            self.out.extend_from_slice(b"]}");
        }
    }
}

impl Iterator for Pieces {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        if self.is_done {
            return None;
        }
        while self.written < self.slots.len() && self.writer.out.len() < PIECE_BYTES {
            self.write_batch();
        }
        if self.written == self.slots.len() {
            if self.source.groups.grouping.shape == Shape::TopN {
                self.writer.start_buckets_through(&self.source, Timestamp::MAX);
                self.writer.end_bucket();
            }
            self.writer.out.push(b']');
            self.is_done = true;
        }
        Some(std::mem::take(&mut self.writer.out))
    }
}
