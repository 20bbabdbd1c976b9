//! Refusing what a later release has stored, before any of it is touched.
//!
//! A format's number says most of it. But the catalog also grows by [levels](Command::level) within one
//! format, and opening that of a higher level would do harm: its new fields would be dropped by the next
//! snapshot, and its new commands taken for damage. New forms of segments and events come with a level too.

use std::path::Path;

use dolmen_consensus::{Group, StateMachine};
use dolmen_metadata::{Catalog, Command};
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize};

use crate::Error;
use crate::data_dir::{self, JOURNAL, Locked, METADATA};
use crate::rescue::offline;
use crate::store::Replicated;

/// Changes no file. Damage passes, and is dealt with when the directory is opened.
pub async fn check_directory(Locked { root, .. }: &Locked) -> Result<(), Error> {
    let Some(node_id) = data_dir::node_id(root)? else { return Ok(()) };
    let metadata = root.join(METADATA);
    dolmen_consensus::check_format(&metadata)?;
    dolmen_consensus::check_format(&root.join(JOURNAL))?;
    match Group::<Replicated>::read_stored(offline(&metadata, node_id)).await {
        Ok(catalog) => check_catalog(&catalog, &format!("the catalog in {}", metadata.display())),
        Err(cause @ dolmen_consensus::Error::Open { .. }) if is_whole(&metadata, node_id).await => Err(
            Error::Fault(format!("{cause}. Its checksums are right, so a later release wrote it; run that")),
        ),
        Err(_) => Ok(()),
    }
}

/// A level is used only once every node has it. Until then, an upgrade can be taken back.
pub fn check_catalog(catalog: &Catalog, what: &str) -> Result<(), Error> {
    let (level, own) = (catalog.level(), Command::LEVEL);
    match level > own {
        true => Err(Error::Fault(format!(
            "{what} is at level {level}, but this release reads only up to level {own}; run a later release"
        ))),
        false => Ok(()),
    }
}

async fn is_whole(metadata: &Path, node_id: u64) -> bool {
    Group::<Unread>::read_stored(offline(metadata, node_id)).await.is_ok()
}

/// Stands for any state and any command, so that only damage keeps a store from being read.
#[derive(Debug, Clone, Default, Serialize)]
struct Unread;

impl<'de> Deserialize<'de> for Unread {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        IgnoredAny::deserialize(deserializer).map(|_| Self)
    }
}

impl StateMachine for Unread {
    type Command = Self;
    type Outcome = ();

    fn apply(&mut self, _: Self) {}
}
