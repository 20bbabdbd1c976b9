//! Telling the emitter's data source from a user's, which it must neither add to nor delete from.
//!
//! The mark is a stored schema, as that outlasts the events and can be read without a query.

use dolmen_model::Interval;
use dolmen_model::text::quote;
use serde_json::{Value, json};

use super::sink::{Fault, Sink};

const DIMENSIONS: [&str; 5] = ["feed", "service", "host", "version", "metric"];

/// Marks a data source that has never been used. It fails for one that is not the emitter's, until that changes.
pub async fn claim(sink: &Sink) -> Result<(), Fault> {
    // Another node marks it before it pushes, so the mark is read last.
    let is_used = sink.has_rows().await? || sink.has_unused(Interval::ETERNITY).await?;
    match sink.schema().await? {
        Some(schema) if is_mark(&schema) => Ok(()),
        None if !is_used => {
            let dimensions = json!({"dimensions": DIMENSIONS, "useSchemaDiscovery": true});
            sink.set_schema(&json!({"timestampSpec": {"column": "timestamp"}, "dimensionsSpec": dimensions}))
                .await
        }
        _ => Err(Fault::Passing(format!(
            "the data source {} is used for other data; give --emit-metrics a new name",
            quote(&sink.data_source)
        ))),
    }
}

pub async fn is_claimed(sink: &Sink) -> Result<bool, Fault> {
    Ok(sink.schema().await?.is_some_and(|schema| is_mark(&schema)))
}

/// An operator may add to it.
fn is_mark(schema: &Value) -> bool {
    let listed = schema["dimensionsSpec"]["dimensions"].as_array();
    listed.is_some_and(|listed| listed.starts_with(&DIMENSIONS.map(Value::from)))
}
