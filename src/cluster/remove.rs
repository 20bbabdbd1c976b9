//! `dolmen cluster remove`.

use std::io::{self, Write};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::Value;

use super::{count, fetch, items, text};
use crate::client::Server;
use crate::print;

const POLL_PAUSE: Duration = Duration::from_millis(250);
/// Progress is told no more often than this.
const PROGRESS_PAUSE: Duration = Duration::from_secs(2);
/// How long the cluster may be without a quorum, or out of reach, before the wait is given up.
const SILENCE_MAX: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Options {
    /// The node's id, peer address or HTTP address
    node: String,
    /// Remove a node that is down at once. Files that only it holds are lost
    #[arg(long)]
    force: bool,
    /// Return once the removal has begun
    #[arg(long)]
    no_wait: bool,
    /// Keep a node that is draining after all
    #[arg(long, conflicts_with_all = ["force", "no_wait"])]
    cancel: bool,
    #[command(flatten)]
    server: Server,
}

pub fn run(Options { node, force, no_wait, cancel, server }: &Options) -> Result<()> {
    let cluster = fetch(server)?;
    let id = find(&cluster, node)?;
    let route = server.route(&["dolmen", "v1", "cluster", "nodes", &id.to_string()]);
    if *cancel {
        server.body(server.agent()?.delete(route).query("cancel", "true").call())?;
        return print(format!("Node {id} stays in the cluster.\n"));
    }
    let request = server.agent()?.delete(route).query("force", force.to_string());
    let (sender, farewell) = mpsc::channel();
    if cluster["node"] == *id && !no_wait {
        // This node exits once it has left, but first answers the requests that it has taken.
        thread::spawn(move || sender.send(request.query("wait", "true").call()));
    } else {
        server.body(request.call())?;
    }
    if *no_wait {
        return print(format!("Node {id} is leaving. `dolmen cluster status` shows how far it is.\n"));
    }
    // If the node that was asked fails, the others may be within reach.
    let others = items(&cluster["nodes"]).filter(|node| node["id"] != *id);
    let others: Vec<_> =
        others.filter_map(|node| Some((&node["id"], server.at(text(&node["address"]))?))).collect();
    let witnesses = [(&cluster["node"], server)].into_iter().chain(others.iter().map(|(id, it)| (*id, it)));
    await_removal(id, witnesses.collect(), || {
        farewell.try_recv().map_or(Ok(false), |response| server.body(response).map(|_| true))
    })?;
    print(format!("Node {id} has left the cluster.\n"))
}

/// The id of the one node that `name` stands for.
fn find<'a>(cluster: &'a Value, name: &str) -> Result<&'a Value> {
    let (id, address) =
        (name.parse::<u64>().ok(), name.split_once("://").map_or(name, |it| it.1).trim_end_matches('/'));
    let is_named = |node: &&Value| {
        id.is_some_and(|id| node["id"] == id) || node["address"] == address || node["peerAddress"] == address
    };
    match items(&cluster["nodes"]).filter(is_named).collect::<Vec<_>>().as_slice() {
        [] => bail!("no node has the id or address {name}; `dolmen cluster status` lists them"),
        [node] => Ok(&node["id"]),
        several => {
            let ids = several.iter().map(|node| format!("{} ({})", node["id"], text(&node["state"])));
            bail!(
                "several nodes have the address {name}; give one of the ids {}",
                ids.collect::<Vec<_>>().join(", ")
            )
        }
    }
}

/// Asks `witnesses`, which are nodes by id, until one no longer lists the node or `has_said_so` itself.
fn await_removal(
    id: &Value,
    mut witnesses: Vec<(&Value, &Server)>,
    has_said_so: impl Fn() -> Result<bool>,
) -> Result<()> {
    let (mut heard, mut told) = (Instant::now(), None::<(Instant, String)>);
    while heard.elapsed() < SILENCE_MAX {
        if has_said_so()? {
            return Ok(());
        }
        // From here, a node's address may lead to a node of another cluster, as a loopback one does.
        let (witness, server) = witnesses[0];
        match fetch(server).ok().filter(|cluster| cluster["node"] == *witness && cluster["quorum"] == true) {
            None => witnesses.rotate_left(1),
            Some(cluster) => {
                heard = Instant::now();
                let Some(node) = items(&cluster["nodes"]).find(|node| node["id"] == *id) else {
                    return Ok(());
                };
                if told.is_some() && node["state"] == node["health"] {
                    bail!("the removal of node {id} was cancelled");
                }
                let line = progress(node);
                let is_news =
                    told.as_ref().is_none_or(|(at, last)| *last != line && at.elapsed() >= PROGRESS_PAUSE);
                // Until its state shows it, the request may yet be refused.
                if is_news && node["state"] != node["health"] {
                    let _ = writeln!(io::stderr(), "{line}");
                    told = Some((heard, line));
                }
            }
        }
        thread::sleep(POLL_PAUSE);
    }
    bail!(
        "no node with a quorum has answered for {} seconds; the removal of node {id} goes on when there is one",
        SILENCE_MAX.as_secs()
    )
}

fn progress(node: &Value) -> String {
    let (id, files) = (&node["id"], count(&node["files"], "file"));
    match (text(&node["state"]), text(&node["health"])) {
        ("removing", _) => format!("Removing node {id}"),
        _ if node["files"] == 0 => format!("Waiting for node {id} to end its tasks and give up any vote"),
        (_, "up") => format!("Waiting for node {id} to hand over {files}, which others need room for"),
        _ => format!("Node {id} is down; waiting for others to hold its {files}. --force does not wait"),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn finds_a_node_by_id_or_address() {
        let cluster = json!({"nodes": [
            {"id": 1, "address": "a:1", "peerAddress": "a:2", "state": "lost"},
            {"id": 2, "address": "a:1", "peerAddress": "a:3", "state": "up"},
            {"id": 3, "address": "b:1", "peerAddress": "b:2", "state": "up"},
        ]});
        let find =
            |name| find(&cluster, name).map(Value::to_string).unwrap_or_else(|error| error.to_string());
        assert_eq!(["2", "a:2", "b:1", "http://b:1/"].map(find), ["2", "1", "3", "3"]);
        assert!(find("a:1").ends_with("the ids 1 (lost), 2 (up)"));
        assert!(find("4").starts_with("no node has"));
    }
}
