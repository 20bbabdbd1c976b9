//! The context keys that say how a query runs.
//!
//! Nested queries run as one, so they share these. The outermost query that gives a key sets it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dolmen_model::Invalid;
use dolmen_model::json::{Fields, Json};
use serde_json::{Map, Value};

use crate::plan::Context;
use crate::spill::Workspace;

/// Druid's default.
const TIMEOUT_MILLIS: i64 = 300_000;
const KEYS: [&str; 9] = [
    "priority",
    "timeout",
    "queryId",
    "useBlockStatistics",
    "useCache",
    "populateCache",
    "allowStale",
    "returnPartialResults",
    SPILLS,
];
/// Has a query keep its groups on disk. A node of a release that cannot do so ignores it.
pub const SPILLS: &str = "dolmenSpill";
/// Tells another node that the query it is sent is the innermost of several.
const IS_SUBQUERY: &str = "dolmenSubquery";

/// Where a query stands among nested ones.
#[derive(Clone, Default)]
pub struct Nest {
    /// How many are around it.
    pub depth: usize,
    keys: Map<String, Value>,
    pub workspace: Option<Arc<OnceLock<Arc<Workspace>>>>,
}

impl Nest {
    /// Checks a query's own context, and takes the keys that no query around it has.
    pub fn take_keys(&mut self, context: &Fields<'_>) -> Result<(), Invalid> {
        read(context)?;
        for (key, value) in KEYS.into_iter().filter_map(|key| Some((key, context.get(key)?))) {
            self.keys.entry(key).or_insert_with(|| value.value().clone());
        }
        if context.flag(SPILLS)? {
            self.workspace.get_or_insert_default();
        }
        Ok(())
    }

    pub fn is_subquery(&self, context: &Fields<'_>) -> Result<bool, Invalid> {
        Ok(context.flag(IS_SUBQUERY)? || self.depth > 0)
    }

    pub fn inward(&self) -> Self {
        Self { depth: self.depth + 1, ..self.clone() }
    }

    pub fn context(&self) -> Result<Context, Invalid> {
        read(&Json::root(&Value::Object(self.keys.clone())).fields()?)
    }

    /// The text of `query`, which another node can run without knowing those around it.
    pub fn source_of(&self, query: &Value) -> String {
        if self.depth == 0 {
            return query.to_string();
        }
        let mut query = query.clone();
        self.keys.iter().for_each(|(key, value)| query["context"][key] = value.clone());
        query["context"][IS_SUBQUERY] = true.into();
        query.to_string()
    }
}

fn read(context: &Fields<'_>) -> Result<Context, Invalid> {
    context.refuse(&["bySegment"])?;
    let priority =
        context.optional("priority", |priority| priority.integer_in(i32::MIN.into()..=i32::MAX.into()))?;
    let timeout =
        context.optional("timeout", |timeout| timeout.integer_in(0..=i64::MAX))?.unwrap_or(TIMEOUT_MILLIS);
    let unless_off = |key| context.optional(key, Json::boolean).map(|flag| flag.unwrap_or(true));
    Ok(Context {
        query_id: context.optional("queryId", Json::scalar_text)?,
        priority: priority.unwrap_or(0) as i32,
        timeout: (timeout > 0).then(|| Duration::from_millis(timeout as u64)),
        use_block_statistics: unless_off("useBlockStatistics")?,
        use_cache: unless_off("useCache")?,
        populate_cache: unless_off("populateCache")?,
        allow_stale: unless_off("allowStale")?,
        allow_partial: context.flag("returnPartialResults")?,
    })
}
