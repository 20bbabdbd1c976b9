//! The queries under way, by id, so that a user can cancel one through any node.

use std::collections::HashMap;
use std::sync::Arc;

use dolmen_consensus::peer::Call;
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

/// Tells each of `nodes` that answers.
pub async fn cancel_on(links: &Links, nodes: impl Iterator<Item = u64>, id: &str) {
    let call = CancelQuery { id: id.into() };
    join_all(nodes.map(|node| links.call(node, Patience::LONG, &call))).await;
}
