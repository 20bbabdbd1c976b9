//! The queries under way, by id, so that a user can cancel one through any node.

use std::collections::HashMap;
use std::sync::Arc;

use dolmen_consensus::peer::Call;
use dolmen_metadata::Catalog;
use futures::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::Error;
use crate::links::{Links, Patience};

#[derive(Serialize, Deserialize)]
struct CancelQuery {
    id: String,
}

impl Call for CancelQuery {
    const NAME: &'static str = "cancel-query";
    type Reply = Result<(), Error>;
}

/// Users choose ids, so several queries may share one. Each has a number too.
#[derive(Clone, Default)]
pub struct Running(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    queries: HashMap<u64, (String, CancellationToken)>,
    next: u64,
}

/// A query's place in the table, until it is dropped.
pub struct Entry {
    table: Running,
    number: u64,
    pub cancelled: CancellationToken,
}

impl Running {
    pub fn new(links: &Links) -> Self {
        let running = Self::default();
        let table = running.0.clone();
        links.peers.handle(move |CancelQuery { id }| {
            table
                .lock()
                .queries
                .values()
                .filter(|(other, _)| *other == id)
                .for_each(|(_, token)| token.cancel());
            async { Ok(()) }
        });
        running
    }

    pub fn count(&self) -> usize {
        self.0.lock().queries.len()
    }

    pub fn enter(&self, id: &str) -> Entry {
        let (mut table, cancelled) = (self.0.lock(), CancellationToken::new());
        table.next += 1;
        let number = table.next;
        table.queries.insert(number, (id.into(), cancelled.clone()));
        Entry { table: self.clone(), number, cancelled }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.table.0.lock().queries.remove(&self.number);
    }
}

/// Tells every node, as the query may be the very reason that one seems to be down. Only those that
/// should answer are waited for.
pub async fn cancel_everywhere(links: &Links, catalog: &Catalog, id: &str) {
    let tell = |node: u64| {
        let (links, call) = (links.clone(), CancelQuery { id: id.into() });
        tokio::spawn(async move { links.call(node, Patience::LONG, &call).await })
    };
    let mut awaited = vec![tell(links.own_id())];
    for node in catalog.nodes().filter(|node| node.id != links.own_id()) {
        let told = tell(node.id);
        awaited.extend(links.trusts(node).then_some(told));
    }
    join_all(awaited).await;
}
