//! What a node can ask of the journal without holding it.

use std::collections::HashMap;
use std::sync::Arc;

use dolmen_consensus::peer::Call;
use dolmen_metadata::Catalog;
use serde::{Deserialize, Serialize};

use super::{Entry, Journal};
use crate::Error;
use crate::links::{Links, Patience};

#[derive(Serialize, Deserialize)]
struct ReadEnds {}

impl Call for ReadEnds {
    const NAME: &'static str = "read-journal-ends";
    type Reply = Result<HashMap<Arc<str>, u64>, Error>;
}

#[derive(Serialize, Deserialize)]
struct CutJournal {
    data_source: Arc<str>,
}

impl Call for CutJournal {
    const NAME: &'static str = "cut-journal";
    type Reply = Result<u64, Error>;
}

/// The journal's members, from the best to ask: those that should answer, the voters, this node.
pub fn holders(catalog: &Catalog, links: &Links) -> Vec<u64> {
    let Some(journal) = catalog.journal() else { return Vec::new() };
    let mut nodes: Vec<_> = journal.members.iter().filter_map(|&id| catalog.node(id)).collect();
    nodes.sort_by_key(|it| (!links.trusts(it), !journal.voters.contains(&it.id), it.id != links.own_id()));
    nodes.into_iter().map(|node| node.id).collect()
}

/// For each data source, the offset after all that was acknowledged before this call.
pub async fn ends(catalog: &Catalog, links: &Links) -> Result<HashMap<Arc<str>, u64>, Error> {
    ask_any(catalog, links, &ReadEnds {}).await
}

/// Has a slice of a data source handed off, unless one is due already, and returns its [end](ends).
pub async fn cut(catalog: &Catalog, links: &Links, data_source: &str) -> Result<u64, Error> {
    ask_any(catalog, links, &CutJournal { data_source: data_source.into() }).await
}

async fn ask_any<T, C>(catalog: &Catalog, links: &Links, call: &C) -> Result<T, Error>
where
    C: Call<Reply = Result<T, Error>>,
{
    let mut cause = None;
    for node in holders(catalog, links) {
        match links.call(node, Patience::SHORT, call).await {
            Ok(reply) => return Ok(reply),
            Err(error) => _ = cause.get_or_insert(error.to_string()),
        }
    }
    let cause = cause.unwrap_or_else(|| "the nodes that held it have been removed".into());
    Err(Error::Unavailable(format!("the journal of pushed events is unavailable: {cause}")))
}

impl Journal {
    pub(super) fn answer_peers(self: &Arc<Self>) {
        let journal = self.clone();
        self.links.peers.handle(move |ReadEnds {}| journal.clone().read_ends());
        let journal = self.clone();
        self.links.peers.handle(move |CutJournal { data_source }| journal.clone().cut(data_source));
    }

    async fn read_ends(self: Arc<Self>) -> Result<HashMap<Arc<str>, u64>, Error> {
        let replica = self.replica_of(&*self.store.read().await?).await?;
        Ok(replica.group.read().await?.sources().map(|(name, source)| (name.clone(), source.end)).collect())
    }

    async fn cut(self: Arc<Self>, data_source: Arc<str>) -> Result<u64, Error> {
        let replica = self.replica_of(&*self.store.read().await?).await?;
        let ledger = replica.group.read().await?;
        let Some(source) = ledger.source(&data_source) else { return Ok(0) };
        if source.cut.is_none() && source.count() > 0 {
            replica.group.write(Entry::Cut(data_source)).await?;
        }
        Ok(source.end)
    }
}
