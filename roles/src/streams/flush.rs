//! A handoff on demand. Replacing, hiding and backing up act on segments, so each has one made first.

use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{Catalog, Command, Run, StreamCommand, Supervisor};
use dolmen_model::text::quote;
use futures::future::try_join_all;
use tokio::time::timeout;

use crate::links::Links;
use crate::store::Store;
use crate::{Error, journal};

/// Enough to finish the handoff under way and make another, each of a full slice.
const PATIENCE: Duration = Duration::from_secs(120);
/// A slice can be cut only once the last one has been trimmed, which the catalog does not tell.
const CUT_AGAIN_EVERY: Duration = Duration::from_millis(200);

/// Returns once all the events of a data source that queries could see before this call are in segments.
pub async fn flush(store: &Store, links: &Links, data_source: &str) -> Result<(), Error> {
    let catalog = store.read().await?;
    let supervisors = catalog.supervisors().filter(|(_, it)| *it.spec.data_source == *data_source);
    let topics = try_join_all(supervisors.map(|(run, seen)| flush_topic(store, run, seen.clone())));
    let all =
        async { tokio::try_join!(flush_journal(store, links, &catalog, data_source), topics).map(drop) };
    timeout(PATIENCE, all).await.unwrap_or_else(|_| {
        Err(Error::Unavailable(format!(
            "the latest events of {} were not published within {} seconds; see the tasks of the type handoff",
            quote(data_source),
            PATIENCE.as_secs()
        )))
    })
}

async fn flush_journal(
    store: &Store,
    links: &Links,
    catalog: &Catalog,
    data_source: &str,
) -> Result<(), Error> {
    let published = |catalog: &Catalog| catalog.pushed(data_source)?.published;
    if published(catalog).is_none() {
        return Ok(());
    }
    let end = journal::cut(catalog, links, data_source).await?;
    let is_done = |catalog: &Catalog| published(catalog).is_none_or(|offset| offset >= end);
    while timeout(CUT_AGAIN_EVERY, store.wait_for(is_done)).await.is_err() {
        // An election is waited out.
        let _ = journal::cut(&store.latest(), links, data_source).await;
    }
    Ok(())
}

async fn flush_topic(store: &Store, run: Run, seen: Arc<Supervisor>) -> Result<(), Error> {
    // A supervisor changes only once it has nothing that is not published.
    while let catalog = store.latest()
        && let Some(supervisor) = catalog.running(&run)
    {
        let behind = supervisor.partitions.iter().filter(|(number, partition)| {
            seen.partitions.get(*number).is_some_and(|seen| partition.published < seen.visible)
        });
        let (cut, uncut): (Vec<_>, Vec<_>) = behind.partition(|(_, partition)| partition.cut.is_some());
        if !uncut.is_empty() {
            let numbers = uncut.into_iter().map(|(&number, _)| number).collect();
            let _ = store.write(Command::Stream(StreamCommand::Cut(run.clone(), numbers))).await?;
        } else if cut.is_empty() {
            break;
        }
        store.wait_for_change(&catalog, CUT_AGAIN_EVERY).await;
    }
    Ok(())
}
