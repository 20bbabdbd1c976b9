//! Telling which plans give the same partial results.
//!
//! The hash covers the query's JSON, less a list of fields that are known not to matter. A field
//! that nobody thought of therefore costs a miss, and never a wrong answer.

use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use crate::plan::{Body, Context, Grouping, Input};
use crate::{Plan, wire};

/// These apply only once partials are merged, or reach a partial only through a slice's intervals.
/// Frames carry the digest, so a change here needs a new [`wire::VERSION`].
const LEFT_OUT: [&str; 9] = [
    "context",
    "descending",
    "having",
    "intervals",
    "limit",
    "limitSpec",
    "metric",
    "postAggregations",
    "threshold",
];

impl Plan {
    /// Plans with equal fingerprints give the same partial result over the same [`Slice`](crate::Slice).
    /// It leaves out the intervals, the context, post-aggregators, having, order and limit.
    /// Only a timeseries, topN, groupBy or time boundary of tables has one.
    pub fn fingerprint(&self) -> Option<[u8; 32]> {
        // Every field is named, so that a new one does not compile until someone has checked that it
        // either comes from hashed JSON or has no bearing on a partial.
        let Self {
            data_source: _,
            input,
            intervals: _,
            filter: _,
            virtual_columns: _,
            source: _,
            lookups: _,
            whole_source: _,
            workspace: _,
            context,
            body,
            digest,
        } = self;
        let Context {
            query_id: _,
            priority: _,
            timeout: _,
            use_block_statistics: _,
            use_cache: _,
            populate_cache: _,
            allow_stale: _,
            allow_partial: _,
        } = context;
        let (Input::Tables(_), Body::Groups(grouping)) = (input, body) else { return None };
        let Grouping {
            granularity: _,
            dimensions: _,
            aggregators: _,
            post_aggregators: _,
            having: _,
            conditions: _,
            order: _,
            limit: _,
            shape: _,
            layout: _,
            search: None,
        } = &**grouping
        else {
            return None;
        };
        // Another release may read the same JSON otherwise, or have other time zone rules.
        let release = env!("CARGO_PKG_VERSION");
        Some(
            Sha256::new()
                .chain_update(digest)
                .chain_update([wire::VERSION])
                .chain_update(release)
                .finalize()
                .into(),
        )
    }
}

pub fn digest(query: &Value) -> [u8; 32] {
    let mut hash = Sha256::new();
    if let Value::Object(fields) = query {
        add_object(&mut hash, fields, &LEFT_OUT);
    }
    hash.finalize().into()
}

/// Every value starts with its kind and its length, so no two have the same bytes.
fn add_head(hash: &mut Sha256, kind: u8, length: usize) {
    hash.update([kind]);
    hash.update((length as u64).to_le_bytes());
}

fn add_text(hash: &mut Sha256, kind: u8, text: &str) {
    add_head(hash, kind, text.len());
    hash.update(text);
}

fn add_object(hash: &mut Sha256, fields: &Map<String, Value>, left_out: &[&str]) {
    let mut fields: Vec<_> = fields.iter().filter(|(name, _)| !left_out.contains(&name.as_str())).collect();
    fields.sort_unstable_by_key(|(name, _)| *name);
    add_head(hash, b'{', fields.len());
    for (name, value) in fields {
        add_text(hash, b'"', name);
        add(hash, value);
    }
}

fn add(hash: &mut Sha256, value: &Value) {
    match value {
        Value::Object(fields) => add_object(hash, fields, &[]),
        Value::Array(items) => {
            add_head(hash, b'[', items.len());
            items.iter().for_each(|item| add(hash, item));
        }
        Value::String(text) => add_text(hash, b'"', text),
        scalar => add_text(hash, b'=', &scalar.to_string()),
    }
}
