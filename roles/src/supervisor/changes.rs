//! What users ask of supervisors. Each call about an id gives `None` if there is no such supervisor.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{Catalog, Change, Command, Refusal, Secrets, StreamCommand, SupervisorSpec};
use dolmen_model::invalid;
use dolmen_model::json::Json;
use dolmen_model::text::quote;
use futures::future::try_join_all;
use serde_json::Value;
use tokio::time::timeout;

use super::Supervisors;
use crate::Error;
use crate::error::blocking;
use crate::kafka::KafkaSpec;

/// A change waits for a handoff. If that takes longer, the call returns and the status shows the rest.
const WAIT_FOR_CHANGE: Duration = Duration::from_secs(10);

impl Supervisors {
    /// Creates or updates a supervisor from Druid's JSON, and returns its id.
    pub async fn submit(&self, json: Value) -> Result<String, Error> {
        let catalog = self.store.read().await?;
        let earlier = move |id: &str| {
            let SupervisorSpec { json, secrets, .. } = catalog.supervisor(id)?.as_asked().spec;
            KafkaSpec::from_stored(&json, &secrets.0).ok()
        };
        let spec = blocking(move || Ok(KafkaSpec::from_json(&json, &earlier)?)).await?;
        self.store.check_spec(spec.schema.computes_metrics() || spec.format.flattens())?;
        let (json, secrets) = spec.to_stored();
        let stored = SupervisorSpec {
            data_source: spec.data_source.into(),
            json: json.into(),
            secrets: Secrets(secrets),
            replicas: spec.replicas as u32,
            suspended: spec.suspended,
        };
        self.change(&spec.id, Change::Spec(stored)).await?;
        Ok(spec.id)
    }

    /// Every supervisor's spec without its secrets, by id.
    pub async fn specs(&self) -> Result<BTreeMap<Arc<str>, Value>, Error> {
        let catalog = self.store.read().await?;
        Ok(catalog
            .supervisors()
            .filter_map(|(run, _)| Some((run.id.clone(), shown(&catalog, &run.id)?)))
            .collect())
    }

    /// A supervisor's spec without its secrets.
    pub async fn spec(&self, id: &str) -> Result<Option<Value>, Error> {
        let catalog = self.store.read().await?;
        Ok(shown(&catalog, id))
    }

    /// Suspends or resumes a supervisor, and returns its spec. Resuming one that has halted tries again.
    pub async fn suspend(&self, id: &str, suspended: bool) -> Result<Option<Value>, Error> {
        if self.store.read().await?.supervisor(id).is_some()
            && !would_change(&self.store.latest(), id, suspended)
        {
            let state = if suspended { "suspended" } else { "running" };
            return Err(invalid!("the supervisor {} is already {state}", quote(id)).into());
        }
        Ok(self.change(id, Change::Suspend(suspended)).await?.and_then(|()| shown(&self.store.latest(), id)))
    }

    /// Suspends or resumes all supervisors.
    pub async fn suspend_all(&self, suspended: bool) -> Result<(), Error> {
        self.change_all(Change::Suspend(suspended), |catalog, id| would_change(catalog, id, suspended)).await
    }

    /// Forgets a supervisor's offsets, so that it starts as a new one does.
    pub async fn reset(&self, id: &str) -> Result<Option<()>, Error> {
        self.change(id, Change::Reset).await
    }

    /// Moves some partitions to the offsets in Druid's `KafkaDataSourceMetadata`.
    pub async fn reset_offsets(&self, id: &str, json: &Value) -> Result<Option<()>, Error> {
        let Some(spec) = self.spec(id).await? else { return Ok(None) };
        let offsets = Json::root(json).object(|fields| {
            fields.required("partitions")?.object(|partitions| {
                for given in ["stream", "topic"].into_iter().filter_map(|name| partitions.get(name)) {
                    if *given.value() != topic(&spec) {
                        return Err(given.expected("the supervisor's topic"));
                    }
                }
                let map = partitions.get("partitionSequenceNumberMap");
                let map = map.map_or_else(|| partitions.required("partitionOffsetMap"), Ok)?;
                let entry = |(number, offset): (&String, &Value)| {
                    Some((number.parse().ok()?, u64::try_from(offset.as_i64()?).ok()?))
                };
                let entries = map.value().as_object().filter(|entries| !entries.is_empty());
                let offsets = entries.and_then(|entries| entries.iter().map(entry).collect());
                offsets.ok_or_else(|| map.expected("offsets by partition, such as {\"0\": 100}"))
            })
        })?;
        self.change(id, Change::Offsets(offsets)).await
    }

    /// Ends a supervisor. Its offsets stay, for a later one of the same id.
    pub async fn terminate(&self, id: &str) -> Result<Option<()>, Error> {
        self.change(id, Change::Terminate).await
    }

    /// Ends all supervisors.
    pub async fn terminate_all(&self) -> Result<(), Error> {
        self.change_all(Change::Terminate, |_, _| true).await
    }

    async fn change_all(
        &self,
        change: Change,
        applies: impl Fn(&Catalog, &str) -> bool,
    ) -> Result<(), Error> {
        let catalog = self.store.read().await?;
        let ids: Vec<_> =
            catalog.supervisors().map(|(run, _)| run.id).filter(|id| applies(&catalog, id)).collect();
        try_join_all(ids.iter().map(|id| self.change(id, change.clone()))).await.map(drop)
    }

    async fn change(&self, id: &str, change: Change) -> Result<Option<()>, Error> {
        match self.store.write(Command::Stream(StreamCommand::Supervise(id.into(), change))).await? {
            Err(Refusal::UnknownSupervisor(_)) => return Ok(None),
            Err(refusal @ Refusal::TooManyChanges(_)) => return Err(Error::Busy(refusal.to_string())),
            outcome => outcome?,
        }
        let is_made = |catalog: &Catalog| catalog.supervisor(id).is_none_or(|it| it.pending.is_empty());
        let _ = timeout(WAIT_FOR_CHANGE, self.store.wait_for(is_made)).await;
        Ok(Some(()))
    }
}

fn would_change(catalog: &Catalog, id: &str, suspended: bool) -> bool {
    let asked = catalog.supervisor(id).map(|supervisor| supervisor.as_asked());
    asked.is_some_and(|it| it.spec.suspended != suspended || it.halted.is_some())
}

/// The spec that was last asked for, even if the change is still pending.
pub(super) fn shown(catalog: &Catalog, id: &str) -> Option<Value> {
    let spec = catalog.supervisor(id)?.as_asked().spec;
    let mut fields: serde_json::Map<_, _> = serde_json::from_str(&spec.json).unwrap_or_default();
    fields.insert("suspended".into(), spec.suspended.into());
    Some(fields.into())
}

pub(super) fn topic(shown: &Value) -> &str {
    shown["spec"]["ioConfig"]["topic"].as_str().unwrap_or_default()
}
