//! Showing what a load would store. It is no task, and leaves nothing behind.

use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dolmen_ingest::{Input, LoadSpec, Preview, Resources};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::Indexer;
use super::publish::Scratch;
use crate::error::blocking;
use crate::{Error, Ticket};

/// Someone is watching, so a refusal is better than a wait for long loads.
const WAIT_FOR_SLOT: Duration = Duration::from_secs(5);

impl Indexer {
    /// Reads the start of the file called `name` as `spec` would. `ticket` stands for `start`.
    pub async fn preview(
        self: &Arc<Self>,
        mut spec: LoadSpec,
        (name, start): (String, Bytes),
        ticket: Ticket,
    ) -> Result<Preview, Error> {
        let indexer = self.clone();
        // On a task of its own, so that a client that hangs up frees no memory that is still in use.
        let work = tokio::spawn(async move {
            let busy = |_| Error::Busy("other loads hold the memory for a preview; try again".into());
            let slot = timeout(WAIT_FOR_SLOT, indexer.slots.acquire()).await.map_err(busy)?;
            let _held = (slot.map_err(|_| Error::stopping())?, ticket);
            let resources = Resources {
                scratch_dir: indexer.scratch.join(format!("preview-{:x}", fastrand::u64(..))),
                memory_bytes: indexer.bytes_per_slot() as u64,
                threads: 1,
            };
            let indexer = indexer.clone();
            blocking(move || {
                spec.follow_earlier_types(|name| Handle::current().block_on(indexer.earlier_types(name)));
                let _scratch = Scratch::create(resources.scratch_dir.clone())?;
                let input = Input { name, reader: Box::new(Cursor::new(start)) };
                Ok(dolmen_ingest::preview(spec, input, &resources)?)
            })
            .await
        });
        work.await?
    }
}
