//! A handoff on demand. Replacing, hiding and backing up act on segments, so each has one made first.

use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{Catalog, Command, Run, StreamCommand, Supervisor, Task, TaskState};
use dolmen_model::text::quote;
use futures::future::try_join_all;
use tokio::time::{sleep, timeout};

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
    let cause = tokio::select! {
        outcome = all => return outcome,
        later = store.wait_for(|later| stuck(&catalog, later, data_source).is_some()) => {
            format!("their handoffs fail: {}", stuck(&catalog, &later, data_source).unwrap_or_default())
        }
        () = sleep(PATIENCE) => format!("that takes more than {} seconds", PATIENCE.as_secs()),
    };
    Err(Error::Unavailable(format!(
        "the latest events of {} cannot be published, as {cause}",
        quote(data_source)
    )))
}

/// The error of a data source's last handoff, if that has failed since `earlier`, and so did the one before.
fn stuck<'a>(earlier: &Catalog, later: &'a Catalog, data_source: &str) -> Option<&'a str> {
    let ended = later
        .tasks()
        .filter(|it| it.kind == Task::HANDOFF && *it.data_source == *data_source && it.ended.is_some());
    let mut ended: Vec<_> = ended.collect();
    ended.sort_unstable_by_key(|task| task.version);
    let [.., before, last] = ended[..] else { return None };
    match (&before.state, &last.state) {
        (TaskState::Failed { .. }, TaskState::Failed { error }) if last.version > earlier.version() => {
            Some(error)
        }
        _ => None,
    }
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
