//! The data source that takes the events: in this cluster by direct calls, or in another over HTTP.

use std::sync::Arc;

use dolmen_ingest::events::PushOptions;
use dolmen_metadata::Rule;
use dolmen_model::{Interval, Invalid};
use reqwest::Method;
use serde_json::{Value, json};

use super::Batch;
use super::remote::Remote;
use crate::admin::{Selection, rules};
use crate::{Error, KillSpec, Node, Push, PushError, PushSchema};

const SCHEMA: &str = "dolmen/v1/datasources/{}/schema";

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// It would fail again.
    #[error("{0}")]
    Refused(String),
    /// The token lacks the right.
    #[error("{0}")]
    Forbidden(String),
    /// There is no such thing.
    #[error("{0}")]
    Missing(String),
    /// Time or an operator may mend it.
    #[error("{0}")]
    Passing(String),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(_) | Error::TooLarge(_) => Self::Refused(error.to_string()),
            _ => Self::Passing(error.to_string()),
        }
    }
}

impl From<Invalid> for Fault {
    fn from(Invalid(message): Invalid) -> Self {
        Self::Refused(message)
    }
}

pub struct Sink {
    pub node: Arc<Node>,
    pub remote: Option<Remote>,
    pub data_source: String,
}

impl Sink {
    pub(super) async fn push(&self, Batch { key, body, .. }: &Batch) -> Result<(), Fault> {
        if let Some(remote) = &self.remote {
            let request = remote.request(Method::POST, "dolmen/v1/datasources/{}/events", &[]);
            return remote.send(request.header("idempotency-key", key).body(body.clone())).await.map(drop);
        }
        let (streams, options) = (&self.node.streams, PushOptions::new(Some("application/json"), &[])?);
        let mut ticket = streams.bodies.ticket();
        ticket.grow(body.len())?;
        let push = Push::new(&self.data_source, Some(key.as_bytes()), options, body.clone())?;
        streams.push(push, ticket).await.map(drop).map_err(|error| match error {
            PushError::Absent(error) => error.into(),
            PushError::KeyReused => Fault::Refused(error.to_string()),
            PushError::Unknown(_) => Fault::Passing(error.to_string()),
        })
    }

    pub async fn has_rows(&self) -> Result<bool, Fault> {
        let Some(remote) = &self.remote else {
            return Ok(self.node.broker.data_sources().await?.iter().any(|name| **name == self.data_source));
        };
        Ok(remote.list("druid/v2/datasources", &[]).await?.iter().any(|name| *name == self.data_source))
    }

    /// The stored schema for its pushes.
    pub async fn schema(&self) -> Result<Option<Value>, Fault> {
        let Some(remote) = &self.remote else {
            let text = self.node.streams.schema(&self.data_source).await?;
            return Ok(text.map(|text| serde_json::from_str(&text).unwrap_or_default()));
        };
        match remote.send(remote.request(Method::GET, SCHEMA, &[])).await {
            Err(Fault::Missing(_)) => Ok(None),
            answer => answer.map(Some),
        }
    }

    pub async fn set_schema(&self, schema: &Value) -> Result<(), Fault> {
        let Some(remote) = &self.remote else {
            return Ok(self
                .node
                .streams
                .set_schema(PushSchema::from_json(&self.data_source, schema)?)
                .await?);
        };
        remote.send(remote.request(Method::PUT, SCHEMA, &[]).body(schema.to_string())).await.map(drop)
    }

    /// Its own, without the default ones.
    pub async fn rules(&self) -> Result<Vec<Rule>, Fault> {
        let Some(remote) = &self.remote else {
            let catalog = self.node.store.read().await.map_err(Error::from)?;
            let own = catalog.rules().find(|(name, _)| ***name == self.data_source);
            return Ok(own.map(|(_, rules)| rules.to_vec()).unwrap_or_default());
        };
        Ok(rules::from_json(&remote.list("druid/coordinator/v1/rules/{}", &[]).await?.into())?)
    }

    pub async fn set_rule(&self, rule: Rule) -> Result<(), Fault> {
        let Some(remote) = &self.remote else {
            return Ok(self.node.admin.set_rules(&self.data_source, vec![rule]).await?);
        };
        remote.post("druid/coordinator/v1/rules/{}", &json!([rules::to_json(&rule)])).await
    }

    pub async fn has_unused(&self, within: Interval) -> Result<bool, Fault> {
        let Some(remote) = &self.remote else {
            let (catalog, selection) = (self.node.store.latest(), Selection::Within(within, None));
            let timeline = catalog.timeline(&self.data_source);
            return Ok(timeline.is_some_and(|it| it.unused().any(|segment| selection.has(segment))));
        };
        let options = [("interval", &*within.to_string()), ("limit", "1")];
        let route = "druid/coordinator/v1/metadata/datasources/{}/unusedSegments";
        Ok(!remote.list(route, &options).await?.is_empty())
    }

    /// Starts a task that deletes its unused segments there.
    pub async fn kill(&self, within: Interval) -> Result<(), Fault> {
        let task: Value =
            json!({"type": KillSpec::TYPE, "dataSource": self.data_source, "interval": within.to_string()});
        let Some(remote) = &self.remote else {
            let (spec, ticket) = (KillSpec::from_task(&task)?, self.node.requests.ticket());
            return Ok(self.node.indexer.submit_kill(spec, ticket).await.map(drop)?);
        };
        remote.post("druid/indexer/v1/task", &task).await
    }
}
