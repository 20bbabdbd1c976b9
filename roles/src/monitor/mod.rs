//! How a node is doing, for operators. `docs/monitoring.md` is the manual.
//!
//! | Part | Its job |
//! |---|---|
//! | here | Tells whether the node should get traffic. |
//! | `tally` | Counts queries, pushes and tasks as they end. |
//! | `query` | Times one query, and logs it if it is slow. |
//! | `survey`, `process` | Read every figure of the node and its cluster, as `readings`. |
//! | `prometheus` | Writes those for a scrape. |
//! | `emitter` | Pushes them, and events for each query, into a data source. |

mod emitter;
mod process;
mod prometheus;
mod query;
mod readings;
mod survey;
mod tally;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dolmen_model::Timestamp;
use dolmen_query::Engine;
pub use emitter::{EmitSettings, Emitter, Emitting};
pub use query::{QueryText, QueryWatch};
pub use tally::Ending;
pub(crate) use tally::TaskTally;
use tally::{PushTally, QueryTally};
use tokio::time::timeout;

use crate::store::now;
use crate::{Config, Error, Node, Receipt, Settings};

/// Load balancers give a probe about a second.
const QUORUM_PATIENCE: Duration = Duration::from_millis(800);

/// Keeps the figures that no role keeps.
pub struct Monitor {
    queries: QueryTally,
    pushes: PushTally,
    queue: emitter::Queue,
    slow_query: Duration,
    is_stopping: AtomicBool,
    engine: Arc<Engine>,
    node_id: u64,
    http_address: String,
    data_dir: PathBuf,
    memory_bytes: usize,
    started: Timestamp,
}

impl Monitor {
    pub(crate) fn new(node_id: u64, config: &Config, settings: &Settings, engine: Arc<Engine>) -> Arc<Self> {
        Arc::new(Self {
            queries: QueryTally::default(),
            pushes: PushTally::default(),
            queue: emitter::Queue::default(),
            slow_query: settings.slow_query,
            is_stopping: false.into(),
            engine,
            node_id,
            http_address: config.http_address.clone(),
            data_dir: config.data_dir.clone(),
            memory_bytes: config.memory_bytes,
            started: now(),
        })
    }

    /// Counts a client's push, with the length of its body if it was stored.
    pub fn count_push(&self, outcome: Result<(&Receipt, usize), Ending>) {
        self.pushes.count(outcome);
    }

    /// From now on the node is not [ready](Node::check_ready), though it still serves.
    pub fn announce_stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }
}

impl Node {
    /// Fails, saying why, if the node should get no traffic.
    ///
    /// A quorum is lost by all nodes at once, and they still answer queries. So it counts only for a
    /// caller that does not `allow_stale`.
    pub async fn check_ready(&self, allow_stale: bool) -> Result<(), Error> {
        let refuse = |reason: &str| Err(Error::Unavailable(reason.into()));
        if self.monitor.is_stopping.load(Ordering::Relaxed) {
            return Err(Error::stopping());
        }
        if self.store.latest().node(self.monitor.node_id).is_some_and(|own| own.leaving.is_some()) {
            return refuse("the node is being removed from the cluster");
        }
        if !allow_stale && !timeout(QUORUM_PATIENCE, self.store.read()).await.is_ok_and(|it| it.is_ok()) {
            return refuse("the node has no quorum, so it refuses writes and its answers are stale");
        }
        Ok(())
    }
}
