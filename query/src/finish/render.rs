//! Ordered groups in the JSON shapes of Druid's aggregating queries.

use std::iter::Peekable;

use dolmen_model::{Interval, Timestamp, Zone, time};

use super::Ordered;
use super::columns::Source;
use crate::json::{PIECE_BYTES, RowWriter, separate, write_text};
use crate::plan::{Grouping, Output, Shape};
use crate::vector::Vector;

/// The answer, made a piece at a time so that it is never in memory whole.
pub struct Pieces {
    ordered: Ordered,
    written: usize,
    writer: Writer,
    is_done: bool,
}

struct Writer {
    out: Vec<u8>,
    is_first_entry: bool,
    /// The last time written, and its JSON.
    time: Option<(Timestamp, String)>,
    /// The start of each of a topN's buckets that has not been written yet.
    buckets: Peekable<std::vec::IntoIter<Timestamp>>,
}

impl Pieces {
    pub fn is_done(&self) -> bool {
        self.is_done
    }

    pub fn new(ordered: Ordered) -> Self {
        let Ordered { source, buckets, .. } = &ordered;
        let is_all = source.groups.grouping.granularity.is_all();
        let start = |bucket: &Interval| if is_all { source.first_time } else { bucket.start };
        let buckets = buckets.iter().map(start).collect::<Vec<_>>().into_iter().peekable();
        let writer = Writer { out: b"[".into(), is_first_entry: true, time: None, buckets };
        Self { ordered, written: 0, writer, is_done: false }
    }

    /// For an answer that comes in parts: writes more of one, after the rows that are `written`, and gives
    /// a piece if that is full. The iterator then ends the answer.
    pub fn write_part(&mut self, part: &Ordered, written: &mut usize) -> Option<Vec<u8>> {
        part.fill(&mut self.writer, written);
        (self.writer.out.len() >= PIECE_BYTES).then(|| std::mem::take(&mut self.writer.out))
    }
}

impl Ordered {
    fn fill(&self, writer: &mut Writer, written: &mut usize) {
        while *written < self.len() && writer.out.len() < PIECE_BYTES {
            self.write_batch(writer, written);
        }
    }

    /// Writes some more groups, stopping early if the piece is full.
    fn write_batch(&self, writer: &mut Writer, written: &mut usize) {
        let Self { source, slots, .. } = self;
        let (grouping, rest) = (&source.groups.grouping, &slots[*written..]);
        let batch = &rest[..rest.len().min(source.batch_size()).min(512)];
        let (mut columns, has_lists) = (source.columns(batch), grouping.layout.has_lists);
        let time = (has_lists && grouping.has_times()).then_some(("", Output::Time));
        let outputs = || time.into_iter().chain(grouping.outputs());
        let rows = RowWriter::new(outputs().map(|(name, _)| name), has_lists);
        let values: Vec<_> = outputs().map(|(_, output)| columns.shown(output)).collect();
        let times = columns.get(Output::Time);
        for row in 0..batch.len() {
            let time = long_at(&times, row);
            match grouping.shape {
                Shape::Timeseries { .. } => writer.start_entry(grouping, b"{", time, br#","result":"#),
                Shape::GroupBy if has_lists => separate(&mut writer.out, &mut writer.is_first_entry),
                Shape::GroupBy => writer.start_entry(grouping, br#"{"version":"v1","#, time, br#","event":"#),
                Shape::TopN => writer.start_top_row(grouping, time),
                Shape::TimeBoundary => {
                    let bounds = outputs().map(|(name, output)| (name, long_at(&columns.get(output), row)));
                    writer.write_bounds(grouping, bounds.collect());
                }
            }
            if grouping.shape != Shape::TimeBoundary {
                rows.write(&mut writer.out, &values, row);
            }
            if grouping.shape != Shape::TopN && !has_lists {
                writer.out.push(b'}');
            }
            *written += 1;
            if writer.out.len() >= 4 * PIECE_BYTES {
                break;
            }
        }
    }
}

fn long_at(column: &Vector, row: usize) -> i64 {
    if let Vector::Long(values) = column { values[row].unwrap_or_default() } else { 0 }
}

/// A time as JSON.
fn spell(grouping: &Grouping, time: Timestamp, zone: &Zone) -> String {
    if grouping.layout.has_long_times {
        time.to_string()
    } else {
        format!("\"{}\"", time::format_in(time, zone))
    }
}

impl Writer {
    fn start_entry(&mut self, grouping: &Grouping, before: &[u8], time: Timestamp, after: &[u8]) {
        let spelt = self.time.take().filter(|(last, _)| *last == time);
        let (_, spelt) = self
            .time
            .insert(spelt.unwrap_or_else(|| (time, spell(grouping, time, grouping.granularity.zone()))));
        separate(&mut self.out, &mut self.is_first_entry);
        for part in [before, br#""timestamp":"#, spelt.as_bytes(), after] {
            self.out.extend_from_slice(part);
        }
    }

    fn write_bounds(&mut self, grouping: &Grouping, bounds: Vec<(&str, Timestamp)>) {
        self.start_entry(grouping, b"{", bounds[0].1, br#","result":{"#);
        let mut is_first = true;
        for (name, time) in bounds {
            separate(&mut self.out, &mut is_first);
            write_text(&mut self.out, name);
            self.out.extend(format!(":{}", spell(grouping, time, &Zone::UTC)).bytes());
        }
        self.out.push(b'}');
    }

    /// A grand total has no time, not even in the column that repeats it.
    fn write_total(&mut self, source: &Source, slot: u32) {
        let (slots, grouping) = ([slot], &source.groups.grouping);
        let (mut columns, outputs) =
            (source.columns(&slots), || grouping.outputs().filter(|it| it.1 != Output::Time));
        let values: Vec<_> = outputs().map(|(_, output)| columns.shown(output)).collect();
        separate(&mut self.out, &mut self.is_first_entry);
        self.out.extend_from_slice(br#"{"timestamp":null,"result":"#);
        RowWriter::new(outputs().map(|(name, _)| name), false).write(&mut self.out, &values, 0);
        self.out.push(b'}');
    }

    /// A topN has an entry for each bucket, even an empty one, and its rows go inside.
    fn start_top_row(&mut self, grouping: &Grouping, time: Timestamp) {
        if self.time.as_ref().is_some_and(|(last, _)| *last == time) {
            return self.out.push(b',');
        }
        self.start_buckets_through(grouping, time);
    }

    fn start_buckets_through(&mut self, grouping: &Grouping, time: Timestamp) {
        while let Some(bucket) = self.buckets.next_if(|&bucket| bucket <= time) {
            self.end_bucket();
            self.start_entry(grouping, b"{", bucket, br#","result":["#);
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
        self.ordered.fill(&mut self.writer, &mut self.written);
        if self.written == self.ordered.len() {
            let Ordered { source, total, .. } = &self.ordered;
            if source.groups.grouping.shape == Shape::TopN {
                self.writer.start_buckets_through(&source.groups.grouping, Timestamp::MAX);
                self.writer.end_bucket();
            }
            total.iter().for_each(|(source, slot)| self.writer.write_total(source, *slot));
            self.writer.out.push(b']');
            self.is_done = true;
        }
        Some(std::mem::take(&mut self.writer.out))
    }
}
