//! Taking segments out of use, and back.

use std::collections::BTreeSet;
use std::sync::Arc;

use dolmen_metadata::{Catalog, Command, File, FileKey, Refusal, SegmentRecord, Timeline};
use dolmen_model::{Invalid, invalid};

use super::{Admin, Selection};
use crate::Error;
use crate::error::blocking;
use crate::store::now;
use crate::streams::flush;

const ATTEMPTS_MAX: usize = 20;

impl Admin {
    /// Marks segments used or unused in one step, and returns how many changed.
    ///
    /// Marking a replaced segment used undoes its replacement, so only an id or a version selects one.
    /// It stays unused for as long as its replacement is used.
    pub async fn mark(&self, data_source: String, selection: Selection, used: bool) -> Result<usize, Error> {
        // Events that have been acknowledged are hidden like any other rows of their time.
        if !used
            && !matches!(selection, Selection::Ids(_))
            && let Err(error) = flush(&self.store, &self.links, &data_source).await
        {
            // Handoffs may be failing for want of the room that this is meant to make.
            let count = self.mark_segments(data_source, selection, used).await?;
            return Err(Error::Unavailable(format!(
                "{count} segments were marked unused, but {error}; ask again to hide those too"
            )));
        }
        self.mark_segments(data_source, selection, used).await
    }

    async fn mark_segments(
        &self,
        data_source: String,
        selection: Selection,
        used: bool,
    ) -> Result<usize, Error> {
        let _turn = self.marking.lock().await;
        let (request, mut earlier) = (Arc::new((data_source, selection)), None::<(Catalog, Vec<FileKey>)>);
        for _ in 0..ATTEMPTS_MAX {
            let (request, refused) = (request.clone(), earlier.take());
            let look = move |catalog: &Catalog, _| {
                let (data_source, selection) = &*request;
                if let Some((then, keys)) = refused {
                    check_still_selected(catalog, data_source, selection, (&then, &keys))?;
                }
                select(catalog, data_source, selection, used).map(|keys| (catalog.clone(), keys))
            };
            let (catalog, keys) = self.inspect(look).await??;
            if keys.is_empty() {
                return Ok(0);
            }
            let command = match (used, self.store.latest().level() >= Command::COMPACTION_LEVEL) {
                (true, _) => Command::MarkUsed { keys: keys.clone(), at: now() },
                (false, true) => Command::Hide { keys: keys.clone() },
                (false, false) => Command::MarkUnused { keys: keys.clone() },
            };
            match self.store.write(command).await? {
                // A compaction has moved some of the rows, so they are looked for again.
                Err(Refusal::InputsChanged) => {
                    earlier = Some((catalog, keys));
                    continue;
                }
                outcome => outcome?,
            }
            let after = self.store.latest();
            let has_changed =
                move |key: &&FileKey| after.file(key).is_some_and(|file| file.is_used()) == used;
            return blocking(move || Ok(keys.iter().filter(has_changed).count())).await;
        }
        Err(Error::Unavailable("the segments keep being compacted, so none was marked; try again".into()))
    }
}

fn select(
    catalog: &Catalog,
    data_source: &str,
    selection: &Selection,
    used: bool,
) -> Result<Vec<FileKey>, Invalid> {
    let empty = Timeline::default();
    let timeline = catalog.timeline(data_source).unwrap_or(&empty);
    // Its rows are in a segment with others now, and it would be wrong to pass over them in silence.
    let is_gone = |segment: &&Arc<SegmentRecord>| {
        selection.has(segment) && catalog.file(&segment.file.key).is_some_and(File::is_compacted)
    };
    if let Selection::Ids(_) = selection
        && let Some(segment) = timeline.unused().find(is_gone)
    {
        let id = &segment.id;
        return Err(invalid!(
            "the segment {id} has been compacted, so none was marked; list the segments again"
        ));
    }
    if used { to_use(timeline, selection) } else { Ok(to_hide(timeline, selection)) }
}

/// Fails if a compaction since `then` has put rows of the selected `keys` into a segment that is not selected,
/// such as a wider one.
fn check_still_selected(
    catalog: &Catalog,
    data_source: &str,
    selection: &Selection,
    (then, keys): (&Catalog, &[FileKey]),
) -> Result<(), Invalid> {
    let heirs = catalog.heirs(data_source, keys.iter().filter_map(|key| catalog.file(key)));
    let mut new = heirs.into_iter().map(|heir| &heir.segment).filter(|it| then.file(&it.file.key).is_none());
    new.find(|segment| !selection.has(segment)).map_or(Ok(()), |segment| {
        let id = &segment.id;
        Err(invalid!(
            "some of the rows have just been compacted into {id}, so none was marked; list the segments again"
        ))
    })
}

fn to_hide(timeline: &Timeline, selection: &Selection) -> Vec<FileKey> {
    timeline.used().filter(|segment| selection.has(segment)).map(|segment| key(segment)).collect()
}

fn to_use(timeline: &Timeline, selection: &Selection) -> Result<Vec<FileKey>, Invalid> {
    if let Selection::Ids(ids) = selection {
        let mut unknown: BTreeSet<_> = ids.iter().collect();
        timeline.used().chain(timeline.unused()).for_each(|segment| _ = unknown.remove(&segment.id));
        if let Some(id) = unknown.first() {
            return Err(invalid!("there is no segment {id}, so none was marked; it may have been deleted"));
        }
    }
    let is_named = matches!(selection, Selection::Ids(_) | Selection::Within(_, Some(_)));
    let selected = timeline.unused().filter(|segment| selection.has(segment));
    Ok(selected.filter(|segment| is_named || !timeline.hides(segment)).map(|segment| key(segment)).collect())
}

fn key(segment: &SegmentRecord) -> FileKey {
    segment.file.key.as_str().into()
}
