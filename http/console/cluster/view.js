// Cluster: each part is asked for on its own, as without a quorum or a right only some can answer.

import { get } from "../common/api.js";
import { fill, h } from "../common/dom.js";
import { livePanel } from "../common/panel.js";
import { card, heading } from "../common/widgets.js";
import { overview } from "./nodes.js";
import { loadStreams, loadTasks, streamTable, taskTable } from "./work.js";

/** @type {import("../main.js").View} */
export function showCluster(page, _params, signal) {
  const streams = livePanel(signal, () => loadStreams(signal), streamTable);
  const tasks = livePanel(signal, () => loadTasks(signal), taskTable);
  fill(
    page,
    heading("Cluster", h("span", { class: "muted" }, "Refreshed every few seconds")),
    livePanel(signal, () => loadCluster(signal), overview),
    card("Streams", streams),
    card("Tasks", tasks),
  );
}

/** @param {AbortSignal} signal */
async function loadCluster(signal) {
  const cluster = await get("dolmen/v1/cluster", signal);
  if (!cluster.quorum) return cluster;
  // The table of streams tells of a failure here.
  const supervisors = await get("druid/indexer/v1/supervisor?state=true", signal).catch(() => []);
  return { ...cluster, supervisors };
}
