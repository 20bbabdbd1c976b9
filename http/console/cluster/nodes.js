// The cluster's health, and its nodes.

import { h } from "../common/dom.js";
import { bytes, number, plural } from "../common/format.js";
import { table } from "../common/table.js";
import { badge, card, notice, stats } from "../common/widgets.js";
import { FULL, problemsOf } from "./problems.js";

/** @typedef {import("./problems.js").Cluster} Cluster */
/** @typedef {import("./problems.js").Member} Member */

/** @param {Cluster} cluster */
export function overview(cluster) {
  const { nodes, segments, leader, deepStorage } = cluster;
  const problems = problemsOf(cluster).map((it) => notice(it.tone, h("strong", {}, it.what), " ", it.advice));
  const alone =
    "It is a single node, so only backups or external deep storage guard against the loss of its disk.";
  const well = nodes.length > 1 ? "Every node is up, and every segment has its copies." : alone;
  const up = nodes.filter(({ health }) => health === "up").length;
  const held = nodes.reduce((total, node) => total + Number(node.bytes), 0);
  const lacking = segments.underReplicated + segments.underCopied + segments.unreadable;
  const moving = segments.fetching ? `${number(segments.fetching)} to fetch` : "Nothing to fetch";
  return h(
    "div",
    { class: "stack" },
    problems.length ? problems : notice("good", h("strong", {}, "The cluster is healthy."), " ", well),
    stats([
      [
        cluster.quorum ? "Nodes up" : "Nodes last known up",
        `${up} of ${nodes.length}`,
        plural(nodes.filter(({ voter }) => voter).length, "voter"),
      ],
      ["Leader", leader ?? "None", cluster.quorum ? "With a quorum" : "Without a quorum"],
      [
        "Segments",
        number(segments.used),
        segments.unreadable ? `${segments.unreadable} unreadable` : "All readable",
      ],
      ["Replication", lacking ? "Behind" : "Complete", moving],
      ["On disk", bytes(held), `Deep storage: ${deepStorage ?? "built in"}`],
    ]),
    card("Nodes", nodeTable(cluster)),
  );
}

/** @param {Cluster} cluster */
function nodeTable({ nodes, node, leaderId, quorum }) {
  /** @param {Member} member */
  const name = ({ id, address }) => [
    h("strong", { title: `The node's id is ${id}` }, address),
    id === leaderId && [" ", badge("leader", "good")],
    id === node && [" ", badge("this node")],
  ];
  /** @param {Member} member */
  const state = ({ id, state, health }) => {
    // It takes a quorum to record that a node is down.
    if (!quorum && id !== node) return badge(`last known ${state}`, "warning");
    return badge(state, health !== "up" ? "bad" : state === "up" ? "good" : "warning");
  };
  /** @param {Member} member */
  const disk = ({ bytes: used, capacity }) => {
    const share = Math.min(Number(used) / Number(capacity), 1) || 0;
    const bar = h("span", {
      class: share >= FULL ? "meter full" : "meter",
      style: { "--share": `${100 * share}%` },
    });
    return capacity ? [bar, `${bytes(used)} of ${bytes(capacity)}`] : bytes(used);
  };
  const sorted = nodes.toSorted((a, b) => a.address.localeCompare(b.address, "en", { numeric: true }));
  return table("Nodes", sorted, [
    { title: "Address", cell: name },
    { title: "State", cell: state },
    { title: "Roles", cell: ({ roles }) => roles.join(", "), kind: "prose" },
    { title: "Votes", cell: ({ voter }) => (voter ? "yes" : "no") },
    { title: "Tier", cell: ({ tier }) => (tier === "_default_tier" ? "default" : tier) },
    { title: "Segments served", cell: ({ served }) => number(served), kind: "number" },
    { title: "Disk", cell: disk },
    { title: "Release", cell: ({ release }) => release },
  ]);
}
