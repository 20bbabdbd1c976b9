//! Metrics, probes, logs and the emitter.

mod emitter;
mod logs;
mod metrics;
mod probes;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use dolmen_jepsen::{Client, wait_until};
use serde_json::{Value, json};

use crate::push::{accepted, push};
use crate::routes::clients::install;
use crate::support::*;

/// Prometheus's own parser reads the text, and the samples come back as JSON.
const PARSE: &str = r#"
import json, sys
from prometheus_client.parser import text_string_to_metric_families as parse
samples = [sample for family in parse(sys.stdin.read()) for sample in family.samples]
name = lambda it: " ".join([it.name, *(f"{key}={text}" for key, text in sorted(it.labels.items()))])
values = {name(it): it.value for it in samples}
assert len(values) == len(samples), "a series is there twice"
json.dump(values, sys.stdout)
"#;

static PYTHON: LazyLock<PathBuf> =
    LazyLock::new(|| install("venv", "tests/clients/requirements.txt").join("bin/python"));

/// A node's samples, each named like `dolmen_queries_total outcome=ok type=scan`.
pub struct Scrape(BTreeMap<String, f64>);

impl Scrape {
    pub fn of(client: &Client) -> Self {
        let text = accepted(client.get("/metrics").unwrap());
        let mut parser = Command::new(&*PYTHON);
        parser.args(["-I", "-X", "utf8", "-c", PARSE]);
        let parser = parser.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let values = succeeded(feed(parser.spawn().unwrap(), text.as_str().unwrap()));
        Self(serde_json::from_str(&values).unwrap())
    }

    /// The first scrape in which a sample's value meets a condition.
    #[track_caller]
    fn once(client: &Client, sample: &str, holds: impl Fn(f64) -> bool) -> Self {
        let mut last = None;
        wait_until(sample, || last.insert(Self::of(client)).0.get(sample).is_some_and(|&it| holds(it)))
            .unwrap();
        last.unwrap()
    }

    #[track_caller]
    pub fn get(&self, sample: &str) -> f64 {
        *self.0.get(sample).unwrap_or_else(|| panic!("there is no {sample} in {:#?}", self.0))
    }

    #[track_caller]
    fn assert(&self, expected: &[(&str, u64)]) {
        for &(sample, value) in expected {
            assert_eq!(self.get(sample), value as f64, "{sample}");
        }
    }
}

/// [`totals_query`] of `t`, under an id.
fn query_named(id: &str) -> Value {
    let mut query = totals_query("t");
    query["context"] = json!({"queryId": id});
    query
}
