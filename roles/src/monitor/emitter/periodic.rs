//! The readings as events.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{MissedTickBehavior, interval};

use super::Event;
use crate::Node;
use crate::monitor::readings::{Kind, Labels, Metric, Readings};
use crate::store::now;

/// The metrics and the label that Druid has a name for. The others keep their own.
const DRUID_NAMES: [(&str, &str); 18] = [
    ("data_source", "dataSource"),
    ("dolmen_queries", "query/count"),
    ("dolmen_cache_hits", "query/cache/delta/hits"),
    ("dolmen_cache_misses", "query/cache/delta/misses"),
    ("dolmen_cache_errors", "query/cache/delta/errors"),
    ("dolmen_pushed_events", "ingest/events/processed"),
    ("dolmen_pushed_bad_events", "ingest/events/unparseable"),
    ("dolmen_pushed_bytes", "ingest/input/bytes"),
    ("dolmen_persists", "ingest/persists/count"),
    ("dolmen_handoffs", "ingest/handoff/count"),
    ("dolmen_kafka_lag", "ingest/kafka/lag"),
    ("dolmen_tasks_running", "task/running/count"),
    ("dolmen_data_source_bytes", "segment/size"),
    ("dolmen_data_source_segments", "segment/count"),
    ("dolmen_segments_unreadable", "segment/unavailable/count"),
    ("dolmen_segments_under_replicated", "segment/underReplicated/count"),
    ("dolmen_stored_bytes", "segment/used"),
    ("dolmen_capacity_bytes", "segment/max"),
];

/// Each counter's value when it was last emitted.
type Earlier = HashMap<(&'static str, Labels), f64>;

/// Runs until it is dropped.
pub async fn run(node: &Node, every: Duration) {
    let (mut ticks, mut earlier) = (interval(every), Earlier::new());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        match node.survey().await {
            Ok(readings) => node.monitor.queue.add_periodic(events(readings, &mut earlier)),
            Err(error) => tracing::warn!(%error, "cannot read the metrics to emit"),
        }
    }
}

/// As in Druid, a counter gives its increase, so that a sum over any time is right.
fn events(readings: Readings, earlier: &mut Earlier) -> Vec<Event> {
    let rename = |own| DRUID_NAMES.iter().find(|(name, _)| *name == own).map_or(own, |(_, druid)| *druid);
    let (at, mut events) = (now(), Vec::new());
    for Metric { kind, name, samples, .. } in readings.0 {
        for (labels, mut value) in samples {
            if kind == Kind::Counter {
                value -= earlier.insert((name, labels.clone()), value).unwrap_or(0.0);
            }
            if kind == Kind::Gauge || value > 0.0 {
                let fields = labels.into_iter().map(|(label, text)| (rename(label), text)).collect();
                events.push(Event { at, metric: rename(name), value, fields: Arc::new(fields) });
            }
        }
    }
    events
}
