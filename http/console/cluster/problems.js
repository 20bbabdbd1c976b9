// What is wrong with a cluster, and what to do about it, in plain words.

import { bytes, plural } from "../common/format.js";

/** The share of its capacity at which a node is called nearly full. */
export const FULL = 0.9;

/**
 * The answer of `/dolmen/v1/cluster`, as `docs/api.md` has it.
 * @typedef {object} Cluster
 * @property {boolean} healthy
 * @property {boolean} quorum
 * @property {boolean} changingVoters
 * @property {Id} node
 * @property {Id | null} leaderId
 * @property {string | null} leader
 * @property {string | null} deepStorage
 * @property {string | null} deepStorageError
 * @property {string[]} awaited
 * @property {Id[]} fullDisks
 * @property {{id: string, healthy: boolean}[]} [supervisors] From their own route, if that answers.
 * @property {{voters: Id[], learners: Id[], lost: boolean} | null} journal
 * @property {Member[]} nodes
 * @property {Record<"used" | "unreadable" | "underReplicated" | "underCopied" | "fetching", number>} segments
 *
 * @typedef {object} Member
 * @property {Id} id
 * @property {string} address
 * @property {string[]} roles
 * @property {string} state
 * @property {string} health
 * @property {boolean} voter
 * @property {string} tier
 * @property {string} release
 * @property {number} bytes
 * @property {number} capacity
 * @property {number} served
 *
 * @typedef {number | bigint} Id
 * @typedef {{tone: "bad" | "warning", what: string, advice: string}} Problem
 */

/**
 * The gravest come first.
 * @param {Cluster} cluster
 * @returns {Problem[]}
 */
export function problemsOf(cluster) {
  /** @type {Problem[]} */
  const problems = [];
  /** @type {(tone: Problem["tone"]) => (what: string, advice: string) => void} */
  const add = (tone) => (what, advice) => problems.push({ tone, what, advice });
  const [bad, warn] = [add("bad"), add("warning")];
  const { unreadable, underReplicated, underCopied } = cluster.segments;

  if (!cluster.quorum) {
    const effect = "Writes fail, and queries and this page may be out of date.";
    bad(
      "The cluster has no quorum.",
      `${effect} Start the nodes that are down, or mend the network between them.`,
    );
  }
  if (unreadable) {
    const advice = "Queries that need them fail. Start the nodes that hold them, or restore a backup.";
    bad(`No node can read ${plural(unreadable, "segment")}.`, advice);
  }
  if (cluster.deepStorageError) {
    bad("Deep storage cannot be used.", `Loads and handoffs need it. The cause: ${cluster.deepStorageError}`);
  }
  if (cluster.journal?.lost) {
    const advice = "Pushes fail until its nodes return, or it is given up with DELETE /dolmen/v1/journal.";
    bad("The journal of pushed events is lost.", advice);
  }
  for (const { address } of cluster.nodes.filter(({ id }) => cluster.fullDisks.includes(id))) {
    bad(`${address} takes no events, as its disk is nearly full.`, "Free some, or lower --disk-reserve.");
  }
  for (const { id } of cluster.supervisors?.filter(({ healthy }) => !healthy) ?? []) {
    bad(`The supervisor ${id} is in trouble.`, "The table of streams below tells why.");
  }
  for (const { address, health, state, bytes: used, capacity } of cluster.nodes) {
    if (health === "down") {
      warn(`${address} is down.`, "Start it. If it stays away, its copies are made again on other nodes.");
    } else if (health === "lost") {
      const advice =
        "Its copies are made again on other nodes. Start it, or take it out with dolmen cluster remove.";
      warn(`${address} has been down for a while.`, advice);
    } else if (state !== "up") {
      warn(`${address} is leaving.`, "Leave it running until its copies are on other nodes.");
    } else if (capacity > 0 && Number(used) >= FULL * Number(capacity)) {
      const advice = "Give it more disk or --capacity, add a node, or drop and kill old data.";
      warn(`${address} is nearly full, with ${bytes(used)} of ${bytes(capacity)}.`, advice);
    }
  }
  for (const address of cluster.awaited) {
    warn(`${address} has yet to finish its first start.`, "Start it, and look at its log.");
  }
  const mends = "This mends itself once enough nodes are up and have room.";
  if (underCopied) warn(`Deep storage has too few copies of ${plural(underCopied, "segment")}.`, mends);
  if (underReplicated)
    warn(`The historicals lack ${plural(underReplicated, "replica")} that the rules ask for.`, mends);
  if (cluster.changingVoters) {
    warn("The voters are changing.", "Stop no node until that has ended, as a quorum may need them all.");
  }
  if (!cluster.healthy && !problems.length) {
    warn(
      "The journal of pushed events lacks a voter.",
      "This mends itself once the realtime nodes have caught up.",
    );
  }
  return problems;
}
