//! Which nodes answer, and can call back. The pings stay out of the log: only a change is committed.
//!
//! Silence is measured on the leader's own clock, from the first ping that it saw go unanswered. So a new
//! leader starts counting again, and one that was itself frozen blames nobody for that time.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use dolmen_metadata::{Catalog, Health, Order};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::Term;
use crate::links::Contact;
use crate::store::now;

const PING_EVERY: Duration = Duration::from_millis(300);
const PING_TIMEOUT: Duration = Duration::from_secs(1);
const DOWN_AFTER: Duration = Duration::from_secs(2);
/// A node that comes back from a pause or a partition within this time goes on with its tasks.
const FAIL_TASKS_AFTER: Duration = Duration::from_secs(10);

/// For each node that has been pinged, since when it has not answered.
#[derive(Default)]
pub struct Silences(Mutex<HashMap<u64, Option<Instant>>>);

impl Silences {
    /// Whether the node answered its last ping.
    pub fn answers(&self, node: u64) -> bool {
        self.0.lock().get(&node) == Some(&None)
    }

    pub fn is_silent_for(&self, node: u64, time: Duration) -> bool {
        self.0.lock().get(&node).copied().flatten().is_some_and(|since| since.elapsed() >= time)
    }

    pub fn record(&self, answers: impl Iterator<Item = (u64, bool)>) {
        let mut silences = self.0.lock();
        let since = |node| silences.get(&node).copied().flatten().unwrap_or_else(Instant::now);
        *silences = answers.map(|(node, answered)| (node, (!answered).then(|| since(node)))).collect();
    }
}

impl Term<'_> {
    pub(super) async fn watch_health(&self, silences: &Silences) {
        let (store, links) = (&self.of.store, &self.of.links);
        let mut earlier = store.latest();
        loop {
            let members = store.status().members.into_iter().map(|member| member.id);
            let nodes: BTreeSet<u64> = earlier.nodes().map(|node| node.id).chain(members).collect();
            let answers = join_all(nodes.iter().map(|&node| links.contact(node, PING_TIMEOUT))).await;
            // A node that can call nobody does none of its work. If most seem so, it is this one that is at fault.
            let count = |contact| answers.iter().filter(|&&it| it == contact).count();
            // Its own answer is among them, and proves nothing.
            let is_own_fault = count(Contact::OneWay) >= count(Contact::BothWays);
            let is_well = |contact| contact != Contact::None && (contact != Contact::OneWay || is_own_fault);
            let catalog = store.latest();
            // A node that has registered again since its ping was sent has spoken too.
            let is_back = |id| {
                let health = |catalog: &Catalog| catalog.node(id).map(|node| node.health);
                health(&catalog) == Some(Health::Up) && health(&earlier) != Some(Health::Up)
            };
            silences.record(
                nodes.into_iter().zip(&answers).map(|(id, &answer)| (id, is_well(answer) || is_back(id))),
            );

            let orders = self.judge(&catalog, silences);
            // If this fails, the next round finds the same again.
            let _ = if orders.is_empty() { Ok(()) } else { self.order(&catalog, orders).await };
            earlier = store.latest();
            sleep(PING_EVERY).await;
        }
    }

    fn judge(&self, catalog: &Catalog, silences: &Silences) -> Vec<Order> {
        let (lost_after, mut orders) = (self.of.settings.replace_after.max(DOWN_AFTER), Vec::new());
        for node in catalog.nodes() {
            let health = match node.health {
                _ if silences.answers(node.id) => Health::Up,
                _ if silences.is_silent_for(node.id, lost_after) => Health::Lost,
                Health::Up if silences.is_silent_for(node.id, DOWN_AFTER) => Health::Down,
                unchanged => unchanged,
            };
            if health != node.health {
                tracing::warn!(
                    node = node.id,
                    address = node.info.peer_address,
                    ?health,
                    "a node's health has changed"
                );
                orders.push(Order::SetHealth { node: node.id, health });
            }
        }
        let is_gone =
            |node| catalog.is_removed(node) || silences.is_silent_for(node, FAIL_TASKS_AFTER.min(lost_after));
        orders.extend(catalog.running_tasks().filter(|task| is_gone(task.node)).map(|task| {
            let node = self.of.links.name(task.node);
            let error = format!("{node} was lost while it ran the task, {}", task.consequence());
            Order::FailTask { task: task.id.clone(), error, at: now() }
        }));
        orders
    }
}
