//! The emitter of the paper's section 6: a node's metrics as events in a data source.
//!
//! A query only adds to a bounded queue, and all else happens on a task of its own. Pushes make no events,
//! so the emitter cannot feed itself, nor two clusters each other.

mod claim;
mod periodic;
mod queue;
mod remote;
mod retention;
mod sink;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dolmen_model::{Invalid, check_data_source_name, invalid};
pub use queue::{Event, Queue};
use remote::Remote;
use sink::{Fault, Sink};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::Node;
use crate::error::blocking;

const EVERY_MIN: Duration = Duration::from_millis(100);
/// The pause between batches while they are not full, and after a failure.
const PAUSE: Duration = Duration::from_secs(5);
/// The pause while they are. Each batch takes an idempotency key, and those must last for users' pushes.
const PAUSE_MIN: Duration = Duration::from_secs(1);
/// How long a node that is stopping waits for its last events to be stored.
const WAIT_AT_STOP: Duration = Duration::from_secs(2);

/// What the emitter is to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct EmitSettings {
    /// Where the events go.
    pub data_source: String,
    /// How often the periodic ones are made.
    pub every: Duration,
    /// The retention that a new data source gets. Zero gives it none, and has nothing deleted.
    pub keep: Duration,
    /// A node of the cluster that has the data source, unless that is this one.
    pub url: Option<String>,
    /// Holds a bearer token for that cluster.
    pub token_file: Option<PathBuf>,
    /// Holds the certificates to trust there, in place of the system's.
    pub ca_file: Option<PathBuf>,
}

impl EmitSettings {
    /// The defaults, for a data source of this cluster.
    pub fn new(data_source: String) -> Self {
        let (every, keep) = (Duration::from_secs(60), Duration::from_secs(7 * 24 * 3600));
        Self { data_source, every, keep, url: None, token_file: None, ca_file: None }
    }
}

/// An emitter whose settings have been checked.
pub struct Emitter {
    settings: EmitSettings,
    remote: Option<Remote>,
}

/// An emitter at work.
pub struct Emitting {
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Emitter {
    /// Reads the files that `settings` name, and calls nobody yet.
    pub fn new(settings: EmitSettings) -> Result<Self, Invalid> {
        check_data_source_name(&settings.data_source).map_err(|cause| invalid!("--emit-metrics: {cause}"))?;
        if settings.data_source == crate::admin::rules::DEFAULT_NAME {
            return Err(invalid!("--emit-metrics: that name stands for the default rules; choose another"));
        }
        if settings.every < EVERY_MIN {
            return Err(invalid!("--emit-every must be at least {EVERY_MIN:?}"));
        }
        if settings.url.is_none() && (settings.token_file.is_some() || settings.ca_file.is_some()) {
            return Err(invalid!("--emit-token-file and --emit-ca-cert need --emit-to"));
        }
        let remote = settings.url.as_deref().map(|url| Remote::new(url, &settings)).transpose()?;
        Ok(Self { settings, remote })
    }

    /// Starts to emit the metrics of `node`.
    pub fn start(self, node: Arc<Node>) -> Emitting {
        let (Self { settings, remote }, stop) = (self, CancellationToken::new());
        let sink = Sink { node: node.clone(), remote, data_source: settings.data_source.clone() };
        node.monitor.queue.open();
        let stopped = stop.clone();
        let task = tokio::spawn(async move {
            tokio::select! {
                () = deliver(&sink, &settings, &stopped) => {}
                () = periodic::run(&node, settings.every) => {}
                () = retention::run(&sink, &settings) => {}
            }
        });
        Emitting { stop, task }
    }
}

impl Emitting {
    /// Sends the events that wait, if that takes no more than a moment.
    pub async fn finish(mut self) {
        self.stop.cancel();
        if timeout(WAIT_AT_STOP, &mut self.task).await.is_err() {
            self.task.abort();
        }
    }
}

/// It is sent under one key until it is stored or refused, so it counts once.
struct Batch {
    key: String,
    body: Bytes,
    events: u64,
}

/// Returns once it is `stopped`, and has sent all that it can.
async fn deliver(sink: &Sink, settings: &EmitSettings, stopped: &CancellationToken) {
    let queue = &sink.node.monitor.queue;
    let (mut held, mut has_stored, mut is_failing) = (None, false, false);
    loop {
        stopped.run_until_cancelled(pause(settings.every, || !is_failing && queue.has_batch())).await;
        if held.is_none() {
            held = next_batch(&sink.node).await;
        }
        let Some(batch) = &held else {
            if stopped.is_cancelled() {
                return;
            }
            continue;
        };
        let outcome = match has_stored {
            true => sink.push(batch).await,
            false => match claim::claim(sink).await {
                Ok(()) => retention::set_rule_before(sink, settings.keep, sink.push(batch)).await,
                refused => refused,
            },
        };
        match &outcome {
            Ok(()) if is_failing => tracing::info!("metrics are emitted again"),
            Err(error) if !is_failing => tracing::warn!(%error, "cannot emit metrics"),
            _ => {}
        }
        (is_failing, has_stored) = (outcome.is_err(), has_stored || outcome.is_ok());
        match outcome {
            Ok(()) => queue.sent.add(batch.events),
            Err(Fault::Refused(_)) => queue.dropped.add(batch.events),
            Err(_) if stopped.is_cancelled() => return,
            Err(_) => continue,
        }
        held = None;
    }
}

async fn pause(every: Duration, is_urgent: impl Fn() -> bool) {
    let fill = async {
        sleep(PAUSE_MIN).await;
        while !is_urgent() {
            sleep(PAUSE_MIN).await;
        }
    };
    let _ = timeout(PAUSE.min(every), fill).await;
}

async fn next_batch(node: &Node) -> Option<Batch> {
    let events = Some(node.monitor.queue.take()).filter(|events| !events.is_empty())?;
    let key = format!("metrics-{}-{:032x}", node.monitor.node_id, fastrand::u128(..));
    let host = node.monitor.http_address.clone();
    let write = move || {
        let lines: String = events.iter().map(|event| event.to_line(&host)).collect();
        Ok(Batch { key, body: lines.into(), events: events.len() as u64 })
    };
    blocking(write).await.ok()
}
