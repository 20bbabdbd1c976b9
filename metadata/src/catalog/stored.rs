//! The catalog as it is stored, without what can be worked out again.

use std::collections::HashMap;
use std::sync::Arc;

use dolmen_model::{Folds, Interval, Shard};
use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::file::Files;
use crate::{
    File, FileKey, Journal, LookupTiers, NodeRecord, Pushed, Replica, Rule, Supervisor, Task, Timeline, Use,
    Users,
};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Stored {
    version: u64,
    timelines: OrdMap<Arc<str>, Timeline>,
    /// A catalog from a release without clusters has none.
    files: Vec<StoredFile>,
    tasks: OrdMap<Arc<str>, Arc<Task>>,
    ended: imbl::Vector<Arc<str>>,
    ended_background: imbl::Vector<Arc<str>>,
    compacted: u32,
    journal: Option<Arc<Journal>>,
    pushed: OrdMap<Arc<str>, Pushed>,
    supervisors: OrdMap<Arc<str>, Arc<Supervisor>>,
    nodes: Vec<Arc<NodeRecord>>,
    removed: OrdSet<u64>,
    rules: OrdMap<Arc<str>, Arc<[Rule]>>,
    default_rules: Option<Arc<[Rule]>>,
    #[serde(skip_serializing_if = "OrdMap::is_empty")]
    lookups: LookupTiers,
    #[serde(skip_serializing_if = "Users::is_empty")]
    users: Users,
    storage: Option<Arc<str>>,
    term: Term,
    edits: u64,
    revision: u64,
    archived: u64,
}

/// A release from before users would pass over them, and serve everyone. So where there are any, this field
/// takes a form that it cannot decode.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Term {
    Plain(u64),
    Guarded { with_users: u64 },
}

impl Default for Term {
    fn default() -> Self {
        Self::Plain(0)
    }
}

/// What a [`File`] adds to its segment.
#[derive(Serialize, Deserialize)]
struct StoredFile {
    key: FileKey,
    #[serde(default, skip_serializing_if = "is_default")]
    usage: Use,
    #[serde(default, skip_serializing_if = "is_default")]
    offloaded: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    replaces: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    replaces_only: Box<[Interval]>,
    #[serde(default, skip_serializing_if = "is_default")]
    inherited: Box<[(Interval, u64)]>,
    #[serde(default, skip_serializing_if = "is_default")]
    is_compacted: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    is_split: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    folds: Option<Arc<Folds>>,
    #[serde(default, skip_serializing_if = "is_default")]
    shard: Option<Arc<Shard>>,
    replicas: Vec<Replica>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl From<Catalog> for Stored {
    fn from(catalog: Catalog) -> Self {
        let store = |(key, file): (&FileKey, &File)| {
            let File {
                usage,
                offloaded,
                replaces,
                replaces_only,
                inherited,
                is_compacted,
                is_split,
                folds,
                shard,
                replicas,
                ..
            } = file.clone();
            StoredFile {
                key: key.clone(),
                usage,
                offloaded,
                replaces,
                replaces_only,
                inherited,
                is_compacted,
                is_split,
                folds,
                shard,
                replicas,
            }
        };
        let files = catalog.files().map(store).collect();
        let Catalog { version, timelines, tasks, ended, removed, rules, lookups, storage, .. } = catalog;
        let Catalog { term, edits, revision, archived, users, .. } = catalog;
        let Catalog { ended_background, compacted, journal, pushed, supervisors, .. } = catalog;
        Self {
            nodes: catalog.nodes.values().cloned().collect(),
            term: if users.is_empty() { Term::Plain(term) } else { Term::Guarded { with_users: term } },
            default_rules: Some(catalog.default_rules),
            version,
            timelines,
            files,
            tasks,
            ended,
            ended_background,
            compacted,
            journal,
            pushed,
            supervisors,
            removed,
            rules,
            lookups,
            users,
            storage,
            edits,
            revision,
            archived,
        }
    }
}

impl From<Stored> for Catalog {
    fn from(stored: Stored) -> Self {
        let Stored { version, timelines, tasks, ended, removed, rules, lookups, storage, .. } = stored;
        let Stored { term, edits, revision, archived, users, .. } = stored;
        let Stored { ended_background, compacted, journal, pushed, supervisors, .. } = stored;
        let (Term::Plain(term) | Term::Guarded { with_users: term }) = term;
        Self {
            files: join(&timelines, stored.files),
            nodes: stored.nodes.into_iter().map(|node| (node.id, node)).collect(),
            default_rules: stored.default_rules.unwrap_or_else(|| [Rule::last_resort()].into()),
            version,
            timelines,
            tasks,
            ended,
            ended_background,
            compacted,
            journal,
            pushed,
            supervisors,
            removed,
            rules,
            lookups,
            users,
            storage,
            term,
            edits,
            revision,
            archived,
        }
    }
}

fn join(timelines: &OrdMap<Arc<str>, Timeline>, stored: Vec<StoredFile>) -> Files {
    let mut stored: HashMap<FileKey, StoredFile> =
        stored.into_iter().map(|file| (file.key.clone(), file)).collect();
    let mut files = Files::default();
    for timeline in timelines.values() {
        let used = timeline.used().map(|segment| (segment, Use::Used));
        for (segment, usage) in used.chain(timeline.unused().map(|segment| (segment, Use::Unused))) {
            let segment = segment.clone();
            files.insert(match stored.remove(&*segment.file.key) {
                Some(StoredFile {
                    usage,
                    offloaded,
                    replaces,
                    replaces_only,
                    inherited,
                    is_compacted,
                    is_split,
                    folds,
                    shard,
                    replicas,
                    ..
                }) => File {
                    segment,
                    usage,
                    offloaded,
                    replaces,
                    replaces_only,
                    inherited,
                    is_compacted,
                    is_split,
                    folds,
                    shard,
                    replicas,
                },
                // Where it cannot be told, taking a segment for a replacement never shows a row twice.
                None => {
                    let replaced = timeline.may_replace(&segment);
                    File { usage, ..File::new(segment, &replaced) }
                }
            });
        }
    }
    files
}
