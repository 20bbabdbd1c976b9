//! One query, from its arrival until the last of its answer has been taken.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use dolmen_query::Plan;
use serde_json::Value;

use super::emitter::Event;
use super::readings::labels;
use super::tally::QueryType;
use super::{Ending, Monitor};
use crate::Caveats;
use crate::store::now;

const TEXT_BYTES_MAX: usize = 2048;
/// For an id, and for the name of a union or a subquery.
const NAME_BYTES_MAX: usize = 255;

/// The type of a query, and the start of its JSON.
pub struct QueryText {
    kind: QueryType,
    start: Vec<u8>,
    is_cut: bool,
}

impl QueryText {
    /// Takes no longer for a long query than for one that just fits.
    pub fn of(query: &Value) -> Self {
        let mut start = io::Cursor::new([0; TEXT_BYTES_MAX]);
        let is_cut = serde_json::to_writer(&mut start, query).is_err();
        let start = start.get_ref()[..start.position() as usize].to_vec();
        Self { kind: QueryType::of(query["queryType"].as_str().unwrap_or_default()), start, is_cut }
    }

    fn shown(&self) -> String {
        let whole_letters = self.start.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        format!("{whole_letters}{}", if self.is_cut { "…" } else { "" })
    }
}

/// Records a query when it is dropped: as cancelled, unless it has been told of another end.
pub struct QueryWatch {
    monitor: Arc<Monitor>,
    arrived: Instant,
    user: Option<String>,
    text: Option<QueryText>,
    id: String,
    data_source: String,
    bytes: u64,
    ending: Ending,
}

impl Monitor {
    /// Starts the clock for a query that has yet to be read.
    pub fn watch_query(self: &Arc<Self>, user: Option<&str>) -> QueryWatch {
        QueryWatch {
            monitor: self.clone(),
            arrived: Instant::now(),
            user: user.map(cut),
            text: None,
            id: String::new(),
            data_source: String::new(),
            bytes: 0,
            ending: Ending::Cancelled,
        }
    }
}

impl QueryWatch {
    /// The query has been read as JSON.
    pub fn read(&mut self, text: QueryText) {
        self.text = Some(text);
    }

    /// It has been found valid.
    pub fn planned(&mut self, id: &str, plan: &Plan) {
        (self.id, self.data_source) = (cut(id), cut(&plan.data_source));
    }

    /// Its answer has begun.
    pub fn answered(&self, caveats: &Caveats) {
        self.monitor.queries.stale.add(caveats.is_stale.into());
    }

    /// So much more of that has been made.
    pub fn sent(&mut self, bytes: usize) {
        self.bytes += bytes as u64;
    }

    /// Records it now.
    pub fn end(mut self, ending: Ending) {
        self.ending = ending;
    }
}

impl Drop for QueryWatch {
    fn drop(&mut self) {
        let Self { monitor, user, text, id, data_source, bytes, ending, .. } = &*self;
        let (time, kind) = (self.arrived.elapsed(), text.as_ref().map_or(QueryType::of(""), |it| it.kind));
        let millis = time.as_micros() as f64 / 1000.0;
        if time >= monitor.slow_query {
            monitor.queries.slow.add(1);
            tracing::warn!(
                id,
                "type" = kind.name(),
                data_source,
                user,
                millis,
                outcome = ending.name(),
                query = text.as_ref().map(QueryText::shown),
                "slow query"
            );
        }
        if monitor.queue.is_open() {
            let mut fields = labels([
                ("id", id),
                ("dataSource", data_source),
                ("type", kind.name()),
                ("identity", user.as_deref().unwrap_or_default()),
                ("success", if *ending == Ending::Ok { "true" } else { "false" }),
                ("outcome", ending.name()),
            ]);
            fields.retain(|(_, value)| !value.is_empty());
            let (at, fields) = (now(), Arc::new(fields));
            let event = |(metric, value)| Event { at, metric, value, fields: fields.clone() };
            monitor.queue.add_query([("query/time", millis), ("query/bytes", *bytes as f64)].map(event));
        }
        monitor.queries.count(kind, *ending, time, *bytes);
    }
}

fn cut(name: &str) -> String {
    name[..name.floor_char_boundary(NAME_BYTES_MAX)].to_owned()
}
