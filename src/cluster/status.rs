//! `dolmen cluster status`.

use anyhow::Result;
use serde_json::{Value, json};

use super::{PATIENCE, count, fetch, items, text};
use crate::client::{Server, read_json};
use crate::query::Format;
use crate::{print, table};

#[derive(clap::Args)]
pub struct Options {
    /// How to print it
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    server: Server,
}

pub fn run(Options { format, server }: &Options) -> Result<()> {
    let mut cluster = fetch(server)?;
    match format {
        Format::Table => {
            if cluster["quorum"] == true {
                cluster["supervisors"] = supervisors(server).unwrap_or_default();
            }
            print(render(&cluster))
        }
        Format::Json => print(format!("{cluster}\n")),
    }
}

/// What keeps this from being answered shows in the rest of the status.
fn supervisors(server: &Server) -> Result<Value> {
    let request =
        server.agent()?.get(server.route(&["druid", "indexer", "v1", "supervisor"])).query("state", "true");
    read_json(server.body(request.config().timeout_global(Some(PATIENCE / 4)).build().call())?)
}

fn render(cluster: &Value) -> String {
    let nodes: Vec<Value> = items(&cluster["nodes"]).map(|node| row(node, cluster)).collect();
    let storage = cluster["deepStorage"].as_str().unwrap_or("built in");
    let mut lines =
        vec![format!("{} in use. Deep storage: {storage}", count(&cluster["segments"]["used"], "segment"))];
    lines.extend(findings(cluster));
    let lines: String = lines.iter().map(|line| table::printable(line) + "\n").collect();
    format!("{}\n{lines}", table::of_objects(&nodes))
}

fn row(node: &Value, cluster: &Value) -> Value {
    let vote = match node["voter"] == true {
        true if node["id"] == cluster["leaderId"] && node["health"] == "up" => "leader",
        true => "voter",
        false => "learner",
    };
    let roles: Vec<&str> = items(&node["roles"]).map(text).collect();
    json!({
        "id": node["id"],
        "address": node["address"],
        "peer address": node["peerAddress"],
        "state": node["state"],
        "vote": vote,
        "roles": if roles.len() == dolmen_roles::Role::ALL.len() { "all".into() } else { roles.join(",") },
        "tier": node["tier"],
        "served": node["served"],
        "files": node["files"],
        "disk": format!("{} of {}", size(&node["bytes"]), size(&node["capacity"])),
        "release": node["release"],
    })
}

fn size(bytes: &Value) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let bytes = bytes.as_u64().unwrap_or(0);
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}", bytes as f64 / 1024_u64.pow(power) as f64, UNITS[power as usize]),
    }
}

/// A sentence for each thing that is wrong or under way.
fn findings(cluster: &Value) -> Vec<String> {
    let full = items(&cluster["fullDisks"]).map(|id| {
        format!("Node {id} takes no events, as its disk is nearly full. Free some, or lower --disk-reserve.")
    });
    let troubled = items(&cluster["supervisors"]).filter(|it| it["healthy"] == false).map(|it| {
        format!(
            "The supervisor {} is in trouble ({}). Its status tells why.",
            it["id"],
            text(&it["detailedState"])
        )
    });
    let mut lines = Vec::from_iter(full.chain(troubled));
    if cluster["healthy"] == true && lines.is_empty() {
        lines.push("The cluster is healthy.".into());
    }
    if cluster["quorum"] == false {
        lines.push(
            "This node cannot reach a majority of the voters, so writes fail and all this may be out of date. \
             Start the nodes that are stopped."
                .into(),
        );
    }
    lines.extend(
        items(&cluster["awaited"]).map(|peer| format!("The node at {} has yet to join.", text(peer))),
    );
    if cluster["changingVoters"] == true {
        lines.push("The voters are changing. Stop no node until that is done.".into());
    }
    lines.extend(
        cluster["deepStorageError"]
            .as_str()
            .map(|cause| format!("Loads fail, as deep storage cannot be used: {cause}")),
    );
    for node in items(&cluster["nodes"]) {
        let id = &node["id"];
        let remove = format!("dolmen cluster remove {id}");
        let finding = match text(&node["state"]) {
            "down" => "is down. Start it, or its files will be copied to other nodes.".into(),
            "lost" => format!(
                "has been down for so long that its copies no longer count. Start it, or run `{remove}`."
            ),
            "draining" if node["health"] != "up" => format!(
                "is to leave, but is down. Start it, or run `{remove} --force` to give up what only it holds."
            ),
            "draining" => format!(
                "is leaving, and has {} to hand over. That waits while the others lack room; `{remove} --cancel` keeps it.",
                count(&node["files"], "file")
            ),
            "removing" => "is being removed.".into(),
            _ => continue,
        };
        lines.push(format!("Node {id} at {} {finding}", text(&node["address"])));
    }
    let journal = &cluster["journal"];
    if journal["lost"] == true {
        lines.push(
            "The journal has lost its quorum for good, so pushes fail. If one of two voters is left, it goes on \
             once it runs. Otherwise `dolmen cluster recover` on a voter that is left keeps its events, and \
             `DELETE /dolmen/v1/journal` gives up those that were not in segments."
                .into(),
        );
    }
    lines.extend(
        items(&journal["learners"]).map(|id| format!("Node {id} is joining or leaving the journal.")),
    );
    let totals = [
        ("unreadable", "No node that is up can read", "segment", ", so some queries fail"),
        ("underReplicated", "The historicals have yet to serve", "replica", " that the rules ask for"),
        ("underCopied", "Deep storage has too few copies of", "segment", ""),
        ("fetching", "Nodes are fetching", "file", ""),
        ("releasing", "Nodes are deleting", "file", " that they no longer need"),
    ];
    for (key, before, noun, after) in totals {
        let total = &cluster["segments"][key];
        if total.as_u64().is_some_and(|total| total > 0) {
            lines.push(format!("{before} {}{after}.", count(total, noun)));
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn says_what_is_wrong() {
        let node = |id: u64, state: &str, health: &str| json!({"id": id, "address": format!("h{id}:1"), "state": state, "health": health, "files": 1});
        let cluster = json!({
            "quorum": true, "healthy": false, "awaited": ["h9:2"], "changingVoters": true,
            "nodes": [node(1, "up", "up"), node(2, "draining", "up"), node(3, "draining", "down")],
            "segments": {"unreadable": 2, "underReplicated": 0, "underCopied": 1},
        });
        let expected = [
            "The node at h9:2 has yet to join.",
            "The voters are changing. Stop no node until that is done.",
            "Node 2 at h2:1 is leaving, and has 1 file to hand over. That waits while the others lack room; \
             `dolmen cluster remove 2 --cancel` keeps it.",
            "Node 3 at h3:1 is to leave, but is down. Start it, or run `dolmen cluster remove 3 --force` to give \
             up what only it holds.",
            "No node that is up can read 2 segments, so some queries fail.",
            "Deep storage has too few copies of 1 segment.",
        ];
        assert_eq!(findings(&cluster), expected);
    }

    #[test]
    fn a_stream_in_trouble_is_not_called_healthy() {
        let supervisors =
            json!([{"id": "a", "healthy": true}, {"id": "b", "healthy": false, "detailedState": "LOST"}]);
        let lines = findings(&json!({"healthy": true, "supervisors": supervisors}));
        assert_eq!(lines, ["The supervisor \"b\" is in trouble (LOST). Its status tells why."]);
    }

    #[test]
    fn tells_the_leader_from_nodes_with_the_same_address() {
        let cluster = json!({"leader": "127.0.0.1:8888", "leaderId": 2});
        let node = |id| json!({"id": id, "address": "127.0.0.1:8888", "voter": true, "health": "up"});
        assert_eq!([1, 2].map(|id| row(&node(id), &cluster)["vote"].take()), ["voter", "leader"]);
    }

    #[test]
    fn shows_sizes_in_the_largest_unit() {
        assert_eq!(
            [0, 1023, 1536, u64::MAX].map(|bytes| size(&bytes.into())),
            ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]
        );
    }
}
