//! Where each node is.
//!
//! The membership changes only with a quorum, and nodes that have all moved have none until they find
//! each other. So what a node says of itself goes before what is recorded.

use std::collections::HashMap;

use parking_lot::RwLock;

#[derive(Default)]
pub struct Book(RwLock<HashMap<u64, Addresses>>);

#[derive(Default)]
struct Addresses {
    recorded: Option<String>,
    heard: Option<String>,
}

impl Book {
    pub fn address(&self, id: u64) -> Option<String> {
        self.0.read().get(&id).and_then(|known| known.heard.clone().or_else(|| known.recorded.clone()))
    }

    pub fn record(&self, id: u64, address: &str) {
        let mut book = self.0.write();
        let known = book.entry(id).or_default();
        // A record that changes tells of a move, of which this node may not have heard.
        if known.recorded.replace(address.to_owned()).is_some_and(|before| before != address) {
            known.heard = None;
        }
    }

    pub fn hear(&self, id: u64, address: &str) {
        if self.0.read().get(&id).is_none_or(|known| known.heard.as_deref() != Some(address)) {
            self.0.write().entry(id).or_default().heard = Some(address.to_owned());
        }
    }
}
