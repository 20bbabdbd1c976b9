// What the cluster is busy with: streams and tasks.

import { ApiError, get, path, request, session } from "../common/api.js";
import { h, link } from "../common/dom.js";
import { clock, duration, number, plural, sentence } from "../common/format.js";
import { table } from "../common/table.js";
import { badge, button, confirm, dialog, empty, failure } from "../common/widgets.js";

const ENDED_TASKS_SHOWN = 20;
const SUPERVISORS = "druid/indexer/v1/supervisor";
/** Druid's detailed states. */
const STREAM_STATES = new Map([
  ["RUNNING", "reading"],
  ["UNHEALTHY_SUPERVISOR", "halted"],
  ["UNABLE_TO_CONNECT_TO_STREAM", "cannot reach Kafka"],
  ["LOST_CONTACT_WITH_STREAM", "lost contact with Kafka"],
  ["UNHEALTHY_TASKS", "hindered"],
  ["CONNECTING_TO_STREAM", "connecting"],
  ["CREATING_TASKS", "starting"],
]);

/** @param {AbortSignal} signal */
export async function loadStreams(signal) {
  /** @type {[string[], any]} */
  const [ids, counters] = await Promise.all([
    get(SUPERVISORS, signal),
    // A user may read streams, and not the node's counts.
    get("dolmen/v1/node", signal).catch(unless(403)),
  ]);
  const statusOf = (/** @type {string} */ id) => get(`${SUPERVISORS}/${path`${id}`}/status`, signal);
  // One may have been terminated since the list was made.
  const statuses = await Promise.all(ids.map((id) => statusOf(id).catch(unless(404))));
  const streams = statuses.flatMap((status) => status?.payload ?? []);
  return { streams, unpublished: counters?.realtime.unpublishedRows ?? 0 };
}

/** @param {number} status */
function unless(status) {
  return (/** @type {unknown} */ error) => {
    if (!(error instanceof ApiError && error.status === status)) throw error;
  };
}

/** @param {Awaited<ReturnType<typeof loadStreams>>} found */
export function streamTable({ streams, unpublished }) {
  const pending = `This node holds ${plural(unpublished, "event")} that can be queried, and will go into segments.`;
  const note = unpublished > 0 && h("p", { class: "body muted" }, pending);
  if (!streams.length)
    return h("p", { class: "body muted" }, "No Kafka topic is being read. ", note && pending);
  /** @param {any} stream */
  const state = ({ detailedState, healthy }) => {
    const tone = !healthy ? "bad" : detailedState === "RUNNING" ? "good" : "plain";
    return badge(STREAM_STATES.get(detailedState) ?? detailedState.toLowerCase(), tone);
  };
  /** @param {any} stream */
  const trouble = ({ healthy, recentErrors }) => !healthy && recentErrors.at(-1)?.message;
  const list = table("Streams", streams, [
    { title: "Data source", cell: sourceLink },
    { title: "Topic", cell: ({ stream }) => stream },
    { title: "State", cell: state },
    { title: "Partitions", cell: ({ partitions }) => number(partitions), kind: "number" },
    { title: "Lag, in messages", cell: ({ aggregateLag }) => number(aggregateLag), kind: "number" },
    { title: "What is wrong", cell: trouble, kind: "prose" },
  ]);
  return [list, note];
}

/**
 * @param {AbortSignal} signal
 * @returns {Promise<any[]>}
 */
export function loadTasks(signal) {
  return get(`druid/indexer/v1/tasks?max=${ENDED_TASKS_SHOWN}`, signal);
}

/** @param {any[]} tasks */
export function taskTable(tasks) {
  if (!tasks.length)
    return empty(null, "No tasks yet", h("p", {}, "Loads, handoffs and compactions show here."));
  /** @param {any} task */
  const state = ({ status, runnerStatusCode }) => {
    if (status === "RUNNING") return badge(runnerStatusCode === "PENDING" ? "waiting" : "running");
    return status === "SUCCESS" ? badge("done", "good") : badge("failed", "bad");
  };
  /** @param {any} task */
  const remark = ({ id, status, dataSource, errorMsg }) => {
    if (status !== "RUNNING") return errorMsg && sentence(errorMsg);
    const consequence = `The task ${id} will fail, and nothing of it will be stored.`;
    const ask = () => confirm("Stop the task?", consequence, "Stop it", () => stop(id));
    return session.may("write", dataSource) && button("Stop", ask);
  };
  const runningFirst = tasks.toSorted((a, b) => Number(b.duration < 0) - Number(a.duration < 0));
  return table("Tasks", runningFirst, [
    { title: "Started, UTC", cell: ({ createdTime }) => clock(Date.parse(createdTime)) },
    { title: "Type", cell: ({ id, type }) => h("span", { title: id }, type) },
    { title: "Data source", cell: sourceLink },
    { title: "State", cell: state },
    { title: "Took", cell: (task) => task.duration >= 0 && duration(task.duration), kind: "number" },
    { title: "Remarks", cell: remark, kind: "prose" },
  ]);
}

/** @param {string} id */
async function stop(id) {
  try {
    await request(path`druid/indexer/v1/task/${id}/shutdown`, { method: "POST" });
  } catch (error) {
    dialog("The task was not stopped", () => h("div", { class: "body" }, failure(error)));
  }
}

/** @param {any} work A stream or a task. */
function sourceLink({ dataSource: source }) {
  return h("a", { href: link("sources", { source }), "data-key": source }, source);
}
