//! The events that wait to be sent. When it is full, new ones are dropped and counted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dolmen_model::{Timestamp, time};
use parking_lot::Mutex;
use serde_json::json;

use crate::monitor::readings::{Labels, Readings};
use crate::monitor::tally::Count;

const BATCH_BYTES: usize = 1 << 20;
const QUERY_BYTES_MAX: usize = 4 << 20;
/// Periodic events have more room, so that a flood of queries leaves no gap in them.
const BYTES_MAX: usize = 6 << 20;
/// About what an event takes beside the text of its fields, both in memory and as JSON.
const EVENT_BYTES: usize = 250;

pub struct Event {
    pub at: Timestamp,
    pub metric: &'static str,
    pub value: f64,
    pub fields: Arc<Labels>,
}

impl Event {
    fn bytes(&self) -> usize {
        EVENT_BYTES + self.fields.iter().map(|(_, text)| text.len()).sum::<usize>()
    }

    /// Druid's form. The value always has a decimal point, so its column keeps one type.
    pub fn to_line(&self, host: &str) -> String {
        let mut event = json!({
            "feed": "metrics",
            "timestamp": time::format(self.at),
            "service": "dolmen",
            "host": host,
            "version": env!("CARGO_PKG_VERSION"),
            "metric": self.metric,
            "value": self.value,
        });
        self.fields.iter().for_each(|(name, text)| event[name] = text.as_str().into());
        format!("{event}\n")
    }
}

#[derive(Default)]
pub struct Queue {
    is_open: AtomicBool,
    waiting: Mutex<Waiting>,
    pub sent: Count,
    pub dropped: Count,
}

#[derive(Default)]
struct Waiting {
    events: VecDeque<Event>,
    bytes: usize,
}

impl Queue {
    pub fn open(&self) {
        self.is_open.store(true, Ordering::Relaxed);
    }

    /// Whether there is an emitter.
    pub fn is_open(&self) -> bool {
        self.is_open.load(Ordering::Relaxed)
    }

    pub fn add_query(&self, events: impl IntoIterator<Item = Event>) {
        self.add(events, QUERY_BYTES_MAX);
    }

    pub fn add_periodic(&self, events: impl IntoIterator<Item = Event>) {
        self.add(events, BYTES_MAX);
    }

    fn add(&self, events: impl IntoIterator<Item = Event>, bytes_max: usize) {
        let mut waiting = self.waiting.lock();
        for event in events {
            if waiting.bytes + event.bytes() > bytes_max {
                self.dropped.add(1);
            } else {
                waiting.bytes += event.bytes();
                waiting.events.push_back(event);
            }
        }
    }

    /// Whether a full batch waits.
    pub fn has_batch(&self) -> bool {
        self.waiting.lock().bytes >= BATCH_BYTES
    }

    /// The oldest events, as many as make a batch.
    pub fn take(&self) -> Vec<Event> {
        let (mut waiting, mut batch) = (self.waiting.lock(), Vec::new());
        let left = waiting.bytes.saturating_sub(BATCH_BYTES);
        while waiting.bytes > left
            && let Some(event) = waiting.events.pop_front()
        {
            waiting.bytes -= event.bytes();
            batch.push(event);
        }
        batch
    }

    pub fn read(&self, out: &mut Readings) {
        if self.is_open() {
            let waiting = self.waiting.lock().events.len() as u64;
            out.counter("dolmen_emitter_sent_events", "Events that the emitter has stored", self.sent.get());
            out.counter("dolmen_emitter_dropped_events", "Events that it gave up", self.dropped.get());
            out.gauge("dolmen_emitter_waiting_events", "Events that wait for a batch", waiting);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_queries_is_dropped_and_leaves_room_for_periodic_events() {
        let queue = Queue::default();
        let event = |metric, at| Event { at, metric, value: 1.0, fields: Arc::default() };
        queue.add_query((0..50_000).map(|at| event("query", at)));
        queue.add_periodic([event("periodic", 0)]);
        let batches = std::iter::repeat_with(|| queue.take()).take_while(|batch| !batch.is_empty());
        let batches: Vec<_> = batches.collect();
        assert_eq!(batches.len(), 4);
        let (kept, times) = (QUERY_BYTES_MAX / EVENT_BYTES, batches.iter().flatten().map(|event| event.at));
        assert!(times.eq((0..kept as i64).chain([0])));
        assert_eq!(queue.dropped.get(), (50_000 - kept) as u64);
    }
}
