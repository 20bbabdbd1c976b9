// One load, from its first byte to its report.

import { ApiError, get, interpret, path, session, UNREACHABLE, url } from "../common/api.js";
import { fill, h, link } from "../common/dom.js";
import { bytes, duration, plural } from "../common/format.js";
import { button, failure, notice } from "../common/widgets.js";
import { badRowTable, notes } from "./preview.js";

const POLL_MILLIS = 500;
const STAGES = { waiting: "Waiting for other loads", reading: "Reading", merging: "Writing segments" };

/**
 * Loads a file, and shows how that goes in `output`.
 * @param {File} file
 * @param {string} source
 * @param {URLSearchParams} params
 * @param {HTMLElement} output
 * @returns {Promise<boolean>} Whether it was loaded.
 */
export async function upload(file, source, params, output) {
  const task = `console_${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`;
  const search = new URLSearchParams([...params, ["taskId", task]]);
  const [sending, start] = [new XMLHttpRequest(), performance.now()];
  const bar = h("progress", { "aria-label": "Progress", max: 1, value: 0 });
  const [stage, sent, read] = [h("strong", { role: "status" }, "Sending"), h("span"), h("span")];
  const counts = h("span", { class: "muted grow" }, sent, read);
  const cancel = button("Cancel", () => sending.abort());
  fill(output, h("div", { class: "body stack" }, h("div", { class: "row" }, stage, counts, cancel), bar));

  sending.upload.onprogress = ({ loaded, total }) => {
    fill(sent, `${bytes(Math.min(loaded, file.size))} of ${bytes(file.size)} sent`);
    // Nothing tells how long the rest will take.
    if (loaded < total) bar.value = loaded / total;
    else bar.removeAttribute("value");
  };
  const watching = new AbortController();
  watch(task, watching.signal, (report) => {
    fill(stage, new Map(Object.entries(STAGES)).get(report.stage) ?? "Finishing");
    fill(read, ` · ${plural(report.rowStats.buildSegments.processed, "row")} read`);
  });
  addEventListener("beforeunload", (event) => event.preventDefault(), { signal: watching.signal });

  try {
    // This request can tell its progress, but not keep the browser's dialog from a 401. So one that
    // can goes first.
    if (session.token) await get("dolmen/v1/me");
    const route = `${path`dolmen/v1/datasources/${source}/load`}?${search}`;
    const report = (await send(sending, route, file))?.report ?? (await outcome(task));
    fill(output, summary(report, source, performance.now() - start));
    return true;
  } catch (error) {
    fill(output, h("div", { class: "body" }, failure(error)));
    return false;
  } finally {
    watching.abort();
  }
}

/**
 * Gives nothing if the connection ended without an answer.
 * @param {XMLHttpRequest} sending
 * @param {string} route
 * @param {File} file
 */
async function send(sending, route, file) {
  const form = new FormData();
  form.append("file", file);
  sending.open("POST", url(route));
  if (session.authorization) sending.setRequestHeader("authorization", session.authorization);
  sending.send(form);
  await new Promise((resolve) => sending.addEventListener("loadend", resolve));
  return sending.status ? interpret(sending.status, sending.responseText) : undefined;
}

/**
 * A node that refuses an upload in mid-stream may reset the connection, and a load that is cancelled
 * late is published anyway. So only the task knows what happened.
 * @param {string} task
 */
async function outcome(task) {
  for (;;) {
    const report = await reportOf(task).catch((error) => {
      if (error instanceof ApiError && error.status === 404) throw new Error("The load did not start.");
      throw new Error(`${UNREACHABLE} Before you load again, look for the task ${task} under Cluster.`);
    });
    if (report.errorMsg) throw new Error(report.errorMsg);
    if (report.stage === "ended") return report;
    await pause();
  }
}

/**
 * @param {string} task
 * @param {AbortSignal} signal
 * @param {(report: any) => void} show
 */
async function watch(task, signal, show) {
  // The upload itself tells of any failure.
  for (await pause(); !signal.aborted; await pause()) await reportOf(task, signal).then(show, () => {});
}

/**
 * @param {string} task
 * @param {AbortSignal} [signal]
 */
async function reportOf(task, signal) {
  return (await get(path`druid/indexer/v1/task/${task}/reports`, signal)).ingestionStatsAndErrors.payload;
}

function pause() {
  return new Promise((resolve) => setTimeout(resolve, POLL_MILLIS));
}

/**
 * @param {any} report
 * @param {string} source
 * @param {number} millis
 */
function summary(report, source, millis) {
  const { processed, processedWithError, unparseable } = report.rowStats.buildSegments;
  const loaded = `Loaded ${plural(processed + processedWithError, "row")} into ${source} in ${duration(millis)}.`;
  const onward = h(
    "div",
    { class: "row" },
    h("a", { class: "button primary", href: link("explore", { source }) }, "Explore it"),
    h("a", { class: "button", href: link("sources", { source }) }, "See the data source"),
  );
  const skipped = unparseable > 0 && notice("warning", `Skipped ${plural(unparseable, "bad row")}.`);
  return [
    h("div", { class: "body stack" }, notice("good", loaded), notes(report.detected), onward, skipped),
    skipped && badRowTable(report.unparseableEvents.buildSegments),
  ];
}
