//! Taking segments out of use, and back.

use std::collections::BTreeSet;

use dolmen_metadata::{Catalog, Command, FileKey, SegmentRecord, Timeline};
use dolmen_model::{Invalid, invalid};

use super::{Admin, Selection};
use crate::Error;
use crate::error::blocking;
use crate::store::now;
use crate::streams::flush;

impl Admin {
    /// Marks segments used or unused in one step, and returns how many changed.
    ///
    /// Marking a replaced segment used undoes its replacement, so only an id or a version selects one.
    /// It stays unused for as long as its replacement is used.
    pub async fn mark(&self, data_source: String, selection: Selection, used: bool) -> Result<usize, Error> {
        // Events that have been acknowledged are hidden like any other rows of their time.
        if !used && !matches!(selection, Selection::Ids(_)) {
            flush(&self.store, &self.links, &data_source).await?;
        }
        let _turn = self.marking.lock().await;
        let select = move |catalog: &Catalog, _| {
            let empty = Timeline::default();
            let timeline = catalog.timeline(&data_source).unwrap_or(&empty);
            if used { to_use(timeline, &selection) } else { Ok(to_hide(timeline, &selection)) }
        };
        let keys = self.inspect(select).await??;
        if keys.is_empty() {
            return Ok(0);
        }
        let command = match used {
            true => Command::MarkUsed { keys: keys.clone(), at: now() },
            false => Command::MarkUnused { keys: keys.clone() },
        };
        self.store.write(command).await??;
        let after = self.store.latest();
        let has_changed = move |key: &&FileKey| after.file(key).is_some_and(|file| file.is_used()) == used;
        blocking(move || Ok(keys.iter().filter(has_changed).count())).await
    }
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
